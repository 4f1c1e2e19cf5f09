"""A checkpoint: a policy with its settings and history, and the file that holds them."""

from collections.abc import Iterator
from contextlib import contextmanager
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
from qnexp.identity.description import RESULTS_VERSION, canonical, flatten, recorded
from qnexp.identity.files import digest
from qnexp.learning.agents import agent_for
from qnexp.learning.own_code import found, name_of
from qnexp.learning.picking import Layout
from qnexp.learning.policy import Policy
from qnexp.learning.settings import FILE_KEYS, SETTINGS_OF, PpoSettings
from qnexp.network.network import Network
from qnexp.settings import Settings
from qnexp.shell import override
from qnexp.simulation.scenario import Scenario
from qnexp.storing import replacing

History = list[dict[str, float]]
"""What was logged in each epoch so far."""

_NAMING_KEYS = ("topology", *(f"topology.{k}" for k in ("seed", "duplex", "channels", "memories")))
_LAYER_KEYS = {"learner": "scheduler", "agent": "ppo"}
_LAYER_KEYS |= {key: f"ppo.{key}" for key in ("hidden", "embedding", "features", "model")}
"""The settings that the weights depend on, with the keys that set them on the command line."""


@dataclass
class Checkpoint:
    """Its file holds plain values and tensors only, so loading one never runs code."""

    policy: Policy
    network_digest: str
    network_name: str
    sources: dict[str, list[str]]
    """A name and a fingerprint for each of the `FILE_KEYS` that was set."""
    history: History = field(default_factory=list)
    memory: dict[str, Any] | None = None
    """What the learner needs to resume, while its training is unfinished."""
    family: str | None = None
    """A hash of all that its training read, except `ppo.seed`."""

    @property
    def settings(self) -> PpoSettings:
        return self.policy.settings

    @classmethod
    def untrained(cls, scenario: Scenario, settings: PpoSettings) -> Self:
        """With new weights, or those of `start_from`, whose family then decides its own."""
        inputs = inputs_of(scenario, settings) | {"ppo.seed": None}
        if not (file := settings.start_from):
            policy = Policy(settings, agent_for(scenario, settings).layout)
        else:
            earlier = cls.load(file, settings)
            theirs = {key: getattr(earlier.settings, key) for key in _LAYER_KEYS}
            needed = " ".join(
                f"{name}={theirs[key] or 'null'}"
                for key, name in _LAYER_KEYS.items()
                if theirs[key] != getattr(settings, key)
            )
            if needed:
                raise InputError(f"ppo.start_from={file}: for its weights to fit, set {needed}")
            earlier.check_suits(scenario)
            policy = earlier.policy
            policy.settings = settings
            inputs["ppo.start_from"] = earlier.family or inputs["ppo.start_from"]
        network, sources = scenario.network, _sources_of(settings)
        return cls(policy, network.digest(), _name(network), sources, family=digest(inputs))

    @classmethod
    def load(cls, file: Path, given: PpoSettings) -> Self:
        """The user's code that it needs is taken from `given`, and never from its own names."""
        with _unless_damaged(file), file.open("rb") as stream, catch_warnings(action="ignore"):
            if ZipFile(stream).testzip():  # torch writes checksums, but does not check them.
                raise ValueError("a checksum is wrong")
            stream.seek(0)
            content = migrations.checkpoint(torch.load(stream, "cpu", weights_only=True), file)
            content.pop("optimizer", None)  # Only an unfinished training had one.
            values, weights = content.pop("settings"), content.pop("weights")
            if values.keys() & FILE_KEYS:
                raise ValueError("its settings name code")
            settings = SETTINGS_OF[content.pop("learner")](**values)
            layout, names = Layout(**content.pop("layout")), _names(content["sources"])
        code = {key: each for key, each in given.own_code().items() if key in names}
        if missing := [key for key in ("features", "model") if key in names and key not in code]:
            raise InputError(
                f"{file} was trained with code of your own, which a checkpoint never imports by "
                f"itself. Add {' '.join(override(f'ppo.{key}', names[key]) for key in missing)} to "
                "the command, or in Python give the same as keywords of ppo=PpoSettings(...)"
            )
        policy = Policy(settings.model_copy(update=code), layout)
        other_cause = ", or ppo.model has other layers now" if "model" in code else ""
        with _unless_damaged(file, other_cause):
            policy.load_state_dict(weights)
            if not all(each.isfinite().all() for each in policy.parameters()):
                raise ValueError("its weights are not numbers")
            return cls(policy, **content)

    def save(self, file: Path) -> None:
        content = {
            "format_version": migrations.CHECKPOINT_VERSION,
            "learner": self.settings.learner,
            "settings": self.settings.plain(),
            "layout": self.policy.layout._asdict(),
            "weights": {name: value.cpu() for name, value in self.policy.state_dict().items()},
            **{key: value for key, value in vars(self).items() if key != "policy"},
        }
        torch.save(content, buffer := BytesIO())  # torch's own error would not name a full disk.
        with replacing(file) as partial:
            partial.write_bytes(buffer.getbuffer())

    def trained_with(self) -> dict[str, Any]:
        """Its settings, under the keys of the command line."""
        values = dict(self.settings) | dict.fromkeys(FILE_KEYS) | _names(self.sources)
        return {
            f"{'ppo' if key in PpoSettings.model_fields else 'scheduler'}.{key}": value
            for key, value in (values | ({"training": self.family} if self.family else {})).items()
        }

    def changed_code(self) -> Iterator[str]:
        """Warnings of the user's code that is not as it was in training."""
        for key, (name, now) in _sources_of(self.settings).items():
            if (earlier := self.sources[key])[1] not in (now, None):
                yield (
                    f"ppo.{key}={name} or its file is not as {earlier[0]} was when the policy "
                    "was trained; train again unless it still does the same"
                )

    def verdict(self, heuristic: object) -> Iterator[str]:
        """A line for each score of the last held-out runs, if there were any."""
        figures = self.history[-1]
        for name in (each for each in ("reward", "pairs_per_slot") if f"lead_{each}" in figures):
            lead, margin = figures[f"lead_{name}"], figures[f"lead_{name}_ci95"]
            word = "a tie" if abs(lead) <= margin else "ahead" if lead > 0 else "behind"
            ours, theirs = figures[f"held_out_{name}"], figures[f"heuristic_{name}"]
            yield (
                f"Held-out {name.partition('_')[0]} per slot: {ours:.4g}, and {theirs:.4g} for "
                f"{name_of(heuristic)} ({word}: {lead:+.2g} ± {margin:.2g})"
            )

    def check_suits(self, scenario: Scenario) -> None:
        """The paper's agent knows its nodes by number, which mean nothing on another network."""
        if self.settings.agent == "paper" and self.network_digest != scenario.network.digest():
            raise InputError(
                f"the checkpoint was trained for another network: {self.network_name}. This run "
                f"has {_name(scenario.network)}; its links, lengths and capacities must all be "
                "the same. Train for this network, or train with ppo=graph, which runs on any"
            )
        agent_for(scenario, self.settings, self.policy.layout)  # It may lack some columns.


