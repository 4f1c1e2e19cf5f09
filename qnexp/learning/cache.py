"""Trained policies, kept under a hash of everything that training depends on."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout
from platformdirs import user_cache_path

from qnexp.errors import InputError
from qnexp.identity import digest, flatten, recorded
from qnexp.learning.checkpoint import Checkpoint, Report
from qnexp.learning.load import training_arrivals
from qnexp.learning.settings import PpoSettings
from qnexp.simulation.scenario import Scenario

log = logging.getLogger(__name__)

TRAINING_VERSION = 1
"""Raise it with any change of the code that changes the policy that training gives."""


def training_hash(scenario: Scenario, settings: PpoSettings) -> str:
    network, arrivals = scenario.network, training_arrivals(scenario)
    inputs = {
        "version": TRAINING_VERSION,
        "network": network.digest(),
        "load": arrivals.load_on(network),
        **recorded("physics", scenario.physics),
        **recorded("arrivals", arrivals),
        **flatten(settings.describe(), "ppo."),
    }
    return digest(inputs)


def policy_file(scenario: Scenario, settings: PpoSettings) -> Path:
    """Where the cache keeps this policy."""
    root = Path(os.environ.get("QNEXP_CACHE_DIR") or user_cache_path("qnexp")).expanduser()
    return root / "policies" / f"{training_hash(scenario, settings)}.ckpt"


def trained(
    scenario: Scenario, settings: PpoSettings, report: Report = lambda figures, epoch: None
) -> Checkpoint:
    """The cached policy, trained or finished first if need be. Every epoch is reported."""
    file = policy_file(scenario, settings)
    if not (finished := _readable(file)):
        with _turn_at(file):
            if not (finished := _readable(file)):
                return _train(scenario, settings, file, report)
    log.info("using the PPO policy trained earlier: %s", file)
    _replay(finished, report)
    return finished


def _train(scenario: Scenario, settings: PpoSettings, file: Path, report: Report) -> Checkpoint:
    # Nothing else of the run may reach training, or the hash would not cover it.
    scenario = Scenario(
        network=scenario.network, physics=scenario.physics, arrivals=training_arrivals(scenario)
    )
    resume_file, epochs = file.with_suffix(".resume"), settings._epochs_on(scenario.network)
    checkpoint = _readable(resume_file) or Checkpoint.untrained(scenario, settings)
    if done := len(checkpoint.history):
        log.info("resuming the training of a PPO policy after epoch %d of %d", done, epochs)
    else:
        log.info("training a PPO policy for %d epochs, once; it will be cached as %s", epochs, file)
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
        log.info("waiting for another job that is training the same PPO policy")
        lock.acquire()
    except OSError as error:
        raise InputError(
            f"cannot write to the policy cache ({error}); set QNEXP_CACHE_DIR to another folder"
        ) from None
    try:
        yield
    finally:
        lock.release()
