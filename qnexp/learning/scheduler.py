"""The learned schedulers. They import torch only once they need a policy."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from pydantic import Field, InstanceOf, PrivateAttr

from qnexp.errors import InputError
from qnexp.learning.settings import (
    PRESETS,
    A2cSettings,
    DqnKeys,
    DqnSettings,
    PpoSettings,
    require_extra,
)
from qnexp.settings import InputFile, SettingError, Settings
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Allocation, Outcome, Slot

if TYPE_CHECKING:
    from qnexp.learning.policy import Player
    from qnexp.learning.storage import Checkpoint

log = logging.getLogger(__name__)


class Learned(Settings):
    """Picks candidate paths one at a time, with a trained policy.

    Without a `checkpoint`, the first run trains a policy as `ppo` says, and caches it.
    """

    ppo: InstanceOf[PpoSettings] = Field(default_factory=PpoSettings)
    checkpoint: InputFile | None = None
    """A `policy.ckpt` from `qnexp train`. It brings its own `ppo` settings."""

    _kind: ClassVar[type[PpoSettings]]
    _player: "Player" = PrivateAttr()

    def __init__(self, **values: Any) -> None:
        require_extra()
        super().__init__(**values)
        if self.checkpoint:
            stored = self._load(self.checkpoint).settings
            if self._training().describe() not in (self._kind().describe(), stored.describe()):
                log.warning("the training settings have no effect: the checkpoint brings its own")
        else:
            presets = [PpoSettings.preset(name) for name in PRESETS]
            for key in self._kind._unused:
                if getattr(self.ppo, key) not in [getattr(each, key) for each in presets]:
                    log.warning("ppo.%s has no effect on scheduler=%s", key, self._kind._learner)

    def describe(self) -> dict[str, Any]:
        values = super().describe()
        if self.checkpoint:
            return {key: values[key] for key in values if key not in ("ppo", *self._own_keys())}
        del values["checkpoint"]
        for key in self._kind._unused:
            del values["ppo"][key]
        return values

    def start(self, scenario: Scenario) -> None:
        from qnexp.learning.storage import trained

        file = self.checkpoint
        stored = self._load(file) if file else trained(scenario, self._training())
        stored.check_suits(scenario)
        self._player = self._player_kind()(scenario, stored.policy)

    def schedule(self, slot: Slot) -> Allocation:
        return self._player.schedule(slot)

    def observe(self, outcome: Outcome) -> None:
        self._player.observe(outcome)

    def _check_scenario(self, scenario: Scenario) -> None:
        if self.checkpoint:
            self._load(self.checkpoint).check_suits(scenario)

    def _own_keys(self) -> set[str]:
        """The scheduler's keys that bear on its training."""
        return self._kind.model_fields.keys() - PpoSettings.model_fields.keys()

    def _training(self) -> PpoSettings:
        """The `ppo` settings, together with the learner and its own keys."""
        return self._kind(**dict(self.ppo), **{key: getattr(self, key) for key in self._own_keys()})

    def _player_kind(self) -> "type[Player]":
        from qnexp.learning.policy import Player

        return Player

    def _load(self, file: Path) -> "Checkpoint":
        from qnexp.learning.storage import Checkpoint

        checkpoint = Checkpoint.load(file)
        theirs, ours = checkpoint.settings._learner, self._kind._learner
        if theirs != ours:
            raise SettingError(
                f"checkpoint={file}: was trained by {theirs.upper()}, not by {ours.upper()}; "
                f"run it with scheduler={theirs}"
            )
        return checkpoint


class Ppo(Learned):
    """Picks paths with a policy trained by proximal policy optimization."""

    online: bool = False
    """Go on learning during the run. The stored policy stays as it is."""

    _kind = PpoSettings

    def _check_scenario(self, scenario: Scenario) -> None:
        super()._check_scenario(scenario)
        if self.online:
            settings = self._load(self.checkpoint).settings if self.checkpoint else self.ppo
            if settings.slot_discount is not None:
                raise InputError(
                    "scheduler.online=true: learning during a run cannot credit later slots, as "
                    "this policy's ppo.slot_discount asks; set scheduler.online=false"
                )

    def _player_kind(self) -> "type[Player]":
        if not self.online:
            return super()._player_kind()
        from qnexp.learning.ppo import OnlinePlayer

        return OnlinePlayer


class A2c(Learned):
    """Picks paths with a policy trained by advantage actor-critic."""

    _kind = A2cSettings


class Dqn(DqnKeys, Learned):
    """Picks the path of the highest value, as learned by double DQN."""

    _kind = DqnSettings
