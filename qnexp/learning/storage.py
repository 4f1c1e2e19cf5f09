"""Trained policies on disk: the checkpoint's format, and the cache that trains what it lacks."""

import logging
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from io import BytesIO
from pathlib import Path
from typing import Any, Self
from warnings import catch_warnings
from zipfile import ZipFile

import torch
from filelock import FileLock, Timeout
from platformdirs import user_cache_path

from qnexp.errors import InputError
from qnexp.identity import digest, flatten, recorded
from qnexp.learning.agents import picking_for
from qnexp.learning.policy import Policy
from qnexp.learning.scenarios import later_parts, training_scenario
from qnexp.learning.settings import SETTINGS_OF, PpoSettings
from qnexp.network.network import Network
from qnexp.settings import Settings
from qnexp.simulation.scenario import Scenario
from qnexp.traffic.demands import Demands
from qnexp.traffic.poisson import Poisson

FORMAT_VERSION = 1

Report = Callable[[Mapping[str, float], int], None]
"""Takes an epoch's figures and its number, from 1."""


@dataclass
class Checkpoint:
    """Its file holds plain values and tensors only, so loading one never runs code."""

    settings: PpoSettings
    policy: Policy
    network_digest: str
    network_name: str
    history: list[dict[str, float]] = field(default_factory=list)
    """What was logged in each epoch so far."""
    optimizer: dict[str, Any] | None = None
    """Kept only while training is unfinished."""
    memory: dict[str, Any] | None = None
    """Likewise: what else the learner needs to resume, such as DQN's replay buffer."""

    @classmethod
    def untrained(cls, scenario: Scenario, settings: PpoSettings) -> Self:
        policy = Policy(settings, columns=picking_for(scenario, settings).shape[1])
        return cls(settings, policy, scenario.network.digest(), _name(scenario.network))

    @classmethod
    def load(cls, file: Path) -> Self:
        with file.open("rb") as stream:
            try:
                if ZipFile(stream).testzip():  # torch writes checksums, but does not check them.
                    raise ValueError("a checksum is wrong")
                stream.seek(0)
                with catch_warnings(action="ignore"):
                    content = torch.load(stream, map_location="cpu", weights_only=True)
                    version = content["format_version"]
                if version <= FORMAT_VERSION:
                    return cls._from_content(content)
            except Exception:  # torch raises nearly anything on a file that it cannot read.
                raise InputError(
                    f"{file} is damaged, or is not a policy from `qnexp train`"
                ) from None
        raise InputError(
            f"{file} has format version {version}, and this qnexp reads up to {FORMAT_VERSION}; "
            "upgrade qnexp"
        )

    @classmethod
    def _from_content(cls, content: dict[str, Any]) -> Self:
        values = content["settings"]
        settings = SETTINGS_OF[values.pop("learner", "ppo")](**values)
        policy = Policy(settings, content["columns"])
        policy.load_state_dict(content["weights"])
        if not all(weights.isfinite().all() for weights in policy.parameters()):
            raise ValueError("its weights are not numbers")
        rest = {key: content[key] for key in ("network_digest", "network_name", "history")}
        resuming = {"optimizer": content["optimizer"], "memory": content.get("memory")}
        return cls(settings, policy, **rest, **resuming)

    def save(self, file: Path) -> None:
        """All or nothing, even if the process is killed."""
        content = {
            "format_version": FORMAT_VERSION,
            "settings": self.settings.describe(),
            "columns": self.policy.columns,
            "weights": {name: value.cpu() for name, value in self.policy.state_dict().items()},
            "network_digest": self.network_digest,
            "network_name": self.network_name,
            "history": self.history,
            "optimizer": self.optimizer,
            "memory": self.memory,
        }
        partial = file.with_name(f".{file.name}.partial")
        torch.save(content, buffer := BytesIO())  # torch's own error would not name a full disk.
        try:
            partial.write_bytes(buffer.getbuffer())
            partial.replace(file)
        finally:
            partial.unlink(missing_ok=True)

    def check_suits(self, scenario: Scenario) -> None:
        """The paper's agent knows its nodes by number, which mean nothing on another network."""
        network = scenario.network
        if self.settings.agent == "paper" and self.network_digest != network.digest():
            raise InputError(
                f"the checkpoint was trained for another network: {self.network_name}. This run "
                f"has {_name(network)}; its links, lengths and capacities must all be the same. "
                "Train for this network, or train with ppo=graph, which runs on any"
            )
        picking_for(scenario, self.settings, self.policy.columns)  # It may lack what it reads.


def _name(network: Network) -> str:
    keys = (
        "topology",
        "topology.seed",
        "topology.duplex",
        "topology.channels",
        "topology.memories",
    )
    settings = "".join(f" {key}={network.origin[key]}" for key in keys if key in network.origin)
    return f"{len(network.nodes)} nodes, {len(network.links)} links{settings and ','}{settings}"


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
