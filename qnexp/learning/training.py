"""Runs a learner under Lightning: evaluated as it goes, and with a checkpoint to resume from."""

import logging
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import cast
from warnings import catch_warnings, filterwarnings

import torch
from lightning import LightningModule, Trainer
from lightning.fabric.plugins.environments.lightning import LightningEnvironment
from lightning.pytorch.accelerators import CUDAAccelerator, MPSAccelerator
from tqdm import tqdm

from qnexp.errors import InputError
from qnexp.learning.checkpoint import Checkpoint, History
from qnexp.learning.dqn import DqnLearner
from qnexp.learning.held_out import HeldOut
from qnexp.learning.policy import one_thread
from qnexp.learning.ppo import A2cLearner, PpoLearner, imitate
from qnexp.learning.rollout import Learner, adam
from qnexp.learning.scenarios import EPOCHS_PER_EPISODE, Episodes
from qnexp.simulation.scenario import Scenario

_LEARNERS: dict[str, type[Learner]] = {"ppo": PpoLearner, "a2c": A2cLearner, "dqn": DqnLearner}
Report = Callable[[History], None] | None
"""Is given the history after each epoch."""


def train(scenario: Scenario, checkpoint: Checkpoint, resume_file: Path, report: Report) -> None:
    """Finish the checkpoint's training, in place. Its state so far is kept in `resume_file`."""
    device = checkpoint.settings.device
    if device == "gpu" and not (CUDAAccelerator.is_available() or MPSAccelerator.is_available()):
        raise InputError("ppo.device=gpu: torch finds no GPU here; use ppo.device=cpu")
    episodes = Episodes(scenario, checkpoint.settings.networks)
    learner = _LEARNERS[checkpoint.settings.learner](episodes, checkpoint.policy)
    if checkpoint.memory:
        learner.recall(checkpoint.memory)
    done = len(checkpoint.history)
    bar = tqdm(total=learner.epochs, initial=done, unit="epoch", leave=False, disable=None)
    with bar, one_thread(), _quiet_lightning(), torch.random.fork_rng(devices=[]):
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
        self._held_out = HeldOut(learner.episodes)
        self._on_sigterm = signal.getsignal(signal.SIGTERM)

    def on_train_start(self) -> None:
        """Lightning's handler would exit on Slurm's first SIGTERM, before submitit can requeue."""
        if self._on_sigterm is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._on_sigterm)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        optimizer = adam(self.learner.policy)
        if self._checkpoint.optimizer:
            optimizer.load_state_dict(self._checkpoint.optimizer)
        return optimizer

    def train_dataloader(self) -> list[int]:
        """One step an epoch, which gathers its own data."""
        return [0]

    def training_step(self, _: int) -> None:
        history = self._checkpoint.history
        optimizer = cast(torch.optim.Optimizer, self.optimizers(use_pl_optimizer=False))
        learner, epoch = self.learner, len(history) + 1
        learn = partial(imitate, learner) if epoch <= learner.imitation_epochs else learner.learn
        figures = learner.run_epoch(epoch - 1, learn, optimizer, self.manual_backward)
        figures["steps"] += history[-1]["steps"] if history else 0
        ends_a_tenth = 10 * epoch // learner.epochs > 10 * (epoch - 1) // learner.epochs
        if ends_a_tenth or epoch in (1, learner.imitation_epochs):
            figures |= self._held_out.figures(learner.policy, is_last=epoch == learner.epochs)
        history.append(figures)
        if len(history) % EPOCHS_PER_EPISODE == 0:
            self._checkpoint.optimizer = optimizer.state_dict()
            self._checkpoint.memory = self.learner.memory()
            self._checkpoint.save(self._file)
        if self._report:
            self._report(history)
        self._bar.set_postfix(reward=f"{history[-1]['reward']:.3f}", refresh=False)
        self._bar.update()


def _fit(trainer: Trainer, module: LightningModule) -> None:
    """Lightning turns Ctrl-C into an exit, and ignores any further one."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        trainer.fit(module)
    except SystemExit as error:
        if not isinstance(error.__context__, KeyboardInterrupt):
            raise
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
