"""A checkpoint: a policy with its settings and history, and the file that holds them."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from io import BytesIO
from pathlib import Path
from typing import Any, Self
from warnings import catch_warnings
from zipfile import ZipFile

import torch

from qnexp.errors import InputError
from qnexp.identity import digest, recorded
from qnexp.learning.agents import picking_for
from qnexp.learning.own_code import found, name_of
from qnexp.learning.policy import Policy
from qnexp.learning.settings import FILE_KEYS, SETTINGS_OF, PpoSettings
from qnexp.network.network import Network
from qnexp.settings import Settings
from qnexp.shell import override
from qnexp.simulation.scenario import Scenario

FORMAT_VERSION = 1

Report = Callable[[Mapping[str, float], int], None]
"""Takes an epoch's figures and its number, from 1."""


@dataclass
class Checkpoint:
    """Its file holds plain values and tensors only, so loading one never runs code."""

    policy: Policy
    network_digest: str
    network_name: str
    history: list[dict[str, float]] = field(default_factory=list)
    """What was logged in each epoch so far."""
    optimizer: dict[str, Any] | None = None
    """Kept only while training is unfinished."""
    memory: dict[str, Any] | None = None
    """Likewise: what else the learner needs to resume, such as DQN's replay buffer."""
    sources: dict[str, list[str]] = field(default_factory=dict)
    """A name and a fingerprint for each of the `FILE_KEYS` that was set."""
    family: str | None = None
    """A hash of all that its training read, except `ppo.seed`. 0.2.0 did not store it."""

    @property
    def settings(self) -> PpoSettings:
        return self.policy.settings

    @classmethod
    def untrained(cls, scenario: Scenario, settings: PpoSettings) -> Self:
        """With new weights, or those of `start_from`."""
        sources = {
            key: [name_of(code), code_hash(key, code)] for key, code in settings._code().items()
        }
        if file := settings.start_from:
            policy = _going_on(cls.load(file, settings), scenario, settings)
            sources["start_from"] = [file.name, file_hash(file)]
        else:
            picking = picking_for(scenario, settings._for_one_episode())
            policy = Policy(settings, picking.shape[1], picking.own_columns)
        return cls(policy, scenario.network.digest(), _name(scenario.network), sources=sources)

    @classmethod
    def load(cls, file: Path, given: PpoSettings | None = None) -> Self:
        """The user's code that it needs is taken from `given`, and never from its own names."""
        with _unless_damaged(file):
            content = _content(file)
            values, sources = dict(content["settings"]), content.get("sources", {})
            if values.keys() & FILE_KEYS:
                raise ValueError("its settings name code")
            settings = SETTINGS_OF[values.pop("learner", "ppo")](**values)
            sources = {key: [str(name), str(code)] for key, (name, code) in sources.items()}
            columns = int(content["columns"]), int(content.get("own_columns", 0))
        code = _code_for(file, sources, given or PpoSettings())
        with nullcontext() if "model" in code else _unless_damaged(file):
            policy = Policy(settings.model_copy(update=code), *columns)
        with _unless_damaged(file):
            try:
                policy.load_state_dict(content["weights"])
            except RuntimeError as error:
                if "model" not in code:
                    raise
                reason = str(error).splitlines()[-1].strip()
                raise InputError(
                    f"ppo.model={name_of(code['model'])}: does not fit the weights in {file}, "
                    f"which are those of {sources['model'][0]}. {reason:.200}"
                ) from None
            if not all(weights.isfinite().all() for weights in policy.parameters()):
                raise ValueError("its weights are not numbers")
            history = [
                figures | {"steps": figures.get("steps", epoch * settings.rollout_picks)}
                for epoch, figures in enumerate(content["history"], start=1)
            ]
            network = content["network_digest"], content["network_name"]
            resuming = content["optimizer"], content.get("memory")
            return cls(policy, *network, history, *resuming, sources, content.get("family"))

    def save(self, file: Path) -> None:
        """All or nothing, even if the process is killed."""
        content = {
            "format_version": FORMAT_VERSION,
            "settings": self.settings._plain(),
            "columns": self.policy.columns,
            "own_columns": self.policy.own_columns,
            "weights": {name: value.cpu() for name, value in self.policy.state_dict().items()},
            **{key: value for key, value in vars(self).items() if key != "policy"},
        }
        partial = file.with_name(f".{file.name}.partial")
        torch.save(content, buffer := BytesIO())  # torch's own error would not name a full disk.
        try:
            partial.write_bytes(buffer.getbuffer())
            partial.replace(file)
        finally:
            partial.unlink(missing_ok=True)

    def trained_with(self) -> dict[str, Any]:
        """Its settings, under the keys of the command line."""
        names = {key: name for key, (name, _) in self.sources.items()}
        values = dict(self.settings) | dict.fromkeys(FILE_KEYS) | names
        return {
            f"{'ppo' if key in PpoSettings.model_fields else 'scheduler'}.{key}": value
            for key, value in (values | ({"training": self.family} if self.family else {})).items()
        }

    def changed_code(self) -> Iterator[str]:
        """Warnings of the user's code that is not as it was in training."""
        for key, code in self.settings._code().items():
            name, fingerprint = self.sources[key]
            if code_hash(key, code) != fingerprint:
                yield (
                    f"ppo.{key}={name_of(code)} or its file is not as {name} was when the policy "
                    "was trained; train again unless it still does the same"
                )

    def check_suits(self, scenario: Scenario) -> None:
        """The paper's agent knows its nodes by number, which mean nothing on another network."""
        network = scenario.network
        if self.settings.agent == "paper" and self.network_digest != network.digest():
            raise InputError(
                f"the checkpoint was trained for another network: {self.network_name}. This run "
                f"has {_name(network)}; its links, lengths and capacities must all be the same. "
                "Train for this network, or train with ppo=graph, which runs on any"
            )
        # It may lack what the policy reads.
        picking_for(scenario, self.settings, self.policy.columns, self.policy.own_columns)


