"""The learned scheduler. It imports torch only once it needs a policy."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import Field, InstanceOf

from qnexp.learning.settings import PpoSettings, require_extra
from qnexp.settings import InputFile, Settings
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Allocation, Outcome, Slot

if TYPE_CHECKING:
    from qnexp.learning.checkpoint import Checkpoint
    from qnexp.learning.players import Player

log = logging.getLogger(__name__)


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
        if self.checkpoint and self.ppo not in (PpoSettings(), _load(self.checkpoint).settings):
            log.warning("the ppo settings have no effect: the checkpoint brings its own")

    def describe(self) -> dict[str, Any]:
        values = super().describe()
        del values["ppo" if self.checkpoint else "checkpoint"]
        return values

    def _check_scenario(self, scenario: Scenario) -> None:
        if self.checkpoint:
            _load(self.checkpoint).check_suits(scenario.network)

    def start(self, scenario: Scenario) -> None:
        from qnexp.learning.cache import trained
        from qnexp.learning.players import OnlinePlayer, Player

        policy = _load(self.checkpoint) if self.checkpoint else trained(scenario, self.ppo)
        policy.check_suits(scenario.network)
        self._player = (OnlinePlayer if self.online else Player)(scenario, policy)

    def schedule(self, slot: Slot) -> Allocation:
        return self._player.schedule(slot)

    def observe(self, outcome: Outcome) -> None:
        self._player.observe(outcome)


def _load(file: Path) -> "Checkpoint":
    from qnexp.learning.checkpoint import Checkpoint

    return Checkpoint.load(file)
