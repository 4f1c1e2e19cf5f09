"""A scheduler made of a policy that was trained elsewhere, on the Gymnasium environment."""

from collections.abc import Callable
from contextlib import suppress
from types import FunctionType
from typing import Any, Self

from pydantic import Field, InstanceOf, model_validator

from qnexp.errors import AllocationError
from qnexp.learning import sb3
from qnexp.learning.agents import agent_for
from qnexp.learning.own_code import found, has_argument
from qnexp.learning.picking import Agent
from qnexp.learning.settings import PpoSettings
from qnexp.settings import InputFile, SettingError, Settings
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Allocation, Outcome, Slot

_OBSERVATION_KEYS = ("agent", "candidates", "max_requests")
"""Of the `ppo` settings, only these bear on a policy that is already trained."""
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
        given = found("policy", self.policy)
        if given is not None and not (callable(given) if self.path else _is_policy(given)):
            wanted = "a function that loads the path" if self.path else _WANTED
            raise ValueError(f"policy={self.policy}: must be {wanted}")
        self.ppo.with_code(features=self.features)
        return self

    def describe(self) -> dict[str, Any]:
        given, settings = found("policy", self.policy), self.ppo.with_code(features=self.features)
        played = sb3.fingerprint(given) if sb3.is_model(given) else given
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
            policy = sb3.loaded(self.path, policy, self.trust_code)
        if not _is_policy(policy):
            raise SettingError(f"policy={self.policy}: returned {policy!r:.60}, not {_WANTED}")
        self._agent, self._choose = agent_for(scenario, settings), policy
        if sb3.is_model(policy):
            self._agent = sb3.fitted(self._agent, policy.observation_space, scenario)
            self._choose = sb3.Chooser(policy)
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
    return sb3.is_model(given) or (callable(given) and not isinstance(given, type))
