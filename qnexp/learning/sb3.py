"""What the adapter knows of Stable-Baselines3, which it imports only to load a file."""

import hashlib
import inspect
import json
import logging
import pkgutil
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

from qnexp.errors import InputError
from qnexp.learning.picking import Mask, Matrix
from qnexp.shell import pasteable

log = logging.getLogger(__name__)

_ALGORITHMS = {
    "sb3_contrib.common.maskable.policies": "sb3_contrib.MaskablePPO",
    "sb3_contrib.common.recurrent.policies": "sb3_contrib.RecurrentPPO",
    "sb3_contrib.qrdqn.policies": "sb3_contrib.QRDQN",
    "stable_baselines3.dqn.policies": "stable_baselines3.DQN",
    "stable_baselines3.common.policies": "stable_baselines3.A2C",  # It plays PPO's and TRPO's too.
}
"""A file names no algorithm, only its policy's module."""


def is_model(policy: object) -> bool:
    """An algorithm, such as `MaskablePPO`, or the network that is its `policy`."""
    modules = (kind.__module__ for kind in type(policy).__mro__)
    return hasattr(policy, "predict") and any(m.startswith("stable_baselines3.") for m in modules)


def shape(model: Any) -> tuple[int, ...]:
    return tuple(model.observation_space.shape or ())


def fingerprint(model: Any) -> str:
    """Changes whenever the model learns."""
    network = getattr(model, "policy", model)
    digest = hashlib.sha256(repr(network).encode())
    for weights in network.state_dict().values():
        digest.update(weights.cpu().numpy().tobytes())
    if scaler := _scaler(model):
        digest.update(scaler.obs_rms.mean.tobytes() + scaler.obs_rms.var.tobytes())
    return f"{type(model).__name__}#{digest.hexdigest()[:12]}"


def load(file: Path) -> Any:
    """Unpickles, and so runs whatever code the file holds."""
    try:
        with ZipFile(file) as archive:
            data = json.loads(archive.read("data"))
        module = data["policy_class"]["__module__"]
    except (BadZipFile, KeyError, TypeError, ValueError):
        raise InputError(
            f"{file} is damaged, or is not a Stable-Baselines3 model. A policy from `qnexp train` "
            "is a scheduler.checkpoint; for another kind of file, set scheduler.policy to a "
            "function that loads it"
        ) from None
    if module not in _ALGORITHMS:
        raise InputError(
            f"{file} holds a policy from {module}; set scheduler.policy to the function that "
            "loads it, such as sb3_contrib.MaskablePPO.load"
        )
    try:
        algorithm = pkgutil.resolve_name(_ALGORITHMS[module])
    except ImportError:
        install = pasteable("pip", "install", "sb3-contrib")
        raise InputError(f"{file} needs Stable-Baselines3: {install}") from None
    try:
        # Playing needs no replay buffer, and a stored seed would reset the global generators.
        model = algorithm.load(file, device="cpu", buffer_size=1, seed=None)
    except Exception as error:  # Unpickling raises nearly anything.
        raise InputError(f"{file} cannot be loaded: {type(error).__name__}: {error}") from None
    if data.get("_last_original_obs"):
        log.warning(
            "%s was trained under VecNormalize, whose statistics it does not hold. If that scaled "
            "observations, set scheduler.policy to a loader that scales them likewise",
            file,
        )
    return model


class Chooser:
    """The model's likeliest action. One that takes no masks chooses among all rows."""

    def __init__(self, model: Any) -> None:
        self._model, self._scaler, self._state = model, _scaler(model), None
        self._takes_masks = "action_masks" in inspect.signature(model.predict).parameters

    def __call__(self, observation: Matrix, mask: Mask) -> Any:
        from qnexp.learning.policy import one_thread

        if self._scaler:
            observation = self._scaler.normalize_obs(observation)
        masks = {"action_masks": mask} if self._takes_masks else {}
        with one_thread():
            action, self._state = self._model.predict(
                observation, state=self._state, deterministic=True, **masks
            )
        return action


def _scaler(model: Any) -> Any:
    """The `VecNormalize` that scaled the model's observations, if it still has one."""
    wrapper = getattr(model, "get_vec_normalize_env", lambda: None)()
    return wrapper if wrapper and wrapper.norm_obs else None
