"""The cache of trained policies, which trains those that it lacks."""

import logging
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from platformdirs import user_cache_path

from qnexp.errors import InputError
from qnexp.identity import digest, flatten, recorded
from qnexp.learning.checkpoint import Checkpoint, Report, code_hash, family_of, file_hash
from qnexp.learning.scenarios import EPOCHS_PER_EPISODE, Repeating, later_parts, training_scenario
from qnexp.learning.settings import PpoSettings
from qnexp.messages import warn
from qnexp.settings import Settings
from qnexp.simulation.scenario import Scenario
from qnexp.traffic.poisson import Poisson
from qnexp.traffic.weighted import Demands

log = logging.getLogger(__name__)

TRAINING_VERSION = 1
"""Raise it with any change of the code that changes the policy that training gives."""


def training_hash(scenario: Scenario, settings: PpoSettings) -> str:
    """The cache keeps a policy under this hash of everything that its training reads."""
    return digest(_inputs(training_scenario(scenario, settings), settings))


def _inputs(scenario: Scenario, settings: PpoSettings) -> dict[str, Any]:
    network, arrivals = scenario.network, scenario.arrivals
    inputs = {
        "version": TRAINING_VERSION,
        "network": network.digest(),
        "load": arrivals.load_on(network) if isinstance(arrivals, Poisson) else network.load,
        **flatten(_beyond_the_digest(scenario)),
        **recorded("physics", scenario.physics),
        **recorded("arrivals", arrivals),
        **flatten(settings._plain(), "ppo."),
        **{f"ppo.{key}": code_hash(key, code) for key, code in settings._code().items()},
    }
    if settings.start_from:
        inputs["ppo.start_from"] = file_hash(settings.start_from)
    if isinstance(dynamics := scenario.dynamics, Repeating):
        inputs |= recorded("dynamics", dynamics.schedule) | {"slots": dynamics.slots}
    if settings.networks:
        inputs |= network.origin
    for key in later_parts(scenario, settings):
        part = getattr(scenario, key)
        inputs |= recorded(key, part) if isinstance(part, Settings) else {key: part}
    return inputs


def _family(inputs: Mapping[str, Any], settings: PpoSettings) -> str:
    """Trainings that go on from checkpoints of one family are of one family too."""
    parent = family_of(settings.start_from) if settings.start_from else None
    return digest({**inputs, "ppo.seed": None} | ({"ppo.start_from": parent} if parent else {}))


def _beyond_the_digest(scenario: Scenario) -> dict[str, Any]:
    """What training reads of a network and its digest leaves out, where there is any."""
    network = scenario.network
    demands = network.demands if isinstance(scenario.arrivals, Demands) else None
    values: dict[str, Any] = {
        "fidelity": network.fidelity,
        "relay_only": network.relay_only,
        "demands": demands,
    }
    values |= {**network.node_attributes, **network.link_attributes}
    return {key: value for key, value in values.items() if value is not None}


def policy_file(policy_hash: str) -> Path:
    """Where the cache keeps the policy of this `training_hash`."""
    root = Path(os.environ.get("QNEXP_CACHE_DIR") or user_cache_path("qnexp")).expanduser()
    return root / "policies" / f"{policy_hash}.ckpt"


def trained(
    scenario: Scenario, settings: PpoSettings, report: Report = lambda figures, epoch: None
) -> Checkpoint:
    """The cached policy, trained or finished first if need be. Every epoch is reported."""
    given, scenario = scenario, training_scenario(scenario, settings)
    for warning in _warnings(given, scenario, settings):
        warn(warning)
    inputs = _inputs(scenario, settings)
    file, family = policy_file(digest(inputs)), _family(inputs, settings)
    if not (finished := readable(file, settings)):
        with _turn_at(file):
            if not (finished := readable(file, settings)):
                return _train(scenario, settings, file, family, report)
    log.info("using the %s policy trained earlier: %s", settings._learner.upper(), file)
    finished.family = family
    _replay(finished, report)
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
            "see its deadlines; to teach it those, train a checkpoint with requests=mixed"
        )
    episodes = math.ceil(settings._epochs_on(scenario.network) / EPOCHS_PER_EPISODE)
    if (settings.networks or 0) > (visited := episodes * settings.environments):
        yield (
            f"ppo.networks={settings.networks}: this training visits only {visited:,} of them, "
            f"since each environment moves on once in {EPOCHS_PER_EPISODE} epochs; raise ppo.epochs"
        )


def _train(
    scenario: Scenario, settings: PpoSettings, file: Path, family: str, report: Report
) -> Checkpoint:
    policy = f"{'an' if settings._learner == 'a2c' else 'a'} {settings._learner.upper()} policy"
    resume_file, epochs = file.with_suffix(".resume"), settings._epochs_on(scenario.network)
    checkpoint = readable(resume_file, settings) or Checkpoint.untrained(scenario, settings)
    checkpoint.policy.settings, checkpoint.family = settings, family
    if done := len(checkpoint.history):
        log.info("resuming the training of %s after epoch %d of %d", policy, done, epochs)
    else:
        log.info("training %s for %d epochs, once; it will be cached as %s", policy, epochs, file)
    _replay(checkpoint, report)

    from qnexp.learning.training import train  # Lightning takes seconds to import.

    try:
        train(scenario, checkpoint, resume_file, report)
    except KeyboardInterrupt:
        log.info("run the same command again to resume the training")
        raise
    checkpoint.save(file)
    resume_file.unlink(missing_ok=True)
    return checkpoint


def _replay(checkpoint: Checkpoint, report: Report) -> None:
    for epoch, figures in enumerate(checkpoint.history, start=1):
        report(figures, epoch)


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
    """Of the jobs that need the same policy, one trains it and the others wait."""
    lock = FileLock(file.with_suffix(".lock"))
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except Timeout:
        log.info("waiting for another job that is training the same policy")
        lock.acquire()
    except OSError as error:
        raise InputError(
            f"cannot write to the policy cache ({error}); set QNEXP_CACHE_DIR to another folder"
        ) from None
    try:
        yield
    finally:
        lock.release()
