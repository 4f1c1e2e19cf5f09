"""The two agents: what each sees of a slot, and what it earns."""

from collections import Counter
from functools import lru_cache
from itertools import pairwise
from math import prod
from typing import Any

import numpy as np

from qnexp.errors import InputError
from qnexp.learning.columns import FurtherColumns, columns_of, groups_of
from qnexp.learning.features import add_path, candidates_of, features_of, greedy_worth
from qnexp.learning.gains import gains_by_width
from qnexp.learning.own_code import OwnFeatures, name_of
from qnexp.learning.picking import Layout, Matrix, Picking, Scorer
from qnexp.learning.settings import PpoSettings
from qnexp.messages import held_back
from qnexp.network.network import Integers
from qnexp.routing.path import Path, Request
from qnexp.schedulers.candidates import bounds
from qnexp.simulation.loop import Simulation
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Outcome, Slot

COST, SOURCE, DESTINATION, FIRST_NODE = range(4)
"""The columns. From FIRST_NODE on there is one for each node: 1 if the path visits it."""

MOST_COST = 100.0
"""A path this costly never succeeds; anything more would only swamp the network's weights."""


class PaperPicking(Picking):
    """The paper's state and reward. It goes on picking while any path fits."""

    def begin(self, slot: Slot) -> None:
        super().begin(slot)
        self._ranks = [rank for _, paths in self._offers for rank in range(len(paths))]
        self._matrix = np.zeros((len(self.rows), self._columns), np.float32)
        cells: Any = self._matrix.data  # A memoryview sets single entries fastest.
        for row, (request, path) in enumerate(self.rows):
            cells[row, COST] = min(path.cost, MOST_COST)
            cells[row, SOURCE], cells[row, DESTINATION] = request.source, request.destination
            for node in path.nodes:
                cells[row, FIRST_NODE + node] = 1

    def _built_in_features(self) -> Matrix:
        return self._matrix.take(self.choices, 0)

    def pick_best(self, score: Scorer) -> None:
        """A pick changes no other row, and so no other score: one ranking serves the slot."""
        if self.settings.model is not None:  # It may weigh the rows against each other.
            super().pick_best(score)
        elif self.choices:
            for place in np.argsort(-score(self.features()), kind="stable").tolist():
                while self._take(self.choices[place]) and self._widens:
                    pass
            self.choices = []

    def _built_in_reward(self, outcome: Outcome) -> float:
        if self._flows:
            return self._value_delivered(outcome)
        served, winners, links_used = outcome.served, outcome.winners, outcome.links_used
        useful_links = sum(path.hops for path in winners.values())
        tried = self.value_of(request for request, _ in served)
        return self._papers_reward(tried, self.value_of(winners), useful_links, links_used)

    def prospect(self) -> float:
        """The expected reward if the slot went on with the first candidates, then the second."""
        free, widths, last = self.slot.residual(), Counter[int](), self._gains.shape[1] - 1
        plan: dict[Request, list[tuple[float, Path]]] = {}
        for row in (*self._picked_rows, *sorted(self.choices, key=self._ranks.__getitem__)):
            request, path = self.rows[row]
            if free.take(path):
                gain = self._gains.item(row, min(widths[row], last))
                plan.setdefault(request, []).append((gain, path))
                widths[row] += 1
        successes, useful_links, links_used = 0.0, 0.0, 0
        for request, picks in plan.items():
            (gains, paths), wanted = zip(*picks, strict=True), self.slot.needs(request).pairs
            share = chance = float(1 - prod(1 - gain for gain in gains))
            if wanted > 1:
                share = sum(gains) if self._flows else min(1, sum(gains) / wanted)
            successes += self.value_of([request]) * share
            has_laws = not (self._widens or self.slot.stores_pairs)
            useful_links += _links_of_first(paths) if has_laws else chance * paths[0].hops
            links_used += sum(path.hops for path in paths)
        if self._flows:
            return successes / self.top_value
        reward = self._papers_reward(self.value_of(plan), successes, useful_links, links_used)
        # In units of one request, or the critic's own jitter would be as large as the changes.
        return self.most_arrivals * reward / self.top_value

    def _papers_reward(
        self, tried: float, successes: float, useful_links: float, links_used: int
    ) -> float:
        """R = α·l_s/l_u + β·N_s/min(N_r, N_m) − γ·N_f, where a request counts by its value."""
        if not links_used:
            return 0.0
        settings, queued = self.settings, len(self.slot.queue)
        return (
            settings.efficiency_weight * useful_links / links_used
            + settings.success_weight * successes / min(queued, self.most_arrivals)
            - settings.failure_weight * (tried - successes)
        )


