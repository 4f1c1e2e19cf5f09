"""The learned scheduler. It imports torch only once it needs a policy."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import Field, InstanceOf, field_validator

from qnexp.learning.settings import PpoSettings, require_extra
from qnexp.schedulers.protocol import Allocation, Slot
from qnexp.settings import InputFile, Settings
from qnexp.simulation.loop import Outcome
from qnexp.simulation.scenario import Scenario

if TYPE_CHECKING:
    from qnexp.learning.players import Player


class Ppo(Settings):
    """Picks candidate paths one at a time, with a policy trained by PPO.

    Without a `checkpoint`, the first run trains a policy as `ppo` says, and caches it.
    """

    ppo: InstanceOf[PpoSettings] = Field(default_factory=PpoSettings)
    checkpoint: InputFile | None = None
    """A `policy.ckpt` from `python -m qnexp.train`. It brings its own `ppo` settings."""
    online: bool = False
    """Go on learning during the run. The stored policy stays as it is."""

    _player: "Player"

    def __init__(self, **values: Any) -> None:
        require_extra()
        super().__init__(**values)

    @field_validator("checkpoint")
    @classmethod
    def _check_readable(cls, file: Path | None) -> Path | None:
        if file:
            from qnexp.learning.checkpoint import Checkpoint

            Checkpoint.load(file)
        return file

    def describe(self) -> dict[str, Any]:
        policy = (
            {"checkpoint": self.checkpoint} if self.checkpoint else {"ppo": self.ppo.describe()}
        )
        return {**policy, "online": self.online}

    def start(self, scenario: Scenario) -> None:
        from qnexp.learning.cache import trained
        from qnexp.learning.checkpoint import Checkpoint
        from qnexp.learning.players import OnlinePlayer, Player

        policy = (
            Checkpoint.load(self.checkpoint) if self.checkpoint else trained(scenario, self.ppo)
        )
        policy.check_suits(scenario.network)
        self._player = (OnlinePlayer if self.online else Player)(scenario, policy)

    def schedule(self, slot: Slot) -> Allocation:
        return self._player.schedule(slot)

    def observe(self, outcome: Outcome) -> None:
        self._player.observe(outcome)
