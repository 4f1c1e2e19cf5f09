"""CPU time of the Gymnasium environment's first steps, on SURFnet with repeaters and on ws20.

Each turn starts with empty caches, so the time to find paths and to sample their chances counts.
The picks are random, among the rows on offer.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import gymnasium
import numpy as np

import qnexp
from benchmarks.report import Row, in_turns
from qnexp.physics.circuit import estimated_law, estimated_rate

STEPS = 500


def measure() -> Iterator[Row]:
    surfnet, ws20 = qnexp.TopoHub(name="topozoo/Surfnet").build(), qnexp.paper_network("ws20")
    for agent, preset in (("the paper's agent", "quick"), ("the graph agent", "graph")):
        settings = qnexp.PpoSettings.preset(preset)
        repeaters = partial(play, network=surfnet, physics=qnexp.RepeaterPhysics(), ppo=settings)
        plain = partial(play, network=ws20, ppo=settings)
        for side in (repeaters, plain):
            side(steps=20)  # Loads the kernels.
        repeaters_s, plain_s, ratio = in_turns(repeaters, plain, turns=3)
        yield Row(
            f"A step of the Gymnasium environment on SURFnet with repeaters, {agent}",
            f"{1000 * repeaters_s / STEPS:.2f} ms",
            f"on `ws20`: {1000 * plain_s / STEPS:.2f} ms",
            ratio,
            at_most=5,
        )


def play(steps: int = STEPS, **options: Any) -> None:
    for cache in (estimated_law, estimated_rate):  # They outlive an environment.
        cache.cache_clear()
    environment: Any = gymnasium.make("qnexp.gym:qnexp/Scheduling-v0", **options).unwrapped
    environment.reset(seed=0)
    rng = np.random.default_rng(0)
    for _ in range(steps):
        environment.step(rng.choice(environment.action_masks().nonzero()[0]))
