"""The policy beside a heuristic, on seeds and networks that neither training nor any run has."""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from itertools import accumulate, takewhile
from typing import Any

import numpy as np
from scipy.special import stdtrit

from qnexp.learning.own_code import name_of
from qnexp.learning.policy import Player, Policy
from qnexp.learning.scenarios import FIRST_HELD_OUT_SEED, Episodes
from qnexp.simulation.slot import Outcome

_RUNS, _LONGEST_RUN, _LAST_TIMES_LONGER = 8, 500, 8
_SCORES = {"reward": "reward", "pairs_per_slot": "pairs"}


class HeldOut:
    """Both play the same runs, so their scores are paired by seed."""

    def __init__(self, episodes: Episodes) -> None:
        self._episodes, self._slots = episodes, 0
        self._heuristic: dict[int, Any] = {}

    def figures(self, policy: Policy, is_last: bool) -> dict[str, float]:
        """Both means, and the policy's lead with half the width of its 95% interval."""
        if (slots := policy.settings.evaluation_slots) == 0:
            return {}
        policy, figures = deepcopy(policy).cpu(), {}
        if slots is None:
            self._slots = self._slots or self._affordable_slots(policy)
            slots = self._slots * (_LAST_TIMES_LONGER if is_last else 1)
        if slots not in self._heuristic:
            self._heuristic[slots] = self._scores(policy, slots, policy.settings.heuristic)
        both = self._scores(policy, slots), self._heuristic[slots]
        for name, ours, theirs in zip(_SCORES, *both, strict=True):
            margin = stdtrit(_RUNS - 1, 0.975) * (ours - theirs).std(ddof=1) / _RUNS**0.5
            figures |= {f"held_out_{name}": ours.mean(), f"heuristic_{name}": theirs.mean()}
            figures |= {f"lead_{name}": (ours - theirs).mean(), f"lead_{name}_ci95": margin}
        return {name: float(value) for name, value in figures.items()}

    def _affordable_slots(self, policy: Policy) -> int:
        """Those in which the heuristic's runs together pick as many paths as an epoch does."""
        run = self._play(0, policy, _LONGEST_RUN, policy.settings.heuristic)
        picks = accumulate(sum(len(paths) for _, paths in outcome.served) for _, outcome in run)
        budget = policy.settings.rollout_picks // _RUNS
        return 1 + sum(1 for _ in takewhile(lambda so_far: so_far < budget, picks))

    def _scores(self, policy: Policy, slots: int, heuristic: Any = None) -> Any:
        """For each of the `_SCORES`, each run's mean over its slots."""
        runs = (self._play(number, policy, slots, heuristic) for number in range(_RUNS))
        by_slot = [[(reward, sum(each.pairs.values())) for reward, each in run] for run in runs]
        return np.array(by_slot, float).mean(axis=1).T

    def _play(
        self, number: int, policy: Policy, slots: int, heuristic: Any
    ) -> Iterator[tuple[float, Outcome]]:
        """Each slot's reward and outcome. The heuristic earns the same reward as the policy."""
        seed = FIRST_HELD_OUT_SEED + number
        simulation = self._episodes.start(seed, seed, slots)
        player = Player(simulation.scenario, policy)
        player.agent.restart(simulation.scenario, heuristic)
        for _ in range(slots):
            outcome = simulation.close_slot(player.schedule(simulation.open_slot()))
            yield player.agent.reward(outcome) if player.agent.rows else 0.0, outcome
            player.observe(outcome)


def verdict(figures: Mapping[str, float], heuristic: object) -> Iterator[str]:
    """A line for each score of an epoch that was evaluated."""
    for name, unit in _SCORES.items() if "lead_reward" in figures else ():
        lead, margin = figures[f"lead_{name}"], figures[f"lead_{name}_ci95"]
        word = "a tie" if abs(lead) <= margin else "ahead" if lead > 0 else "behind"
        ours, theirs = figures[f"held_out_{name}"], figures[f"heuristic_{name}"]
        yield (
            f"Held-out {unit} per slot: {ours:.4g}, and {theirs:.4g} for {name_of(heuristic)} "
            f"({word}: {lead:+.2g} ± {margin:.2g})"
        )
