"""The policy beside a heuristic, on seeds and networks that neither training nor any run has."""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from itertools import accumulate, takewhile

import numpy as np
from scipy.special import stdtrit

from qnexp.learning.own_code import Teacher, name_of
from qnexp.learning.policy import Player, Policy
from qnexp.learning.scenarios import FIRST_HELD_OUT_SEED, Episodes
from qnexp.network.network import Floats
from qnexp.simulation.slot import Outcome

RUNS = 8
_LONGEST_RUN, _LAST_TIMES_LONGER = 500, 8
_SCORES = {"reward": "reward", "pairs_per_slot": "pairs"}


class HeldOut:
    """Both play the same runs, so their scores are paired by seed."""

    def __init__(self, episodes: Episodes) -> None:
        self._episodes, self._slots = episodes, 0
        self._heuristic: dict[int, Floats] = {}

    def figures(self, policy: Policy, is_last: bool) -> dict[str, float]:
        """Both means, and the policy's lead with half the width of its 95% interval."""
        if (slots := policy.settings.evaluation_slots) == 0:
            return {}
        policy = deepcopy(policy).cpu()
        if slots is None:
            self._slots = self._slots or self._affordable_slots(policy)
            slots = self._slots * (_LAST_TIMES_LONGER if is_last else 1)
        if slots not in self._heuristic:
            self._heuristic[slots] = self._scores(policy, slots, heuristic=True)
        scores = zip(
            _SCORES, self._scores(policy, slots, False), self._heuristic[slots], strict=True
        )
        figures: dict[str, float] = {}
        for name, ours, theirs in scores:
            lead = ours - theirs
            figures |= {f"held_out_{name}": ours.mean(), f"heuristic_{name}": theirs.mean()}
            figures[f"lead_{name}"] = lead.mean()
            figures[f"lead_{name}_ci95"] = stdtrit(RUNS - 1, 0.975) * lead.std(ddof=1) / RUNS**0.5
        return {name: float(value) for name, value in figures.items()}

    def _affordable_slots(self, policy: Policy) -> int:
        """Those in which the heuristic's runs together pick as many paths as an epoch does."""
        outcomes = (outcome for _, outcome in self._play(0, policy, _LONGEST_RUN, heuristic=True))
        picks = accumulate(sum(len(paths) for _, paths in each.served) for each in outcomes)
        budget = policy.settings.rollout_picks // RUNS
        return 1 + sum(1 for _ in takewhile(lambda so_far: so_far < budget, picks))

    def _scores(self, policy: Policy, slots: int, heuristic: bool) -> Floats:
        """For each of the `_SCORES`, each run's mean over its slots."""
        runs = (self._play(number, policy, slots, heuristic) for number in range(RUNS))
        by_slot = [[(reward, sum(each.pairs.values())) for reward, each in run] for run in runs]
        return np.array(by_slot, float).mean(axis=1).T  # type: ignore[no-any-return]

    def _play(
        self, number: int, policy: Policy, slots: int, heuristic: bool
    ) -> Iterator[tuple[float, Outcome]]:
        """Each slot's reward and outcome. The heuristic earns the same reward as the policy."""
        seed = FIRST_HELD_OUT_SEED + number
        simulation = self._episodes.start(seed, seed, slots)
        player = Player(simulation.scenario, policy)
        picking = player.picking
        if heuristic:
            picking.restart(Teacher(policy.settings.heuristic, simulation.scenario))
        for _ in range(slots):
            player.begin(simulation.open_slot())
            outcome = simulation.close_slot(picking.plan if heuristic else player.finish())
            yield picking.reward(outcome) if picking.rows else 0.0, outcome
            picking.observe(outcome)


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
