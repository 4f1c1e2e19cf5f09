"""Trained policies on disk: the checkpoint's format, and the cache that trains what it lacks."""

import hashlib
import logging
import math
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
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
from qnexp.files.messages import warn
from qnexp.identity import digest, flatten, recorded
from qnexp.learning.agents import picking_for
from qnexp.learning.own_code import found, name_of
from qnexp.learning.policy import Policy
from qnexp.learning.scenarios import EPOCHS_PER_EPISODE, Repeating, later_parts, training_scenario
from qnexp.learning.settings import CODE_KEYS, SETTINGS_OF, PpoSettings
from qnexp.network.network import Network
from qnexp.settings import Settings
from qnexp.shell import override
from qnexp.simulation.scenario import Scenario
from qnexp.traffic.poisson import Poisson
from qnexp.traffic.weighted import Demands

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
TRAINING_VERSION = 1
"""Raise it with any change of the code that changes the policy that training gives."""

Report = Callable[[Mapping[str, float], int], None]
"""Takes an epoch's figures and its number, from 1."""

_FILE_KEYS = (*CODE_KEYS, "start_from")
"""The settings that point to other files. A checkpoint only names what they were."""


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
    """A name and a fingerprint for each of the `_FILE_KEYS` that was set."""
    family: str | None = None
    """A hash of all that its training read, except `ppo.seed`. 0.2.0 did not store it."""

    @property
    def settings(self) -> PpoSettings:
        return self.policy.settings

    @classmethod
    def untrained(cls, scenario: Scenario, settings: PpoSettings) -> Self:
        """With new weights, or those of `start_from`."""
        sources = {
            key: [name_of(code), _code_hash(key, code)] for key, code in settings._code().items()
        }
        if file := settings.start_from:
            policy = _going_on(cls.load(file, settings), scenario, settings)
            sources["start_from"] = [file.name, _file_hash(file)]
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
            if values.keys() & _FILE_KEYS:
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
        values = dict(self.settings) | dict.fromkeys(_FILE_KEYS) | names
        return {
            f"{'ppo' if key in PpoSettings.model_fields else 'scheduler'}.{key}": value
            for key, value in (values | ({"training": self.family} if self.family else {})).items()
        }

    def changed_code(self) -> Iterator[str]:
        """Warnings of the user's code that is not as it was in training."""
        for key, code in self.settings._code().items():
            name, fingerprint = self.sources[key]
            if _code_hash(key, code) != fingerprint:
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


def training_hash(scenario: Scenario, settings: PpoSettings) -> str:
    """The cache keeps a policy under this hash of everything that its training reads."""
    return digest(_inputs(training_scenario(scenario, settings), settings))


def _inputs(scenario: Scenario, settings: PpoSettings) -> dict[str, Any]:
    network, arrivals = scenario.network, scenario.arrivals
    inputs = {
        "version": TRAINING_VERSION,
        "network": network.digest(),
        "load": arrivals.load_on(network) if isinstance(arrivals, Poisson) else network.load,
        **flatten(_beyond_the_digest(scenario)),
        **recorded("physics", scenario.physics),
        **recorded("arrivals", arrivals),
        **flatten(settings._plain(), "ppo."),
        **{f"ppo.{key}": _code_hash(key, code) for key, code in settings._code().items()},
    }
    # Of the corrections that a scenario counts, that of memories is older than the cache.
    if scenario._revisions() > (network.limits_memory and not scenario.physics.fixed_pairs_held):
        inputs["routing.revision"] = 1
    if settings.start_from:
        inputs["ppo.start_from"] = _file_hash(settings.start_from)
    if isinstance(dynamics := scenario.dynamics, Repeating):
        inputs |= recorded("dynamics", dynamics.schedule) | {"slots": dynamics.slots}
    if settings.networks:
        inputs |= network.origin
    for key in later_parts(scenario, settings):
        part = getattr(scenario, key)
        inputs |= recorded(key, part) if isinstance(part, Settings) else {key: part}
    return inputs


