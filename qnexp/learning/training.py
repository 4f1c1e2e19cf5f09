"""Runs the Lightning trainer, with a progress bar and a checkpoint to resume from."""

import logging
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import cast
from warnings import catch_warnings, filterwarnings

import torch
from lightning import LightningModule, Trainer
from lightning.fabric.plugins.environments.lightning import LightningEnvironment
from lightning.pytorch.accelerators import CUDAAccelerator, MPSAccelerator
from lightning.pytorch.utilities.exceptions import SIGTERMException
from tqdm import tqdm

from qnexp.errors import InputError
from qnexp.learning.a2c import A2cLearner
from qnexp.learning.dqn import DqnLearner
from qnexp.learning.policy import one_thread
from qnexp.learning.ppo import PpoLearner
from qnexp.learning.rollout import EPOCHS_PER_EPISODE, Learner, adam
from qnexp.learning.storage import Checkpoint, Report
from qnexp.simulation.scenario import Scenario

_LEARNERS: dict[str, type[Learner]] = {"ppo": PpoLearner, "a2c": A2cLearner, "dqn": DqnLearner}


def train(scenario: Scenario, checkpoint: Checkpoint, resume_file: Path, report: Report) -> None:
    """Finish the checkpoint's training, in place. Its state so far is kept in `resume_file`."""
    device = checkpoint.settings.device
    if device == "gpu" and not (CUDAAccelerator.is_available() or MPSAccelerator.is_available()):
        raise InputError("ppo.device=gpu: torch finds no GPU here; use ppo.device=cpu")
    learner = _LEARNERS[checkpoint.settings._learner](scenario, checkpoint.policy)
    if checkpoint.memory:
        learner.recall(checkpoint.memory)
    done = len(checkpoint.history)
    bar = tqdm(total=learner.epochs, initial=done, unit="epoch", leave=False, disable=None)
    with bar, one_thread(), _quiet_lightning():
        trainer = Trainer(
            accelerator=device,
            devices=1,
            max_epochs=learner.epochs - done,
            # A cluster's job is one training, not one rank of a shared one.
            plugins=[LightningEnvironment()],
            barebones=True,
        )
        _fit(trainer, _Training(learner, checkpoint, resume_file, report, bar))
    checkpoint.optimizer = checkpoint.memory = None


class _Training(LightningModule):
    """Runs a learner from where the checkpoint's history ends."""

    def __init__(
        self, learner: Learner, checkpoint: Checkpoint, file: Path, report: Report, bar: tqdm
    ) -> None:
        super().__init__()
        self.automatic_optimization, self.learner = False, learner
        self._checkpoint, self._file, self._report, self._bar = checkpoint, file, report, bar

    def configure_optimizers(self) -> torch.optim.Optimizer:
        optimizer = adam(self.learner.policy, self.learner.settings)
        if self._checkpoint.optimizer:
            optimizer.load_state_dict(self._checkpoint.optimizer)
        return optimizer

    def train_dataloader(self) -> list[int]:
        """One step an epoch, which gathers its own data."""
        return [0]

    def training_step(self, _: int) -> None:
        history = self._checkpoint.history
        optimizer = cast(torch.optim.Optimizer, self.optimizers(use_pl_optimizer=False))
        history.append(self.learner.run_epoch(len(history), optimizer, self.manual_backward))
        if len(history) % EPOCHS_PER_EPISODE == 0:
            self._checkpoint.optimizer = optimizer.state_dict()
            self._checkpoint.memory = self.learner.memory()
            self._checkpoint.save(self._file)
        self._report(history[-1], len(history))
        self._bar.set_postfix(reward=f"{history[-1]['reward']:.3f}", refresh=False)
        self._bar.update()


def _fit(trainer: Trainer, module: LightningModule) -> None:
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
