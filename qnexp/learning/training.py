"""Runs the Lightning trainer, with a progress bar and a checkpoint to resume from."""

import logging
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import cast
from warnings import catch_warnings, filterwarnings

from lightning import Callback, LightningModule, Trainer
from lightning.fabric.plugins.environments.lightning import LightningEnvironment
from lightning.pytorch.accelerators import CUDAAccelerator, MPSAccelerator
from lightning.pytorch.utilities.exceptions import SIGTERMException
from tqdm import tqdm

from qnexp.errors import InputError
from qnexp.learning.a2c import A2cModule
from qnexp.learning.checkpoint import Checkpoint, Report
from qnexp.learning.dqn import DqnModule
from qnexp.learning.module import EPOCHS_PER_EPISODE, Learner
from qnexp.learning.policy import one_thread
from qnexp.learning.ppo import PpoModule
from qnexp.simulation.scenario import Scenario

_MODULES: dict[str, type[Learner]] = {"ppo": PpoModule, "a2c": A2cModule, "dqn": DqnModule}


def train(scenario: Scenario, checkpoint: Checkpoint, resume_file: Path, report: Report) -> None:
    """Finish the checkpoint's training, in place. Its state so far is kept in `resume_file`."""
    device = checkpoint.settings.device
    if device == "gpu" and not (CUDAAccelerator.is_available() or MPSAccelerator.is_available()):
        raise InputError("ppo.device=gpu: torch finds no GPU here; use ppo.device=cpu")
    module = _MODULES[checkpoint.settings._learner](scenario, checkpoint)
    done = len(checkpoint.history)
    bar = tqdm(total=module.epochs, initial=done, unit="epoch", leave=False, disable=None)
    with bar, one_thread(), _quiet_lightning():
        trainer = Trainer(
            accelerator=device,
            devices=1,
            max_epochs=module.epochs - done,
            callbacks=[_AfterEpoch(checkpoint, resume_file, report, bar)],
            # A cluster's job is one training, not one rank of a shared one.
            plugins=[LightningEnvironment()],
            barebones=True,
        )
        _fit(trainer, module)
    checkpoint.optimizer = checkpoint.memory = None


class _AfterEpoch(Callback):
    def __init__(self, checkpoint: Checkpoint, file: Path, report: Report, bar: tqdm) -> None:
        self._checkpoint, self._file, self._report, self._bar = checkpoint, file, report, bar

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        history = self._checkpoint.history
        if len(history) % EPOCHS_PER_EPISODE == 0:
            self._checkpoint.optimizer = trainer.optimizers[0].state_dict()
            self._checkpoint.memory = cast(Learner, pl_module).memory()
            self._checkpoint.save(self._file)
        self._report(history[-1], len(history))
        self._bar.set_postfix(reward=f"{history[-1]['reward']:.3f}", refresh=False)
        self._bar.update()


def _fit(trainer: Trainer, module: Learner) -> None:
    """Lightning turns Ctrl-C into an exit and then ignores it, and exits with 0 on SIGTERM."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        trainer.fit(module)
    except SIGTERMException:
        sys.exit(128 + signal.SIGTERM)
    except SystemExit:
        signal.signal(signal.SIGINT, on_interrupt)
        raise KeyboardInterrupt from None


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Its tips on hardware, loggers and data loaders do not apply here."""
    logger = logging.getLogger("lightning.pytorch")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with catch_warnings():
            filterwarnings("ignore", module="lightning")
            yield
    finally:
        logger.setLevel(level)