def _content(file: Path) -> dict[str, Any]:
    with file.open("rb") as stream:
        if ZipFile(stream).testzip():  # torch writes checksums, but does not check them.
            raise ValueError("a checksum is wrong")
        stream.seek(0)
        with catch_warnings(action="ignore"):
            content: dict[str, Any] = torch.load(stream, map_location="cpu", weights_only=True)
            version = content["format_version"]
    if version > FORMAT_VERSION:
        raise InputError(
            f"{file} has format version {version}, and this qnexp reads up to {FORMAT_VERSION}; "
            "upgrade qnexp"
        )
    return content


@contextmanager
def _unless_damaged(file: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # torch raises nearly anything on a file that it cannot read.
        if type(error) in (InputError, PermissionError):
            raise
        raise InputError(f"{file} is damaged, or is not a policy from `qnexp train`") from None


def _code_for(file: Path, sources: Mapping[str, list[str]], given: PpoSettings) -> dict[str, Any]:
    """Playing needs the features and the model, but no reward."""
    needed = [key for key in ("features", "model") if key in sources]
    if missing := [override(f"ppo.{k}", sources[k][0]) for k in needed if k not in given._code()]:
        raise InputError(
            f"{file} was trained with code of your own, which a checkpoint never imports by "
            f"itself. Add {' '.join(missing)} to the command, or in Python give the same as "
            "keywords of ppo=PpoSettings(...)"
        )
    return {key: code for key, code in given._code().items() if key in sources}


def _going_on(earlier: Checkpoint, scenario: Scenario, settings: PpoSettings) -> Policy:
    """A policy with these settings and the checkpoint's weights."""
    start, theirs = f"ppo.start_from={settings.start_from}", earlier.settings
    if theirs._learner != settings._learner:
        raise InputError(
            f"{start}: was trained by {theirs._learner.upper()}; set scheduler={theirs._learner}"
        )
    stored, wanted = theirs._plain(), settings._plain()
    sizes = [key for key in ("agent", "hidden", "embedding") if key in stored and key in wanted]
    others = [f"ppo.{key}={stored[key]}" for key in sizes if stored[key] != wanted[key]]
    others += [f"ppo.{key}=null" for key in settings._code().keys() - {"reward", *earlier.sources}]
    if others:
        advice = "ppo=graph" if theirs.agent == "graph" != settings.agent else " ".join(others)
        raise InputError(f"{start}: its weights need the same network as before; set {advice}")
    earlier.check_suits(scenario)
    policy = Policy(settings, earlier.policy.columns, earlier.policy.own_columns)
    policy.load_state_dict(earlier.policy.state_dict())
    return policy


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


class _Code(Settings):
    code: Any


def code_hash(key: str, given: Any) -> str:
    """Of the code, the files that it comes from, and what it holds."""
    return digest(recorded(f"ppo.{key}", _Code(code=[found(key, given)])))


def file_hash(file: Path) -> str:
    return hashlib.sha256(file.read_bytes()).hexdigest()[:16]


def family_of(file: Path) -> str | None:
    """The checkpoint's `family`, which can be read without the user's code."""
    with _unless_damaged(file):
        return _content(file).get("family")
