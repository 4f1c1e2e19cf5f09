"""A scheduler made of a policy that was trained elsewhere, on the Gymnasium environment."""

import hashlib
import json
import pkgutil
import re
from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec
from io import BytesIO
from pathlib import Path
from types import FunctionType
from typing import Any, Self
from zipfile import BadZipFile, ZipFile

from pydantic import Field, InstanceOf, model_validator

from qnexp import migrations
from qnexp.errors import AllocationError, InputError
from qnexp.learning.agents import Agent, Layout, Mask, agent_for
from qnexp.learning.features import Matrix, columns_of
from qnexp.learning.own_code import found, has_argument
from qnexp.learning.settings import PpoSettings
from qnexp.messages import warn
from qnexp.settings import InputFile, SettingError, Settings
from qnexp.shell import pasteable
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Allocation, Outcome, Slot

_OBSERVATION_KEYS = ("agent", "candidates", "max_requests")
"""Of the `ppo` settings, only these bear on a policy that is already trained."""
_ALGORITHMS = {
    "sb3_contrib.common.maskable.policies": "sb3_contrib.MaskablePPO",
    "sb3_contrib.common.recurrent.policies": "sb3_contrib.RecurrentPPO",
    "sb3_contrib.qrdqn.policies": "sb3_contrib.QRDQN",
    "stable_baselines3.dqn.policies": "stable_baselines3.DQN",
    "stable_baselines3.common.policies": "stable_baselines3.A2C",  # It plays PPO's and TRPO's too.
}
"""A saved model names no algorithm, only its policy's module."""
_ACTIVATION = re.compile(r"<class 'torch\.nn\.modules\.activation\.(\w+)'>")
_TRUST = "which runs code from the file. If you trust the file, set scheduler.trust_code=true"
_WANTED = "a function (observation, mask) -> action, or a Stable-Baselines3 model"


class PolicyScheduler(Settings):
    """Plays a policy exactly as the environment would: an action that is masked ends the slot.

    The summary counts those actions as `masked_actions`. Models that take no masks, such as
    Stable-Baselines3's `PPO` and `DQN`, must learn to avoid them. The code, the model's weights
    and the file are part of a run's identity.

    A Stable-Baselines3 model plays its likeliest action, and keeps the shape of its observations on
    any network and at any load. A model of the paper's agent is checked only for the number of
    nodes. A function gets the shape that the environment has for the run's scenario, unless
    `ppo.max_requests` fixes the rows.

    Args:
        policy: A function `(observation, mask) -> action`, a Stable-Baselines3 model, or the
            dotted name of either. A function that also takes `graph` is given the environment's
            `graph()`. Beside a `path`, it is the function that takes the path and returns a policy.
        path: A file that a Stable-Baselines3 model saved, or one that `policy` loads. Of a saved
            model only the weights are read. The file lacks the statistics of `VecNormalize`, so a
            model that was trained with those needs a `policy` that applies them.
        trust_code: Load a saved model whole, which runs code from the file. A model needs this if
            it has classes of its own, or if `policy` loads it.
        ppo: The settings that the environment had in training.
        features: The environment's `features(slot, request, path)`, or its dotted name.

    >>> import qnexp
    >>> first = qnexp.PolicyScheduler(lambda observation, mask: mask.argmax())
    >>> qnexp.simulate(qnexp.paper_network("ws10"), first, slots=5).summary["masked_actions"]
    0
    """

    policy: Any = None
    path: InputFile | None = None
    trust_code: bool = False
    ppo: InstanceOf[PpoSettings] = Field(default_factory=PpoSettings)
    features: Any = None

    code_keys = ("policy", "path", "features")
    _agent: Agent
    _choose: Callable[..., Any]
    _is_fresh_for: Scenario | None = None
    _masked_actions: int = 0
    _takes_graph: bool = False

    def __init__(self, policy: Any = None, **values: Any) -> None:
        super().__init__(policy=policy, **values)

    @model_validator(mode="after")
    def _check_policy(self) -> Self:
        if self.policy is None and self.path is None:
            raise ValueError("policy: a value is required, or a path to a Stable-Baselines3 model")
        if isinstance(self.policy, str) and self.policy.endswith(".zip"):
            raise ValueError(f"policy={self.policy}: a saved model is given as the path")
        given = found("policy", self.policy)
        if given is not None and not (callable(given) if self.path else _is_policy(given)):
            wanted = "a function that loads the path" if self.path else _WANTED
            raise ValueError(f"policy={self.policy}: must be {wanted}")
        self.ppo.with_code(features=self.features)
        return self

    def describe(self) -> dict[str, Any]:
        given, settings = found("policy", self.policy), self.ppo.with_code(features=self.features)
        played = _fingerprint(given) if _is_model(given) else given
        values = {"policy": played}
        if isinstance(self.policy, str):
            # Its module stands for any other object, whose state may change from run to run.
            is_steady = isinstance(played, str | FunctionType)
            values = {"policy": self.policy, "named": played if is_steady else None}
        ppo = {key: getattr(settings, key) for key in _OBSERVATION_KEYS}
        if settings.slot_discount is not None:  # It lets the agent stop at any time.
            ppo["slot_discount"] = settings.slot_discount
        values |= {"path": self.path, "features": found("features", settings.features), "ppo": ppo}
        return {key: value for key, value in values.items() if value is not None}

    def check_scenario(self, scenario: Scenario) -> None:
        """It prepares the run too, which spares loading a file twice."""
        policy, settings = found("policy", self.policy), self.ppo.with_code(features=self.features)
        if self.path:
            policy = _loaded(self.path, policy, self.trust_code)
        if not _is_policy(policy):
            raise SettingError(f"policy={self.policy}: returned {policy!r:.60}, not {_WANTED}")
        self._agent, self._choose = agent_for(scenario, settings), policy
        if _is_model(policy):
            self._agent = _fitted(self._agent, policy.observation_space, scenario)
            self._choose = _Chooser(policy)
        self._takes_graph = has_argument(self._choose, "graph")
        self._is_fresh_for, self._masked_actions = scenario, 0

    def start(self, scenario: Scenario) -> None:
        if self._is_fresh_for is not scenario:
            self.check_scenario(scenario)
        self._is_fresh_for = None

    def schedule(self, slot: Slot) -> Allocation:
        agent, choose, takes_graph = self._agent, self._choose, self._takes_graph
        agent.begin(slot)
        while agent.choices:
            graph = {"graph": agent.graph()} if takes_graph else {}
            row = _row(choose(agent.observation(), agent.mask(), **graph), agent.shape[0])
            if row not in agent.choices:
                self._masked_actions += 1
            agent.pick(row)
        return agent.allocation

    def observe(self, outcome: Outcome) -> None:
        self._agent.observe(outcome)

    def statistics(self) -> dict[str, int]:
        return {"masked_actions": self._masked_actions}


