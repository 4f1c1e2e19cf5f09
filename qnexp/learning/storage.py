"""The cache of trained policies, which trains those that it lacks."""

import logging
import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from platformdirs import user_cache_path

from qnexp.errors import InputError
from qnexp.identity import RESULTS_VERSION, digest, flatten
from qnexp.identity.description import canonical
from qnexp.learning.checkpoint import Checkpoint, History, read_content, sources_of
from qnexp.learning.held_out import verdict
from qnexp.learning.scenarios import EPOCHS_PER_EPISODE, training_scenario
from qnexp.learning.settings import PpoSettings
from qnexp.messages import warn
from qnexp.simulation.scenario import Scenario

log = logging.getLogger(__name__)

Report = Callable[[History], None] | None


def training_hash(scenario: Scenario, settings: PpoSettings) -> str:
    """The cache keeps a policy under this hash of everything that its training reads."""
    return digest(_inputs(training_scenario(scenario, settings), settings))


def _inputs(scenario: Scenario, settings: PpoSettings) -> dict[str, Any]:
    hashes = {key: fingerprint for key, (_, fingerprint) in sources_of(settings).items()}
    return {
        "results_version": RESULTS_VERSION,
        "learner": settings.learner,
        "network": scenario.network.fingerprint(),
        **canonical(scenario.describe(), {}),
        **flatten(settings.plain() | hashes, "ppo."),
    }


def _family(inputs: dict[str, Any], settings: PpoSettings) -> str:
    """Trainings that go on from checkpoints of one family are of one family too."""
    parent = read_content(settings.start_from)["family"] if settings.start_from else None
    return digest(inputs | {"ppo.seed": None} | ({"ppo.start_from": parent} if parent else {}))


def policy_file(policy_hash: str) -> Path:
    """Where the cache keeps the policy of this `training_hash`."""
    root = Path(os.environ.get("QNEXP_CACHE_DIR") or user_cache_path("qnexp")).expanduser()
    return root / "policies" / f"{policy_hash}.ckpt"


def trained(scenario: Scenario, settings: PpoSettings, report: Report = None) -> Checkpoint:
    """The cached policy, trained or finished first if need be. Each new epoch is reported."""
    given, scenario = scenario, training_scenario(scenario, settings)
    for warning in _warnings(given, scenario, settings):
        warn(warning)
    file = policy_file(digest(inputs := _inputs(scenario, settings)))
    if not (finished := readable(file, settings)):
        with _turn_at(file):
            if not (finished := readable(file, settings)):
                return _train(scenario, settings, file, _family(inputs, settings), report)
    log.info("using the %s policy trained earlier: %s", settings.learner.upper(), file)
    return finished


def _warnings(given: Scenario, scenario: Scenario, settings: PpoSettings) -> Iterator[str]:
    if given.arrivals.are_flows and scenario.arrivals is not given.arrivals:
        yield (
            "a policy never trains on the table of flows by slot that it is judged on, so this "
            "one trains on random flows"
        )
    elif settings.traffic == "scenario" and scenario.arrivals is not given.arrivals:
        yield (
            "ppo.traffic=scenario: a policy never trains on the trace that it is judged on, so "
            "this one trains on Poisson arrivals at the network's load"
        )
    if settings.agent == "graph" and given.states_needs and not scenario.states_needs:
        yield (
            "a policy never trains on a trace, so this one weighs the trace's values but does not "
            "see its deadlines or jobs; to teach it those, train a checkpoint with requests=mixed "
            "or arrivals=programs"
        )
    episodes = math.ceil(settings.epochs_on(scenario.network) / EPOCHS_PER_EPISODE)
    if (settings.networks or 0) > (visited := episodes * settings.environments):
        yield (
            f"ppo.networks={settings.networks}: this training visits only {visited:,} of them, "
            f"since each environment moves on once in {EPOCHS_PER_EPISODE} epochs; raise ppo.epochs"
        )


def _train(
    scenario: Scenario, settings: PpoSettings, file: Path, family: str, report: Report
) -> Checkpoint:
    policy = f"{'an' if settings.learner == 'a2c' else 'a'} {settings.learner.upper()} policy"
    resume_file, epochs = file.with_suffix(".resume"), settings.epochs_on(scenario.network)
    checkpoint = readable(resume_file, settings) or Checkpoint.untrained(scenario, settings)
    checkpoint.policy.settings, checkpoint.family = settings, family
    if done := len(checkpoint.history):
        log.info("resuming the training of %s after epoch %d of %d", policy, done, epochs)
    else:
        log.info("training %s for %d epochs, once; it will be cached as %s", policy, epochs, file)

    from qnexp.learning.training import train  # Lightning takes seconds to import.

    try:
        train(scenario, checkpoint, resume_file, report or (lambda _: None))
    except KeyboardInterrupt:
        log.info("run the same command again to resume the training")
        raise
    checkpoint.save(file)
    for line in () if report else verdict(checkpoint.history[-1], settings.heuristic):
        log.info(line)
    resume_file.unlink(missing_ok=True)
    return checkpoint


def readable(file: Path, settings: PpoSettings) -> Checkpoint | None:
    """The checkpoint of these settings, if the file holds it whole. A damaged one is removed."""
    if not file.exists():
        return None
    try:
        return Checkpoint.load(file, settings)
    except InputError:
        log.warning("%s is damaged, and will be made anew", file)
        file.unlink(missing_ok=True)
        return None


@contextmanager
def _turn_at(file: Path) -> Iterator[None]:
    """Of the runs that need the same policy, one trains it and the others wait."""
    lock = FileLock(file.with_suffix(".lock"))
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except Timeout:
        log.info("waiting for another run that is training the same policy")
        lock.acquire()
    except OSError as error:
        raise InputError(
            f"cannot write to the policy cache ({error}); set QNEXP_CACHE_DIR to another folder"
        ) from None
    try:
        yield
    finally:
        lock.release()
