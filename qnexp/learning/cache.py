"""The cache of trained policies, which trains those that it lacks."""

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path

from filelock import FileLock, Timeout
from tqdm import tqdm

from qnexp.errors import InputError
from qnexp.identity.files import digest
from qnexp.learning.checkpoint import Checkpoint, History, inputs_of
from qnexp.learning.scenarios import EPOCHS_PER_EPISODE, training_scenario, warn_of_changes
from qnexp.learning.settings import PpoSettings
from qnexp.messages import some
from qnexp.shell import cache_folder
from qnexp.simulation.scenario import Scenario

log = logging.getLogger(__name__)

Report = Callable[[History], None] | None


def policy_file(given: Scenario, settings: PpoSettings) -> Path:
    """Where the cache keeps a run's policy, under a hash of all that its training reads."""
    inputs = inputs_of(training_scenario(given, settings), settings)
    return cache_folder() / "policies" / f"{digest(inputs)}.ckpt"


def trained(given: Scenario, settings: PpoSettings, report: Report = None) -> Checkpoint:
    """The cached policy, trained or finished first if need be. Each new epoch is reported."""
    scenario, file = training_scenario(given, settings), policy_file(given, settings)
    warn_of_changes(given, scenario, settings)
    if not (finished := readable(file, settings)):
        with _turn_at(file):
            if not (finished := readable(file, settings)):
                return _train(scenario, settings, file, report)
    log.info("using the %s policy trained earlier: %s", settings.learner.upper(), file)
    return finished


def _train(scenario: Scenario, settings: PpoSettings, file: Path, report: Report) -> Checkpoint:
    resume_file, epochs = file.with_suffix(".resume"), settings.epochs_on(scenario.network)
    checkpoint = readable(resume_file, settings) or Checkpoint.untrained(scenario, settings)
    checkpoint.policy.settings, history = settings, checkpoint.history
    span = f"after epoch {len(history)} of {epochs}" if history else f"for {some(epochs, 'epoch')}"
    log.info("training the %s policy %s, to be cached as %s", settings.learner.upper(), span, file)

    from qnexp.learning.training import Learner  # Lightning takes seconds to import.

    def end_epoch() -> None:
        if len(history) % EPOCHS_PER_EPISODE == 0:
            replace(checkpoint, memory=learner.memory()).save(resume_file)
        if report:
            report(history)
        bar.set_postfix(reward=f"{history[-1]['reward']:.3f}", refresh=False)
        bar.update()

    learner = Learner(scenario, checkpoint.policy, history, checkpoint.memory)
    with tqdm(total=epochs, initial=len(history), unit="epoch", leave=False, disable=None) as bar:
        learner.finish(end_epoch)
    checkpoint.memory = None
    checkpoint.save(file)
    resume_file.unlink(missing_ok=True)
    for line in () if report else checkpoint.verdict(settings.heuristic):
        log.info(line)
    return checkpoint


def readable(file: Path, settings: PpoSettings) -> Checkpoint | None:
    """The checkpoint of these settings, if the file holds it whole. A damaged one is removed."""
    try:
        return Checkpoint.load(file, settings) if file.exists() else None
    except InputError:
        log.warning("%s is damaged, and will be made anew", file)
        file.unlink(missing_ok=True)
        return None


def _turn_at(file: Path) -> AbstractContextManager[object]:
    """Of the runs that need the same policy, one trains it and the others wait."""
    lock = FileLock(file.with_suffix(".lock"))
    try:
        return lock.acquire(blocking=False)
    except Timeout:
        log.info("waiting for another run that is training the same policy")
        return lock.acquire()
    except OSError as error:
        advice = "set QNEXP_CACHE_DIR to another folder"
        raise InputError(f"cannot write to the policy cache ({error}); {advice}") from None
