"""The learned schedulers. They import torch only once they need a policy."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar

from pydantic import Field, InstanceOf, PrivateAttr

from qnexp.errors import InputError
from qnexp.learning.own_code import Teacher
from qnexp.learning.scenarios import training_scenario
from qnexp.learning.settings import SETTINGS_OF, DqnKeys, PpoSettings, require_extra
from qnexp.messages import warn
from qnexp.settings import InputFile, SettingError, Settings
from qnexp.shell import override
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Allocation, Outcome, Slot

if TYPE_CHECKING:
    from qnexp.learning.checkpoint import Checkpoint
    from qnexp.learning.policy import Player


class Learned(Settings):
    """Picks candidate paths one at a time, with a trained policy."""

    ppo: InstanceOf[PpoSettings] = Field(default_factory=PpoSettings)
    checkpoint: InputFile | None = None

    _kind: ClassVar[type[PpoSettings]]
    _player: "Player" = PrivateAttr()

    def __init__(self, **values: Any) -> None:
        require_extra()
        super().__init__(**values)
        for warning in self._warnings():
            warn(warning)

    def training(self) -> PpoSettings:
        """The `ppo` settings, together with the learner and its own keys."""
        own = {key: value for key, value in self if key in self._kind.model_fields}
        return self._kind(**dict(self.ppo), **own)

    def describe(self) -> dict[str, Any]:
        values, own = super().describe(), DqnKeys.model_fields
        if not self.checkpoint:
            del values["checkpoint"]
            ppo = self.training().describe()
            return values | {"ppo": {key: ppo[key] for key in ppo if key not in own}}
        in_use = ("features", "model", "reward") if values.get("online") else ("features", "model")
        code = {key: each for key, each in values.pop("ppo").items() if key in in_use}
        return {k: values[k] for k in values if k not in own} | ({"ppo": code} if code else {})

    def trained_with(self) -> dict[str, Any]:
        """The settings of its checkpoint, under the keys of the command line."""
        return stored.trained_with() if (stored := self._stored()) else {}

    def start(self, scenario: Scenario) -> None:
        from qnexp.learning import algorithms, cache, policy

        stored = self._stored() or cache.trained(scenario, self.training())
        stored.check_suits(scenario)
        kind = algorithms.OnlinePlayer if getattr(self, "online", False) else policy.Player
        self._player = kind(scenario, stored.policy)

    def schedule(self, slot: Slot) -> Allocation:
        return self._player.schedule(slot)

    def observe(self, outcome: Outcome) -> None:
        self._player.observe(outcome)

    def check_scenario(self, scenario: Scenario) -> None:
        if stored := self._stored():
            stored.check_suits(scenario)
        elif self.ppo.epochs == 0 and self.ppo.imitate is None:
            raise SettingError("ppo.epochs=0: leaves nothing to learn, unless ppo.imitate is set")
        elif self.ppo.networks or self.ppo.start_from or self.ppo.imitate:
            from qnexp.learning.checkpoint import Checkpoint

            # They refuse a network without a family, weights that do not fit, and some teachers.
            Checkpoint.untrained(scenario := training_scenario(scenario, self.ppo), self.training())
            Teacher(self.ppo.heuristic, scenario)

    def _warnings(self) -> Iterator[str]:
        if stored := self._stored():
            yield from stored.changed_code()
            theirs, default = dict(stored.settings), dict(self._kind())
            idle = stored.settings.idle_keys()
            if any(v not in (theirs[k], default[k]) for k, v in self.training() if k not in idle):
                yield "the training settings have no effect: the checkpoint brings its own"
            return
        for key, reason in self.training().idle_keys().items():
            if key in self.ppo.typed_keys:
                yield f"ppo.{key} has no effect, since {reason}"

    def _stored(self) -> "Checkpoint | None":
        """What its `checkpoint` holds, if it has one."""
        if not self.checkpoint:
            return None
        from qnexp.learning.checkpoint import Checkpoint

        stored = Checkpoint.load(self.checkpoint, self.ppo)
        if (theirs := stored.settings.learner) != self._kind.learner:
            raise SettingError(
                f"checkpoint={self.checkpoint}: was trained by {theirs.upper()}; "
                f"run it with scheduler={theirs}"
            )
        return stored


class Ppo(Learned):
    """Picks paths with a policy trained by proximal policy optimization.

    Args:
        ppo: The agent and its training. The first run trains the policy, and caches it.
        checkpoint: A `policy.ckpt` from `qnexp train`, to use instead. It brings its own
            settings, and takes from `ppo` only your own code that it needs.
        online: Go on learning during the run. The stored policy stays as it is.

    >>> Ppo(ppo=PpoSettings.preset("graph")).ppo.candidates
    8
    """

    online: bool = False

    _kind = PpoSettings

    def check_scenario(self, scenario: Scenario) -> None:
        super().check_scenario(scenario)
        stored = self._stored() if self.online else None
        if self.online and (stored.settings if stored else self.ppo).slot_discount is not None:
            raise InputError(
                "scheduler.online=true: learning during a run cannot credit later slots, as "
                "this policy's ppo.slot_discount asks; set scheduler.online=false"
            )
        if stored and "reward" in stored.sources and self.ppo.reward is None:
            raise InputError(
                "scheduler.online=true: needs the reward that the checkpoint was trained with; "
                f"add {override('ppo.reward', stored.sources['reward'][0])}"
            )


class A2c(Learned):
    """Picks paths with a policy trained by advantage actor-critic.

    Args:
        ppo: The agent and its training, as for `Ppo`.
        checkpoint: A `policy.ckpt` from `qnexp train scheduler=a2c`, to use instead.

    >>> A2c(ppo=PpoSettings(seed=1)).ppo.seed
    1
    """

    _kind = SETTINGS_OF["a2c"]


class Dqn(DqnKeys, Learned):
    """Picks the path of the highest value, as learned by double DQN.

    Args:
        ppo: The agent and its training, as for `Ppo`.
        checkpoint: A `policy.ckpt` from `qnexp train scheduler=dqn`, to use instead.
        replay_picks: The replay buffer keeps this many of the latest picks.
        target_updates: The target network is renewed after this many updates.
        final_epsilon: The share of random picks falls from 1 to this, over the first fifth of
            the training.

    >>> Dqn(replay_picks=4096).final_epsilon
    0.05
    """

    _kind = SETTINGS_OF["dqn"]
