"""A checkpoint: a policy with its settings and history, and the file that holds them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from hashlib import sha256
from io import BytesIO
from pathlib import Path
from typing import Any, Self
from warnings import catch_warnings
from zipfile import ZipFile

import torch

from qnexp import migrations
from qnexp.errors import InputError
from qnexp.identity import digest, recorded
from qnexp.learning.agents import picking_for
from qnexp.learning.own_code import found, name_of
from qnexp.learning.picking import Layout
from qnexp.learning.policy import Policy
from qnexp.learning.settings import FILE_KEYS, SETTINGS_OF, PpoSettings
from qnexp.network.network import Network
from qnexp.settings import Settings
from qnexp.shell import override
from qnexp.simulation.scenario import Scenario

History = list[dict[str, float]]
"""What was logged in each epoch so far."""

_NAMING_KEYS = ("topology", *(f"topology.{k}" for k in ("seed", "duplex", "channels", "memories")))


@dataclass
class Checkpoint:
    """Its file holds plain values and tensors only, so loading one never runs code."""

    policy: Policy
    network_digest: str
    network_name: str
    sources: dict[str, list[str]]
    """A name and a fingerprint for each of the `FILE_KEYS` that was set."""
    history: History = field(default_factory=list)
    optimizer: dict[str, Any] | None = None
    """Kept only while training is unfinished."""
    memory: dict[str, Any] | None = None
    """Likewise: what else the learner needs to resume, such as DQN's replay buffer."""
    family: str | None = None
    """A hash of all that its training read, except `ppo.seed`."""

    @property
    def settings(self) -> PpoSettings:
        return self.policy.settings

    @classmethod
    def untrained(cls, scenario: Scenario, settings: PpoSettings) -> Self:
        """With new weights, or those of `start_from`."""
        if file := settings.start_from:
            policy = _going_on(cls.load(file, settings), scenario, settings)
        else:
            policy = Policy(settings, picking_for(scenario, settings).layout)
        return cls(policy, scenario.network.digest(), _name(scenario.network), sources_of(settings))

    @classmethod
    def load(cls, file: Path, given: PpoSettings | None = None) -> Self:
        """The user's code that it needs is taken from `given`, and never from its own names."""
        with _unless_damaged(file):
            content = read_content(file)
            values, layout = content.pop("settings"), Layout(**content.pop("layout"))
            if values.keys() & FILE_KEYS:
                raise ValueError("its settings name code")
            settings = SETTINGS_OF[content.pop("learner")](**values)
            names = {key: str(name) for key, (name, _) in content["sources"].items()}
        code = _code_for(file, names, given or PpoSettings())
        with nullcontext() if "model" in code else _unless_damaged(file):
            policy = Policy(settings.model_copy(update=code), layout)
        with _unless_damaged(file):
            try:
                policy.load_state_dict(content.pop("weights"))
            except RuntimeError as error:
                if "model" not in code:
                    raise
                reason = str(error).splitlines()[-1].strip()
                raise InputError(
                    f"ppo.model={name_of(code['model'])}: does not fit the weights in {file}, "
                    f"which are those of {names['model']}. {reason:.200}"
                ) from None
            if not all(weights.isfinite().all() for weights in policy.parameters()):
                raise ValueError("its weights are not numbers")
            return cls(policy, **content)

    def save(self, file: Path) -> None:
        """All or nothing, even if the process is killed."""
        content = {
            "format_version": migrations.CHECKPOINT_VERSION,
            "learner": self.settings.learner,
            "settings": self.settings.plain(),
            "layout": self.policy.layout._asdict(),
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
        for key, (name, now) in sources_of(self.settings).items():
            if (earlier := self.sources[key])[1] not in (now, None):
                yield (
                    f"ppo.{key}={name} or its file is not as {earlier[0]} was when the policy "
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
        picking_for(scenario, self.settings, self.policy.layout)  # It may lack some columns.


def read_content(file: Path) -> dict[str, Any]:
    """The plain values and tensors of a checkpoint of any release."""
    with _unless_damaged(file), file.open("rb") as stream, catch_warnings(action="ignore"):
        if ZipFile(stream).testzip():  # torch writes checksums, but does not check them.
            raise ValueError("a checksum is wrong")
        stream.seek(0)
        stored = torch.load(stream, map_location="cpu", weights_only=True)
        return migrations.checkpoint(stored, file)


@contextmanager
def _unless_damaged(file: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # torch raises nearly anything on a file that it cannot read.
        if type(error) in (InputError, PermissionError):
            raise
        raise InputError(f"{file} is damaged, or is not a policy from `qnexp train`") from None


def _code_for(file: Path, names: Mapping[str, str], given: PpoSettings) -> dict[str, Any]:
    """Playing needs the features and the model, but no reward."""
    code = {key: each for key, each in given.own_code().items() if key in names}
    if missing := [key for key in ("features", "model") if key in names and key not in code]:
        raise InputError(
            f"{file} was trained with code of your own, which a checkpoint never imports by "
            f"itself. Add {' '.join(override(f'ppo.{key}', names[key]) for key in missing)} to "
            "the command, or in Python give the same as keywords of ppo=PpoSettings(...)"
        )
    return code


def _going_on(earlier: Checkpoint, scenario: Scenario, settings: PpoSettings) -> Policy:
    """A policy with these settings and the checkpoint's weights."""
    start, theirs = f"ppo.start_from={settings.start_from}", earlier.settings
    if (learner := theirs.learner) != settings.learner:
        raise InputError(f"{start}: was trained by {learner.upper()}; set scheduler={learner}")
    stored, wanted = theirs.plain(), settings.plain()
    sizes = [key for key in ("agent", "hidden", "embedding") if key in stored and key in wanted]
    others = [f"ppo.{key}={stored[key]}" for key in sizes if stored[key] != wanted[key]]
    added = {"features", "model"} & settings.own_code().keys() - earlier.sources.keys()
    if others := others + [f"ppo.{key}=null" for key in added]:
        advice = "ppo=graph" if theirs.agent == "graph" != settings.agent else " ".join(others)
        raise InputError(f"{start}: its weights need the same network as before; set {advice}")
    earlier.check_suits(scenario)
    policy = Policy(settings, earlier.policy.layout)
    policy.load_state_dict(earlier.policy.state_dict())
    return policy


def _name(network: Network) -> str:
    keys = [f"{key}={network.origin[key]}" for key in _NAMING_KEYS if key in network.origin]
    return ", ".join([f"{len(network.nodes)} nodes", f"{len(network.links)} links", *keys])


class _Source(Settings):
    content: Any


def sources_of(settings: PpoSettings) -> dict[str, list[str]]:
    """A name and a hash for the user's code, with all that it reads, and for `start_from`."""
    sources = {
        key: [name_of(code), digest(recorded(f"ppo.{key}", _Source(content=[found(key, code)])))]
        for key, code in settings.own_code().items()
    }
    if file := settings.start_from:
        sources["start_from"] = [file.name, sha256(file.read_bytes()).hexdigest()[:16]]
    return sources
