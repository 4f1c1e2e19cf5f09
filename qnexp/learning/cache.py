"""Trained policies, kept under a hash of everything that training depends on."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from platformdirs import user_cache_path

from qnexp.errors import InputError
from qnexp.identity import digest, flatten, recorded
from qnexp.learning.checkpoint import Checkpoint, Report
from qnexp.learning.load import later_parts, training_scenario
from qnexp.learning.settings import PpoSettings
from qnexp.settings import Settings
from qnexp.simulation.scenario import Scenario
from qnexp.traffic.demands import Demands
from qnexp.traffic.poisson import Poisson

log = logging.getLogger(__name__)

TRAINING_VERSION = 1
"""Raise it with any change of the code that changes the policy that training gives."""


def training_hash(scenario: Scenario, settings: PpoSettings) -> str:
    scenario = training_scenario(scenario, settings)
    network, arrivals = scenario.network, scenario.arrivals
    inputs = {
        "version": TRAINING_VERSION,
        "network": network.digest(),
        "load": arrivals.load_on(network) if isinstance(arrivals, Poisson) else network.load,
        **flatten(_beyond_the_digest(scenario)),
        **recorded("physics", scenario.physics),
        **recorded("arrivals", arrivals),
        **flatten(settings.describe(), "ppo."),
    }
    for key in later_parts(scenario, settings):
        part = getattr(scenario, key)
        inputs |= recorded(key, part) if isinstance(part, Settings) else {key: part}
    return digest(inputs)


def _beyond_the_digest(scenario: Scenario) -> dict[str, Any]:
    """What training reads of a network and its digest leaves out, where there is any."""
    network = scenario.network
    demands = network.demands if isinstance(scenario.arrivals, Demands) else None
    values = {"fidelity": network.fidelity, "relay_only": network.relay_only, "demands": demands}
    return {key: value for key, value in values.items() if value is not None}


def policy_file(scenario: Scenario, settings: PpoSettings) -> Path:
    """Where the cache keeps this policy."""
    root = Path(os.environ.get("QNEXP_CACHE_DIR") or user_cache_path("qnexp")).expanduser()
    return root / "policies" / f"{training_hash(scenario, settings)}.ckpt"


def trained(
    scenario: Scenario, settings: PpoSettings, report: Report = lambda figures, epoch: None
) -> Checkpoint:
    """The cached policy, trained or finished first if need be. Every epoch is reported."""
    given, scenario = scenario, training_scenario(scenario, settings)
    if settings.traffic == "scenario" and scenario.arrivals is not given.arrivals:
        log.warning(
            "ppo.traffic=scenario: a policy never trains on the trace that it is judged on, so "
            "this one trains on Poisson arrivals at the network's load"
        )
    if settings.agent == "graph" and given.states_needs and not scenario.states_needs:
        log.warning(
            "a policy never trains on a trace, so this one weighs the trace's values but does not "
            "see its deadlines; to teach it those, train a checkpoint with requests=mixed"
        )
    file, learner = policy_file(scenario, settings), settings._learner.upper()
    if not (finished := _readable(file)):
        with _turn_at(file):
            if not (finished := _readable(file)):
                return _train(scenario, settings, file, report)
    log.info("using the %s policy trained earlier: %s", learner, file)
    _replay(finished, report)
    return finished


def _train(scenario: Scenario, settings: PpoSettings, file: Path, report: Report) -> Checkpoint:
    policy = f"{'an' if settings._learner == 'a2c' else 'a'} {settings._learner.upper()} policy"
    resume_file, epochs = file.with_suffix(".resume"), settings._epochs_on(scenario.network)
    checkpoint = _readable(resume_file) or Checkpoint.untrained(scenario, settings)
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


def _readable(file: Path) -> Checkpoint | None:
    if not file.exists():
        return None
    try:
        return Checkpoint.load(file)
    except InputError:
        log.warning("%s is damaged, and will be trained anew", file)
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