@lru_cache(2**12)
def _links_of_first(paths: tuple[Path, ...]) -> float:
    """The mean number of links of the path that succeeds first, with 0 where none does."""
    events = (
        (time_us, place, after - before)
        for place, (times_us, cumulative, *_) in enumerate(path.law for path in paths)
        for time_us, (before, after) in zip(times_us, pairwise((0.0, *cumulative)), strict=True)
    )
    links, not_yet = 0.0, [1.0] * len(paths)
    for _, place, chance in sorted(events):
        links += paths[place].hops * chance * prod(not_yet[:place] + not_yet[place + 1 :])
        not_yet[place] -= chance
    return links


_PROSPECT_SCALE = 10  # Picks differ by hundredths of a success, as little as the critic's jitter.
_NEGLIGIBLE = 1e-4
"""A request that is less likely than this to fail is offered no detour."""


class GraphPicking(Picking):
    """Once none of a request's paths fits, its first row becomes the cheapest detour that does.

    The last row stops. It is offered once no request without a path has one that fits. An agent
    that values later slots may stop at any time, and so let requests wait.
    """

    extra_rows, always_widens = 1, True

    def __init__(self, scenario: Scenario, settings: PpoSettings, layout: Layout) -> None:
        super().__init__(scenario, settings, layout)
        self.groups, offered = layout.groups, groups_of(scenario)
        if "stock" in self.groups and "stock" not in offered:
            raise InputError(
                "the policy was trained under pairs=stored, and reads the stock of pairs, which "
                "this run lacks; set pairs=stored, or train a policy without it"
            )
        self._looks_ahead = settings.slot_discount is not None
        self._counts_losses = not (offered or self._looks_ahead)

    def begin(self, slot: Slot) -> None:
        super().begin(slot)
        self._links_used, self._flow_worth, self._may_stop = 0, 0.0, False
        if not self.choices:
            return
        self._first_rows = bounds(np.array([len(paths) for _, paths in self._offers]))
        self._unfinished = list(range(len(self._offers)))
        self._further = FurtherColumns(self.groups, slot, self.rows)
        self._list_candidates(np.zeros(len(self.rows), np.int64))
        self._weigh_requests()
        self._offer_to_stop()

    def pick(self, row: int) -> None:
        if row == self.shape[0] - 1:
            self.choices = []
            return
        if self._may_stop:
            self.choices.pop()
        super().pick(row)
        rows = self._candidates
        if self._flows:
            self._flow_worth += float(self._missing[rows.request[row], 0] * rows.probability[row])
        add_path(rows, row, self._missing, rows.probability, rows.width)
        self._links_used += self.rows[row][1].hops
        self._offer_detours()
        self._offer_to_stop()

    def _offer_detours(self) -> None:
        has_rows = set(self._candidates.request[self.choices].tolist())
        width, detours = self._candidates.width, []
        for number in [each for each in self._unfinished if each not in has_rows]:
            request, at_stake = self._offers[number][0], self._missing[number].sum()
            if at_stake > _NEGLIGIBLE and (path := self._free.cheapest_path(request)):
                detours.append(row := self._first_rows.item(number))
                self.rows[row], width[row] = (request, path), 0
            else:
                self._unfinished.remove(number)
        if not detours:
            return
        rows = [self.rows[row] for row in detours]
        self._gains[detours] = gains_by_width(self.slot, rows, self._wants_key) / self._top_yield
        self._further.describe(detours)
        if self._features:
            self._own_matrix[detours] = self._features.matrix(self.slot, rows)
        self.choices = sorted(self.choices + detours)
        self._list_candidates(width)

    def _list_candidates(self, width: Integers) -> None:
        paths = [path for _, path in self.rows]
        self._candidates = candidates_of(paths, self._first_rows, self._gains, width, self._flows)

    def _built_in_features(self) -> Matrix:
        if not self.choices:
            return np.zeros((0, self._columns), np.float32)
        state = self._candidates, self._paths_left(), self._missing.sum(axis=1), self._free.counts()
        common = features_of(*state, self._may_stop)
        return np.hstack([common, self._further.of(*state, len(common))]) if self.groups else common

    def _built_in_reward(self, outcome: Outcome) -> float:
        """The value delivered, less the price of the links.

        Where no pick can change what later slots offer, each request in the matrix costs 1.
        """
        cost = len(self._offers) if self._counts_losses else 0
        delivered = self._value_delivered(outcome)
        return delivered - cost - self.settings.link_price * outcome.links_used

    def prospect(self) -> float:
        """The expected value less the links' price, if the rest went by gain per link."""
        price = self.settings.link_price / (self._top_worth * self._top_yield)
        free = self._free.counts()
        still_missing = self._missing @ np.arange(1, self._missing.shape[1] + 1)
        so_far = self._flow_worth if self._flows else float((self._at_stake - still_missing).sum())
        so_far -= price * self._links_used
        to_come = greedy_worth(self._candidates, self._paths_left(), self._missing, free, price)
        scale = 1 if self._looks_ahead or self._flows else _PROSPECT_SCALE
        return scale * (so_far + to_come) * (self._top_worth / self.top_value)

    def _weigh_requests(self) -> None:
        """`_missing[request, n]` is the chance that it is n + 1 pairs short, times a pair's worth.

        The worth is relative to the matrix's highest, so it is 1 where requests state no needs.
        """
        pairs = np.array([1 if self._flows else self.slot.needs(r).pairs for r, _ in self._offers])
        worths = np.array([self.value_of([request]) for request, _ in self._offers]) / pairs
        wanted = np.minimum(pairs, self.settings.candidates)
        self._top_worth = float(worths.max()) or 1.0
        self._missing = np.zeros((len(pairs), wanted.max()))
        self._missing[np.arange(len(pairs)), wanted - 1] = worths / self._top_worth
        self._at_stake = wanted * worths / self._top_worth

    def _offer_to_stop(self) -> None:
        self._may_stop = bool(self.choices) and (
            self._looks_ahead
            or all(self.rows[other][0] in self.picked for other in reversed(self.choices))
        )
        if self._may_stop:
            self.choices.append(self.shape[0] - 1)


