"""A scheduler made of a policy that was trained elsewhere, on the Gymnasium environment."""

import inspect
from collections.abc import Callable
from types import FunctionType
from typing import Any, Self

from pydantic import Field, InstanceOf, model_validator

from qnexp.errors import AllocationError
from qnexp.learning import sb3
from qnexp.learning.agents import picking_for
from qnexp.learning.own_code import found
from qnexp.learning.picking import Picking
from qnexp.learning.settings import PpoSettings
from qnexp.settings import InputFile, SettingError, Settings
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
        if isinstance(self.policy, str) and self.policy.endswith(".zip"):
            raise ValueError(f"policy={self.policy}: a saved model is given as the path")
        if self.policy is not None:
            given = found("policy", self.policy)
            # A class, too, can load a path.
            if not (callable(given) if self.path else _is_policy(given)):
                wanted = "a function that loads the path" if self.path else _WANTED
                raise ValueError(f"policy={self.policy}: must be {wanted}")
        self.ppo.with_code(features=self.features)
        return self

    def describe(self) -> dict[str, Any]:
        given = found("policy", self.policy)
        played = sb3.fingerprint(given) if sb3.is_model(given) else given
        values = {"policy": played}
        if isinstance(self.policy, str):
            # Its module stands for any other object, whose state may change from run to run.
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

    def check_scenario(self, scenario: Scenario) -> None:
        self._checked = scenario, self._prepared(scenario)

    def _prepared(self, scenario: Scenario) -> tuple[Picking, Callable[..., Any]]:
        policy, settings = found("policy", self.policy), self.ppo.with_code(features=self.features)
        if self.path:
            policy = sb3.loaded(self.path, policy, self.trust_code)
        if sb3.is_model(policy):
            return sb3.picking_of(policy, scenario, settings), sb3.Chooser(policy)
        if not _is_policy(policy):
            raise SettingError(f"policy={self.policy}: returned {policy!r:.60}, not {_WANTED}")
        return picking_for(scenario, settings), policy


_WANTED = "a function (observation, mask) -> action, or a Stable-Baselines3 model"


def _is_policy(given: object) -> bool:
    return sb3.is_model(given) or (callable(given) and not isinstance(given, type))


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
