"""A scheduler made of a policy that was trained elsewhere, on the Gymnasium environment."""

import hashlib
import inspect
import json
import pkgutil
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any, Self
from zipfile import BadZipFile, ZipFile

from pydantic import Field, InstanceOf, model_validator

from qnexp.errors import AllocationError, InputError
from qnexp.learning.agents import picking_for, picking_of_shape
from qnexp.learning.own_code import found
from qnexp.learning.picking import Mask, Matrix, Picking
from qnexp.learning.settings import PpoSettings
from qnexp.messages import warn
from qnexp.settings import InputFile, SettingError, Settings
from qnexp.shell import pasteable
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Allocation, Outcome, Slot

_OBSERVATION_KEYS = ("agent", "candidates", "max_requests")
"""Of the `ppo` settings, only these bear on a policy that is already trained."""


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
        path: A file that a Stable-Baselines3 model saved, or one that `policy` loads. Loading a
            saved model runs code from the file. The file lacks the statistics of `VecNormalize`,
            so a model that was trained with those needs a `policy` that applies them.
        ppo: The settings that the environment had in training.
        features: The environment's `features(slot, request, path)`, or its dotted name.

    >>> import qnexp
    >>> first = qnexp.PolicyScheduler(lambda observation, mask: mask.argmax())
    >>> qnexp.simulate(qnexp.paper_network("ws10"), first, slots=5).summary["masked_actions"]
    0
    """

    policy: Any = None
    path: InputFile | None = None
    ppo: InstanceOf[PpoSettings] = Field(default_factory=PpoSettings)
    features: Any = None

    _code_keys = ("policy", "path", "features")
    _picking: Picking
    _choose: Callable[..., Any]
    _checked: tuple[Scenario | None, Any] = (None, None)
    _masked_actions: int = 0
    _takes_graph: bool = False

    def __init__(self, policy: Any = None, **values: Any) -> None:
        super().__init__(policy=policy, **values)

    @model_validator(mode="after")
    def _check_policy(self) -> Self:
        if self.policy is None and self.path is None:
            raise ValueError("policy: a value is required, or a path to a Stable-Baselines3 model")
        if self.policy is not None:
            given = self._given()
            # A class, too, can load a path.
            if not (callable(given) if self.path else _is_policy(given)):
                wanted = "a function that loads the path" if self.path else _WANTED
                raise ValueError(f"policy={self.policy}: must be {wanted}")
        self.ppo._with_code(features=self.features)
        return self

    def describe(self) -> dict[str, Any]:
        given = self._given()
        played = _fingerprint(given) if _is_model(given) else given
        values = {"policy": played}
        if isinstance(self.policy, str):
            # Its module stands for any other object, whose state may change from job to job.
            is_steady = isinstance(played, str | FunctionType)
            values = {"policy": self.policy} | ({"named": played} if is_steady else {})
        ppo = {key: getattr(self.ppo, key) for key in _OBSERVATION_KEYS}
        if self.ppo.slot_discount is not None:  # It lets the agent stop at any time.
            ppo["slot_discount"] = self.ppo.slot_discount
        features = self.ppo.features if self.features is None else self.features
        values |= {"path": self.path, "features": found("features", features), "ppo": ppo}
        return {key: value for key, value in values.items() if value is not None}

    def start(self, scenario: Scenario) -> None:
        checked_for, prepared = self._checked  # Spares loading a file twice for one run.
        self._picking, self._choose = (
            prepared if checked_for is scenario else self._prepared(scenario)
        )
        self._checked, self._masked_actions = (None, None), 0
        self._takes_graph = _takes_graph(self._choose)

    def schedule(self, slot: Slot) -> Allocation:
        picking, choose = self._picking, self._choose
        picking.begin(slot)
        while picking.choices:
            graph = {"graph": picking.graph()} if self._takes_graph else {}
            row = _row(choose(picking.observation(), picking.mask(), **graph), picking.shape[0])
            if row not in picking.choices:
                self._masked_actions += 1
                break
            picking.pick(row)
        return picking.allocation

    def observe(self, outcome: Outcome) -> None:
        self._picking.observe(outcome)

    def statistics(self) -> dict[str, int]:
        return {"masked_actions": self._masked_actions}

    def _check_scenario(self, scenario: Scenario) -> None:
        self._checked = scenario, self._prepared(scenario)

    def _prepared(self, scenario: Scenario) -> tuple[Picking, Callable[..., Any]]:
        policy, settings = self._given(), self.ppo._with_code(features=self.features)
        if self.path:
            policy = (policy or _load_model)(self.path)
        if _is_model(policy):
            space = policy.observation_space
            picking = picking_of_shape(scenario, settings, tuple(space.shape or ()))
            # A few features could pass for the built-in columns of another scenario.
            if (trained := getattr(space, "own_columns", None)) not in (None, picking.own_columns):
                raise InputError(
                    f"the model was trained with {trained} columns of your own features, and this "
                    f"run has {picking.own_columns}; give the features that the environment had"
                )
            return picking, _Chooser(policy)
        if not _is_policy(policy):
            raise SettingError(f"policy={self.policy}: returned {policy!r:.60}, not {_WANTED}")
        return picking_for(scenario, settings), policy

    def _given(self) -> Any:
        if not isinstance(self.policy, str):
            return self.policy
        try:
            return pkgutil.resolve_name(self.policy)
        except (ImportError, AttributeError, ValueError) as error:
            raise ValueError(
                f"policy={self.policy}: cannot import it ({error}). Name a function as "
                "module.function; a saved model is given as the path"
            ) from None


_WANTED = "a function (observation, mask) -> action, or a Stable-Baselines3 model"


def _is_policy(given: object) -> bool:
    return _is_model(given) or (callable(given) and not isinstance(given, type))


def _takes_graph(policy: Callable[..., Any]) -> bool:
    try:
        return "graph" in inspect.signature(policy).parameters
    except ValueError:  # Compiled code may not state its arguments.
        return False


def _row(action: Any, rows: int) -> int:
    """An action may be a number of Python's, NumPy's or torch's, or an array of one."""
    try:
        row = action.item() if hasattr(action, "item") else action
    except (ValueError, RuntimeError):  # An array of several.
        row = None
    if type(row) is not int or not 0 <= row < rows:
        raise AllocationError(
            f"the policy returned {action!r:.60}; an action is a whole number, 0 to {rows - 1}"
        )
    return row


# Stable-Baselines3, which is imported only to load a file.

_ALGORITHMS = {
    "sb3_contrib.common.maskable.policies": "sb3_contrib.MaskablePPO",
    "sb3_contrib.common.recurrent.policies": "sb3_contrib.RecurrentPPO",
    "sb3_contrib.qrdqn.policies": "sb3_contrib.QRDQN",
    "stable_baselines3.dqn.policies": "stable_baselines3.DQN",
    "stable_baselines3.common.policies": "stable_baselines3.A2C",  # It plays PPO's and TRPO's too.
}
"""A file names no algorithm, only its policy's module."""


def _is_model(policy: object) -> bool:
    """An algorithm, such as `MaskablePPO`, or the network that is its `policy`."""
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


def _load_model(file: Path) -> Any:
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
        warn(
            f"{file} was trained under VecNormalize, whose statistics it does not hold. If that "
            "scaled observations, set scheduler.policy to a loader that scales them likewise"
        )
    return model


class _Chooser:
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
