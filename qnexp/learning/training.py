"""Runs a learner under Lightning, with a checkpoint to resume from."""

import logging
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from warnings import catch_warnings, filterwarnings

import torch
from lightning import LightningModule, Trainer
from lightning.fabric.plugins.environments.lightning import LightningEnvironment
from lightning.pytorch.callbacks import LambdaCallback
from tqdm import tqdm

from qnexp.errors import InputError
from qnexp.learning.checkpoint import Checkpoint, History
from qnexp.learning.dqn import DqnLearner
from qnexp.learning.learner import Learner
from qnexp.learning.policy import one_thread
from qnexp.learning.ppo import A2cLearner, PpoLearner
from qnexp.learning.scenarios import EPOCHS_PER_EPISODE, Episodes
from qnexp.simulation.scenario import Scenario

_LEARNERS: dict[str, type[Learner]] = {"ppo": PpoLearner, "a2c": A2cLearner, "dqn": DqnLearner}


def train(
    scenario: Scenario, checkpoint: Checkpoint, resume_file: Path, report: Callable[[History], None]
) -> None:
    """Finish the checkpoint's training, in place. Its state so far is kept in `resume_file`."""
    settings, history = checkpoint.settings, checkpoint.history
    if settings.device == "gpu" and not torch.accelerator.is_available():
        raise InputError("ppo.device=gpu: torch finds no GPU here; use ppo.device=cpu")
    learner = _LEARNERS[settings.learner](Episodes(scenario, settings.networks), checkpoint)
    bar = tqdm(total=learner.epochs, initial=len(history), unit="epoch", leave=False, disable=None)
    on_sigterm = signal.getsignal(signal.SIGTERM)

    def start(*_: object) -> None:
        """Lightning's handler would exit on Slurm's first SIGTERM, before submitit can requeue."""
        if on_sigterm is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, on_sigterm)

    def end_epoch(*_: object) -> None:
        if len(history) % EPOCHS_PER_EPISODE == 0:
            checkpoint.optimizer = learner.optimizer.state_dict()
            checkpoint.memory = learner.memory()
            checkpoint.save(resume_file)
        report(history)
        bar.set_postfix(reward=f"{history[-1]['reward']:.3f}", refresh=False)
        bar.update()

    with bar, one_thread(), _quiet_lightning(), torch.random.fork_rng(devices=[]):
        trainer = Trainer(
            accelerator=settings.device,
            devices=1,
            max_epochs=learner.epochs - len(history),
            callbacks=LambdaCallback(on_train_start=start, on_train_epoch_end=end_epoch),
            plugins=[LightningEnvironment()],  # A cluster's job is no rank of a shared training.
            barebones=True,
        )
        _fit(trainer, learner)
    checkpoint.optimizer = checkpoint.memory = None


def _fit(trainer: Trainer, module: LightningModule) -> None:
    """Lightning turns Ctrl-C into an exit, and ignores any further one."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        trainer.fit(module, [0])  # One step is an epoch.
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
