"""Models of Stable-Baselines3: how they are read, told apart and played."""

import hashlib
import json
import pkgutil
import re
from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec
from io import BytesIO
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

from qnexp import migrations
from qnexp.errors import InputError
from qnexp.learning.agents import agent_for
from qnexp.learning.features import Matrix, columns_of
from qnexp.learning.own_code import has_argument
from qnexp.learning.picking import Agent, Layout, Mask
from qnexp.messages import warn
from qnexp.shell import pasteable
from qnexp.simulation.scenario import Scenario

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


def is_model(policy: object) -> bool:
    """An algorithm of Stable-Baselines3, such as `MaskablePPO`, or the network inside one."""
    modules = (kind.__module__ for kind in type(policy).__mro__)
    return hasattr(policy, "predict") and any(m.startswith("stable_baselines3.") for m in modules)


def fingerprint(model: Any) -> str:
    """Changes whenever the model learns."""
    network = getattr(model, "policy", model)
    digest = hashlib.sha256(repr(network).encode())
    for weights in network.state_dict().values():
        digest.update(weights.cpu().numpy().tobytes())
    if scaler := _scaler(model):
        digest.update(scaler.obs_rms.mean.tobytes() + scaler.obs_rms.var.tobytes())
    return f"{type(model).__name__}#{digest.hexdigest()[:12]}"


def loaded(file: Path, loader: Callable[[Path], Any] | None, trust_code: bool) -> Any:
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


def fitted(agent: Agent, space: Any, scenario: Scenario) -> Agent:
    """A model's input is fixed, so the matrix keeps the columns and rows of its training."""
    settings, expected, own = agent.settings, agent.shape, agent.layout.own_columns
    rows, columns = space.shape if len(space.shape or ()) == 2 else (0, 0)
    trained = getattr(space, "own_columns", own)
    if settings.agent == "graph":  # Up to 0.3.0, a space told only the number of its columns.
        guessed = migrations.feature_groups(columns - own)
        groups = agent.layout.groups if columns == expected[1] else guessed
        groups = tuple(getattr(space, "groups", groups))
        layout = Layout(len(columns_of(groups)) + own, own, groups, hasattr(space, "detours"))
        agent = agent_for(scenario, settings, layout)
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


class Chooser:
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
