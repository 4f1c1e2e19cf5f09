"""Importing this registers the Gymnasium environment `qnexp/Scheduling-v0`.

>>> import gymnasium
>>> gymnasium.make("qnexp.gym:qnexp/Scheduling-v0").action_space
Discrete(32)
"""

from typing import Any

import gymnasium

from qnexp.errors import InputError
from qnexp.learning.environment import SchedulingEnv
from qnexp.learning.scenarios import Episodes, check_family
from qnexp.learning.settings import PpoSettings
from qnexp.messages import held_back, warn
from qnexp.network.generators import paper_network
from qnexp.runs.defaults import scenario_of
from qnexp.simulation.loop import Simulation


def _make(
    network: Any = None,
    ppo: PpoSettings | None = None,
    render_mode: str | None = None,
    *,
    reward: Any = None,
    features: Any = None,
    shaping: bool | None = None,
    **scenario: Any,
) -> SchedulingEnv:
    """The environment's entry point.

    Args:
        network: A network, a topology or a networkx graph. The default is `ws20`.
        ppo: Chooses the agent, and so the built-in observation and reward. Its `reward` and
            `features` count too, and with its `networks` each `reset` draws another network.
        render_mode: Must be None.
        reward: `reward(slot, outcome)` returns a slot's reward, in place of the built-in one.
        features: `features(slot, request, path)` returns numbers to append to that path's row.
        shaping: Reward each pick with its own effect on the slot's expected reward, as the
            built-in learners do. Without it, a slot's reward comes with its last pick.
        scenario: The other arguments of `simulate`, except `seed`.
    """
    if render_mode is not None:  # Stable-Baselines3 does without pictures only after a TypeError.
        raise TypeError(f"render_mode={render_mode}: this environment draws nothing")
    if "seed" in scenario:
        raise InputError("seed: give it to the environment's reset(seed=...)")
    if not isinstance(ppo, PpoSettings | None):
        raise InputError(f"ppo={ppo!r}: must be a PpoSettings, such as PpoSettings.preset('graph')")
    settings = (ppo or PpoSettings()).with_code(reward=reward, features=features)
    if shaping and settings.reward is not None:
        raise InputError("shaping=True: shaping follows the built-in reward, so not your own")
    if shaping is None and settings.shapes and "shaping" in settings.model_fields_set:
        warn("ppo.shaping is for the built-in learners; make the environment with shaping=True")
    settings = settings.with_typed(shaping=shaping or False)
    whole = scenario_of(paper_network("ws20") if network is None else network, **scenario)
    if settings.networks:
        check_family(whole.network, settings.networks)
    Simulation(whole)  # It refuses parts that do not suit each other.
    for warning in whole.arrivals.warnings(whole.network, whole.slots):
        warn(warning)
    with held_back():
        return SchedulingEnv(Episodes(whole, settings.networks), settings, whole.slots)


gymnasium.register("qnexp/Scheduling-v0", entry_point="qnexp.gym:_make")
