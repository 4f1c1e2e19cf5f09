"""A policy on disk: plain values and tensors only, so loading one never runs its code."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from io import BytesIO
from pathlib import Path
from typing import Any, Self
from warnings import catch_warnings
from zipfile import ZipFile

import torch

from qnexp.errors import InputError
from qnexp.learning.agents import picking_for
from qnexp.learning.policy import Policy
from qnexp.learning.settings import SETTINGS_OF, PpoSettings
from qnexp.network.network import Network
from qnexp.simulation.scenario import Scenario

FORMAT_VERSION = 1

Report = Callable[[Mapping[str, float], int], None]
"""Takes an epoch's figures and its number, from 1."""


@dataclass
class Checkpoint:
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
