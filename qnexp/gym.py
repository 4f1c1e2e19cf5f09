"""Importing this registers the Gymnasium environment `qnexp/Scheduling-v0`.

>>> import gymnasium
>>> gymnasium.make("qnexp.gym:qnexp/Scheduling-v0").action_space
Discrete(32)
"""

from typing import Any

import gymnasium

from qnexp.errors import InputError
from qnexp.files.messages import held_back
from qnexp.learning.environment import SchedulingEnv, check_once
from qnexp.learning.settings import PpoSettings
from qnexp.network.generators import paper_network
from qnexp.network.topology import as_network
from qnexp.simulation.scenario import Scenario


class _CannotRenderError(InputError, TypeError):
    """Stable-Baselines3 asks for pictures, and does without them only after a `TypeError`."""


def _make(
    network: Any = None,
    ppo: PpoSettings | None = None,
    render_mode: str | None = None,
    **scenario: Any,
) -> SchedulingEnv:
    """`ppo` chooses the observation and the reward. The rest are the arguments of `simulate`."""
    if render_mode is not None:
        raise _CannotRenderError(f"render_mode={render_mode}: this environment draws nothing")
    if "seed" in scenario:
        raise InputError("seed: give it to the environment's reset(seed=...)")
    if not isinstance(ppo, PpoSettings | None):
        raise InputError(f"ppo={ppo!r}: must be a PpoSettings, such as PpoSettings.preset('graph')")
    network = paper_network("ws20") if network is None else as_network(network)
    given = {key: value for key, value in scenario.items() if value is not None}
    whole = Scenario(network=network, **given)
    check_once(whole)
    with held_back():
        return SchedulingEnv(whole, ppo or PpoSettings())


gymnasium.register("qnexp/Scheduling-v0", entry_point="qnexp.gym:_make")
