"""A trained policy at work in one run: frozen, or still learning."""

from bisect import bisect_left
from operator import attrgetter

from qnexp.learning.agents import picking_for
from qnexp.learning.checkpoint import Checkpoint
from qnexp.learning.policy import one_thread
from qnexp.learning.rollout import Pick, carry_out, estimate_advantages, sample
from qnexp.learning.update import adam, require_finite, update
from qnexp.randomness import Stream, generator
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Allocation, Outcome, Slot
from qnexp.traffic.poisson import Poisson


class Player:
    """Always picks the likeliest path."""

    def __init__(self, scenario: Scenario, checkpoint: Checkpoint) -> None:
        self._policy, self._settings = checkpoint.policy, checkpoint.settings
        self._picking = picking_for(scenario, checkpoint.settings, checkpoint.policy.columns)
        self._score = checkpoint.policy.scorer()
        self._room_grows = not (
            checkpoint.settings.max_requests or isinstance(scenario.arrivals, Poisson)
        )

    def schedule(self, slot: Slot) -> Allocation:
        if self._room_grows:  # A trace has no usual most arrivals, so take the most so far.
            waited = bisect_left(slot.queue, slot.index, key=attrgetter("arrival_slot"))
            room = 2 * (len(slot.queue) - waited)
            self._picking.max_requests = max(self._picking.max_requests, room)
        self._picking.begin(slot)
        with one_thread():
            self._finish_picking()
        return self._picking.allocation

    def observe(self, outcome: Outcome) -> None:
        """A frozen policy learns nothing."""

    def _finish_picking(self) -> None:
        self._picking.pick_best(self._score)


class OnlinePlayer(Player):
    """Samples its picks as in training, and updates the policy after each rollout's worth."""

    def __init__(self, scenario: Scenario, checkpoint: Checkpoint) -> None:
        super().__init__(scenario, checkpoint)
        self._rng = generator(scenario.seed, Stream.POLICY)
        self._optimizer = adam(self._policy, self._settings)
        self._picks: list[Pick] = []

    def observe(self, outcome: Outcome) -> None:
        if outcome.served and not self._settings.shaping:
            self._picks[-1].credit = self._picking.reward(outcome) / self._picking.top_value

    def _finish_picking(self) -> None:
        picking = self._picking
        if picking.choices and len(self._picks) >= self._settings.rollout_picks:
            self._learn()
        while picking.choices:
            self._picks.append(pick := self._sample())
            carry_out(pick, picking)

    def _learn(self) -> None:
        estimate_advantages(self._picks, self._sample().value, self._settings)
        logged = update(self._policy, self._optimizer, self._picks, self._settings, self._rng)
        require_finite(logged, self._settings)
        self._picks = []

    def _sample(self) -> Pick:
        return sample(self._policy, [self._picking.features()], self._rng)[0]