@contextmanager
def _unless_damaged(file: Path, other_cause: str = "") -> Iterator[None]:
    try:
        yield
    except Exception as error:  # torch raises nearly anything on a file that it cannot read.
        if type(error) in (InputError, PermissionError):
            raise
        message = f"{file} is damaged, or is not a policy from `qnexp train`{other_cause}"
        raise InputError(message) from None


def _name(network: Network) -> str:
    keys = [f"{key}={network.origin[key]}" for key in _NAMING_KEYS if key in network.origin]
    return ", ".join([f"{len(network.nodes)} nodes", f"{len(network.links)} links", *keys])


def _names(sources: dict[str, list[str]]) -> dict[str, str]:
    return {key: str(name) for key, (name, _) in sources.items()}


class _Source(Settings):
    content: Any


def _sources_of(settings: PpoSettings) -> dict[str, list[str]]:
    """A name and a hash for the user's code, with all that it reads, and for `start_from`."""
    sources = {
        key: [name_of(code), digest(recorded(f"ppo.{key}", _Source(content=[found(key, code)])))]
        for key, code in settings.own_code().items()
    }
    if file := settings.start_from:
        sources["start_from"] = [file.name, sha256(file.read_bytes()).hexdigest()[:16]]
    return sources


def inputs_of(scenario: Scenario, settings: PpoSettings) -> dict[str, Any]:
    """Everything that a training in this scenario reads."""
    hashes = {key: fingerprint for key, (_, fingerprint) in _sources_of(settings).items()}
    return {
        "results_version": RESULTS_VERSION,
        "learner": settings.learner,
        "network": scenario.network.fingerprint(),
        **canonical(scenario.describe(), {}),
        **flatten(settings.plain() | hashes, "ppo."),
    }
