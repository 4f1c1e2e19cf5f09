"""A scheduler made of a policy that was trained elsewhere, on the Gymnasium environment."""

import pkgutil
from collections.abc import Callable
from types import FunctionType
from typing import Any, Self

from pydantic import Field, InstanceOf, model_validator

from qnexp.errors import AllocationError
from qnexp.learning import sb3
from qnexp.learning.agents import picking_for, picking_of_shape
from qnexp.learning.picking import Mask, Matrix, Picking
from qnexp.learning.settings import PpoSettings
from qnexp.settings import InputFile, SettingError, Settings
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Allocation, Slot

_OBSERVATION_KEYS = ("agent", "candidates", "max_requests")
"""Of the `ppo` settings, only these bear on a policy that is already trained."""


class PolicyScheduler(Settings):
    """Plays a policy exactly as the environment would: an action that is masked ends the slot.

    >>> import qnexp
    >>> first = qnexp.PolicyScheduler(lambda observation, mask: mask.argmax())
    >>> qnexp.simulate(qnexp.paper_network("ws10"), first, slots=5).summary["masked_actions"]
    0
    """

    policy: Any = None
    """A function `(observation, mask) -> action`, a Stable-Baselines3 model, or the dotted name of
    either. Beside a `path`, it is the function that takes the path and returns one of them."""
    path: InputFile | None = None
    """A file that a Stable-Baselines3 model saved, or one that `policy` loads."""
    ppo: InstanceOf[PpoSettings] = Field(default_factory=PpoSettings)
    """As the environment had it in training."""

    _code_keys = ("policy", "path")
    _picking: Picking
    _choose: Callable[[Matrix, Mask], Any]
    _checked: tuple[Scenario | None, Any] = (None, None)
    _masked_actions: int = 0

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
        return self

    def describe(self) -> dict[str, Any]:
        given = self._given()
        played = sb3.fingerprint(given) if sb3.is_model(given) else given
        values = {"policy": played}
        if isinstance(self.policy, str):
            # Its module stands for any other object, whose state may change from job to job.
            is_steady = isinstance(played, str | FunctionType)
            values = {"policy": self.policy} | ({"named": played} if is_steady else {})
        ppo = {key: getattr(self.ppo, key) for key in _OBSERVATION_KEYS}
        if self.ppo.slot_discount is not None:  # It lets the agent stop at any time.
            ppo["slot_discount"] = self.ppo.slot_discount
        values |= {"path": self.path, "ppo": ppo}
        return {key: value for key, value in values.items() if value is not None}

    def start(self, scenario: Scenario) -> None:
        checked_for, prepared = self._checked  # Spares loading a file twice for one run.
        self._picking, self._choose = (
            prepared if checked_for is scenario else self._prepared(scenario)
        )
        self._checked, self._masked_actions = (None, None), 0

    def schedule(self, slot: Slot) -> Allocation:
        picking, choose = self._picking, self._choose
        picking.begin(slot)
        while picking.choices:
            row = _row(choose(picking.observation(), picking.mask()), picking.shape[0])
            if row not in picking.choices:
                self._masked_actions += 1
                break
            picking.pick(row)
        return picking.allocation

    def statistics(self) -> dict[str, int]:
        return {"masked_actions": self._masked_actions}

    def _check_scenario(self, scenario: Scenario) -> None:
        self._checked = scenario, self._prepared(scenario)

    def _prepared(self, scenario: Scenario) -> tuple[Picking, Callable[[Matrix, Mask], Any]]:
        policy = self._given()
        if self.path:
            policy = (policy or sb3.load)(self.path)
        if sb3.is_model(policy):
            return picking_of_shape(scenario, self.ppo, sb3.shape(policy)), sb3.Chooser(policy)
        if not _is_policy(policy):
            raise SettingError(f"policy={self.policy}: returned {policy!r:.60}, not {_WANTED}")
        return picking_for(scenario, self.ppo), policy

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
    return sb3.is_model(given) or (callable(given) and not isinstance(given, type))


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