def _row(action: Any, rows: int) -> int:
    """An action may be a number of Python's, NumPy's or torch's, or an array of one."""
    with suppress(ValueError, RuntimeError):  # An array of several.
        row = action.item() if hasattr(action, "item") else action
        if type(row) is int and 0 <= row < rows:
            return row
    wanted = f"a whole number, 0 to {rows - 1}"
    raise AllocationError(f"the policy returned {action!r:.60}; an action is {wanted}")


def _is_policy(given: object) -> bool:
    return _is_model(given) or (callable(given) and not isinstance(given, type))


def _is_model(policy: object) -> bool:
    """An algorithm of Stable-Baselines3, such as `MaskablePPO`, or the network inside one."""
    modules = (kind.__module__ for kind in type(policy).__mro__)
    return hasattr(policy, "predict") and any(m.startswith("stable_baselines3.") for m in modules)


def _fingerprint(model: Any) -> str:
    """Changes whenever the model learns."""
    network = getattr(model, "policy", model)
    digest = hashlib.sha256(repr(network).encode())
    for weights in network.state_dict().values():
        digest.update(weights.cpu().numpy().tobytes())
    if scaler := _scaler(model):
        digest.update(scaler.obs_rms.mean.tobytes() + scaler.obs_rms.var.tobytes())
    return f"{type(model).__name__}#{digest.hexdigest()[:12]}"