def picking_for(scenario: Scenario, settings: PpoSettings, layout: Layout | None = None) -> Picking:
    """A trained policy brings its `layout`, whatever more this scenario could show."""
    if not layout:
        own = 0 if settings.features is None else _count_features(scenario, settings)
        if settings.agent == "paper":
            layout = Layout(FIRST_NODE + len(scenario.network.nodes) + own, own)
        else:
            layout = Layout(len(columns_of(groups := groups_of(scenario))) + own, own, groups)
    return (PaperPicking if settings.agent == "paper" else GraphPicking)(scenario, settings, layout)


def _count_features(scenario: Scenario, settings: PpoSettings) -> int:
    """Ask for those of the first path that the scenario offers."""
    slots = min(max(scenario.slots, 1000), 100_000)
    features = OwnFeatures(settings.features, 0)
    picking = picking_for(scenario, settings.model_copy(update={"features": None}))
    with held_back():
        simulation = Simulation(scenario.model_copy(update={"slots": slots}))
    for _ in range(slots):
        picking.begin(slot := simulation.open_slot())
        if picking.rows:
            return len(features.of(slot, *picking.rows[0]))
        features.observe(slot, simulation.close_slot({}))
    raise InputError(
        f"features={name_of(settings.features)}: its numbers cannot be counted, since no request "
        f"has a path in the first {slots:,} slots"
    )