def _family(inputs: Mapping[str, Any], settings: PpoSettings) -> str:
    """Trainings that go on from checkpoints of one family are of one family too."""
    parent = None
    if settings.start_from:
        with _unless_damaged(settings.start_from):
            parent = _content(settings.start_from).get("family")
    return digest({**inputs, "ppo.seed": None} | ({"ppo.start_from": parent} if parent else {}))


def _beyond_the_digest(scenario: Scenario) -> dict[str, Any]:
    """What training reads of a network and its digest leaves out, where there is any."""
    network = scenario.network
    demands = network.demands if isinstance(scenario.arrivals, Demands) else None
    values: dict[str, Any] = {
        "fidelity": network.fidelity,
        "relay_only": network.relay_only,
        "demands": demands,
    }
    values |= {**network.node_attributes, **network.link_attributes}
    return {key: value for key, value in values.items() if value is not None}


class _Code(Settings):
    code: Any


def _code_hash(key: str, given: Any) -> str:
    """Of the code, the files that it comes from, and what it holds."""
    return digest(recorded(f"ppo.{key}", _Code(code=[found(key, given)])))


def _file_hash(file: Path) -> str:
    return hashlib.sha256(file.read_bytes()).hexdigest()[:16]


def policy_file(policy_hash: str) -> Path:
    """Where the cache keeps the policy of this `training_hash`."""
    root = Path(os.environ.get("QNEXP_CACHE_DIR") or user_cache_path("qnexp")).expanduser()
    return root / "policies" / f"{policy_hash}.ckpt"


def trained(
    scenario: Scenario, settings: PpoSettings, report: Report = lambda figures, epoch: None
) -> Checkpoint:
    """The cached policy, trained or finished first if need be. Every epoch is reported."""
    given, scenario = scenario, training_scenario(scenario, settings)
    for warning in _warnings(given, scenario, settings):
        warn(warning)
    inputs = _inputs(scenario, settings)
    file, family = policy_file(digest(inputs)), _family(inputs, settings)
    if not (finished := readable(file, settings)):
        with _turn_at(file):
            if not (finished := readable(file, settings)):
                return _train(scenario, settings, file, family, report)
    log.info("using the %s policy trained earlier: %s", settings._learner.upper(), file)
    finished.family = family
    _replay(finished, report)
    return finished


def _warnings(given: Scenario, scenario: Scenario, settings: PpoSettings) -> Iterator[str]:
    if given.arrivals.are_flows and scenario.arrivals is not given.arrivals:
        yield (
            "a policy never trains on the table of flows by slot that it is judged on, so this "
            "one trains on random flows"
        )
    elif settings.traffic == "scenario" and scenario.arrivals is not given.arrivals:
        yield (
            "ppo.traffic=scenario: a policy never trains on the trace that it is judged on, so "
            "this one trains on Poisson arrivals at the network's load"
        )
    if settings.agent == "graph" and given.states_needs and not scenario.states_needs:
        yield (
            "a policy never trains on a trace, so this one weighs the trace's values but does not "
            "see its deadlines; to teach it those, train a checkpoint with requests=mixed"
        )
    episodes = math.ceil(settings._epochs_on(scenario.network) / EPOCHS_PER_EPISODE)
    if (settings.networks or 0) > (visited := episodes * settings.environments):
        yield (
            f"ppo.networks={settings.networks}: this training visits only {visited:,} of them, "
            f"since each environment moves on once in {EPOCHS_PER_EPISODE} epochs; raise ppo.epochs"
        )


def _train(
    scenario: Scenario, settings: PpoSettings, file: Path, family: str, report: Report
) -> Checkpoint:
    policy = f"{'an' if settings._learner == 'a2c' else 'a'} {settings._learner.upper()} policy"
    resume_file, epochs = file.with_suffix(".resume"), settings._epochs_on(scenario.network)
    checkpoint = readable(resume_file, settings) or Checkpoint.untrained(scenario, settings)
    checkpoint.policy.settings, checkpoint.family = settings, family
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


def readable(file: Path, settings: PpoSettings) -> Checkpoint | None:
    """The checkpoint of these settings, if the file holds it whole. A damaged one is removed."""
    if not file.exists():
        return None
    try:
        return Checkpoint.load(file, settings)
    except InputError:
        log.warning("%s is damaged, and will be made anew", file)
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