def _loaded(file: Path, loader: Callable[[Path], Any] | None, trust_code: bool) -> Any:
    """The policy in a file. Without `trust_code`, nothing in a saved model is unpickled."""
    data, name = None, None
    with suppress(BadZipFile, KeyError, TypeError, ValueError), ZipFile(file) as archive:
        data = json.loads(archive.read("data"))
        name, weights = _ALGORITHMS[data["policy_class"]["__module__"]], archive.read("policy.pth")
    if loader and data and not trust_code:
        raise InputError(f"scheduler.policy may unpickle {file}, {_TRUST}")
    if loader:
        return loader(file)
    if not (data and name):
        raise InputError(
            f"{file} is damaged, or is not a Stable-Baselines3 model of a built-in kind. A policy "
            "from `qnexp train` is a scheduler.checkpoint; for another kind of file, set "
            "scheduler.policy to a function that loads it, such as sb3_contrib.MaskablePPO.load"
        )
    if data.get("_last_original_obs"):
        warn(
            f"{file} was trained under VecNormalize, whose statistics it does not hold. If that "
            "scaled observations, set scheduler.policy to a loader that scales them likewise"
        )
    if not find_spec(name.partition(".")[0]):
        raise InputError(f"{file} needs a library: {pasteable('pip', 'install', 'sb3-contrib')}")
    algorithm = pkgutil.resolve_name(name)
    try:
        if trust_code:  # Playing needs no replay buffer, and a seed would reset global generators.
            return algorithm.load(file, device="cpu", buffer_size=1, seed=None)
        return _from_weights(algorithm, data, weights)
    except Exception as error:  # Unpickling and building raise nearly anything.
        advice = "" if trust_code else f". It must be unpickled, {_TRUST}"
        raise InputError(f"{file} cannot be loaded: {error!s:.200}{advice}") from None


def _from_weights(algorithm: Any, data: dict[str, Any], weights: bytes) -> Any:
    """The plain network, built from the text that stands beside each pickle in the file."""
    import torch
    from gymnasium.spaces import Box, Discrete

    options, stored = {}, data["observation_space"]
    for key, value in data["policy_kwargs"].items():
        if key == "activation_fn" and (activation := _ACTIVATION.fullmatch(value)):
            options[key] = getattr(torch.nn, activation[1])
        elif not key.startswith((":", "optimizer_")):
            if isinstance(value, str):  # The text of something that is not plain.
                raise ValueError(f"its {key} is {value}")
            options[key] = value
    space = Box(-torch.inf, torch.inf, tuple(stored["_shape"]))
    vars(space).update({key: stored[key] for key in Layout._fields if key in stored})
    kind = next(iter(algorithm.policy_aliases.values()))  # The multilayer perceptron.
    with torch.random.fork_rng(devices=[]):
        network = kind(space, Discrete(int(data["action_space"]["n"])), lambda _: 0.0, **options)
    network.load_state_dict(torch.load(BytesIO(weights), "cpu", weights_only=True))
    return network


def _fitted(agent: Agent, space: Any, scenario: Scenario) -> Agent:
    """A model's input is fixed, so the matrix keeps the columns and rows of its training."""
    settings, expected, own = agent.settings, agent.shape, agent.layout.own_columns
    rows, columns = space.shape if len(space.shape or ()) == 2 else (0, 0)
    trained = getattr(space, "own_columns", own)
    if settings.agent == "graph" and (hasattr(space, "groups") or columns != expected[1]):
        groups = tuple(getattr(space, "groups", migrations.feature_groups(columns - own)))
        agent = agent_for(scenario, settings, Layout(len(columns_of(groups)) + own, own, groups))
    if not settings.max_requests:
        agent.max_requests += (rows - expected[0]) // settings.candidates
    if agent.shape != space.shape or trained != own:
        raise InputError(
            f"the model takes observations of shape {space.shape} and was trained with {trained} "
            f"columns of your own, where this run has {expected} and {own}. Give the ppo settings "
            "and the features that the environment had in training, such as ppo=graph and "
            "ppo.candidates; the paper's agent also needs its network"
        )
    return agent


class _Chooser:
    """A model's likeliest action. One that takes no masks chooses among all rows."""

    def __init__(self, model: Any) -> None:
        self._model, self._scaler, self._state = model, _scaler(model), None
        self._takes_masks = has_argument(model.predict, "action_masks")

    def __call__(self, observation: Matrix, mask: Mask) -> Any:
        from qnexp.learning.policy import one_thread

        observation = self._scaler.normalize_obs(observation) if self._scaler else observation
        options = {"deterministic": True} | ({"action_masks": mask} if self._takes_masks else {})
        with one_thread():
            action, self._state = self._model.predict(observation, self._state, **options)
        return action


def _scaler(model: Any) -> Any:
    """The `VecNormalize` that scaled the model's observations, if it still has one."""
    wrapper = getattr(model, "get_vec_normalize_env", lambda: None)()
    return wrapper if wrapper and wrapper.norm_obs else None
