"""The two agents: what each sees of a path, and what it earns."""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import pairwise
from math import prod
from typing import Any

import numpy as np

from qnexp.errors import InputError
from qnexp.learning import features
from qnexp.learning.features import FIXED_VALUES, Matrix, columns_of, gains_by_width
from qnexp.learning.own_code import OwnCode
from qnexp.learning.picking import Agent, Layout, Scorer
from qnexp.learning.scenarios import Episodes, groups_of
from qnexp.learning.settings import PpoSettings
from qnexp.routing.path import Path, Request
from qnexp.schedulers.candidates import bounds
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Outcome, Slot

COST, SOURCE, DESTINATION, FIRST_NODE = range(4)
"""The paper's columns. From FIRST_NODE on there is one for each node: 1 if the path visits it."""
_MOST_COST = 100.0
"""A path this costly never succeeds; anything more would only swamp the network's weights."""
_PROSPECT_SCALE = 10
"""Picks differ by hundredths of a success, as little as the critic's jitter."""
_NEGLIGIBLE = 1e-4
"""A request that is less likely than this to fail is offered no detour."""


class PaperAgent(Agent):
    """The paper's state and reward. It goes on picking while any path fits."""

    def pick_best(self, score: Scorer) -> None:
        """A pick changes no other row, and so no other score: one ranking serves the slot."""
        if self.choices and self.settings.model is None:  # A model may weigh rows together.
            for place in np.argsort(-score(self.matrix()), kind="stable").tolist():
                while self._take(self.choices[place]) and self._widens:
                    pass
            self._offer([])
        super().pick_best(score)

    def prospect(self) -> float:
        """The expected reward if the slot went on with the first candidates, then the second."""
        free, widths, last = self.slot.residual(), Counter[int](), self._gains.shape[1] - 1
        plan: dict[Request, list[tuple[float, Path]]] = {}
        for row in (*self._picks, *sorted(self.choices, key=self._ranks.__getitem__)):
            request, path = self.rows[row]
            if free.take(path):
                gain = self._gains.item(row, min(widths[row], last))
                plan.setdefault(request, []).append((gain, path))
                widths[row] += 1
        successes, useful_links, links_used = 0.0, 0.0, 0
        has_laws = not (self._widens or self.slot.stores_pairs)
        for request, picks in plan.items():
            (gains, paths), wanted = zip(*picks, strict=True), self.slot.needs(request).pairs
            share = chance = float(1 - prod(1 - gain for gain in gains))
            if wanted > 1:
                share = sum(gains) if self._flows else min(1, sum(gains) / wanted)
            successes += self.value_of(request) * share
            useful_links += _links_of_first(paths) if has_laws else chance * paths[0].hops
            links_used += sum(path.hops for path in paths)
        if self._flows:
            return successes / self.top_value
        reward = self._weighed(plan, successes, useful_links, links_used)
        # In units of one request, or the critic's own jitter would be as large as the changes.
        return self._most_arrivals * reward / self.top_value

    def _describe(self, numbers: list[int]) -> None:
        super()._describe(numbers)
        self._ranks = [rank for _, paths in self._offers for rank in range(len(paths))]
        cells: Any = self._fixed.data  # A memoryview sets single entries fastest.
        for row, (request, path) in enumerate(self.rows):
            cells[row, COST] = min(path.cost, _MOST_COST)
            cells[row, SOURCE], cells[row, DESTINATION] = request.source, request.destination
            for node in path.nodes:
                cells[row, FIRST_NODE + node] = 1

    def _built_in_reward(self, outcome: Outcome) -> float:
        delivered = self._value_delivered(outcome)
        if self._flows:
            return delivered
        useful_links = sum(path.hops for path in outcome.winners.values())
        return self._weighed(dict(outcome.served), delivered, useful_links, outcome.links_used)

    def _weighed(
        self, tried: Iterable[Request], successes: float, useful_links: float, links_used: int
    ) -> float:
        """R = α·l_s/l_u + β·N_s/min(N_r, N_m) − γ·N_f, where a request counts by its value."""
        if not links_used:
            return 0.0
        settings, queued = self.settings, len(self.slot.queue)
        return (
            settings.efficiency_weight * useful_links / links_used
            + settings.success_weight * successes / min(queued, self._most_arrivals)
            - settings.failure_weight * (sum(map(self.value_of, tried)) - successes)
        )


@lru_cache(2**12)
def _links_of_first(paths: Sequence[Path]) -> float:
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


class GraphAgent(Agent):
    """Once none of a request's paths fits, its first row becomes the cheapest detour that does.

    The last row stops. It is offered once no request without a path has one that fits. An agent
    that values later slots may stop at any time, and so let requests wait.
    """

    def __init__(self, scenario: Scenario, settings: PpoSettings, layout: Layout) -> None:
        super().__init__(scenario, settings, layout)
        if "stock" in layout.groups and "stock" not in self._groups:
            raise InputError(
                "the policy was trained under pairs=stored, and reads the stock of pairs, which "
                "this run lacks; set pairs=stored, or train a policy without it"
            )
        self._looks_ahead = settings.slot_discount is not None
        self._column = {name: place for place, name in enumerate(columns_of(layout.groups))}

    def begin(self, slot: Slot) -> None:
        """Worths are relative to the matrix's highest, so they are 1 where none is stated."""
        super().begin(slot)
        if not self.rows:
            return
        requests, sizes = zip(*((each, len(paths)) for each, paths in self._offers), strict=True)
        pairs = np.array([1 if self._flows else slot.needs(each).pairs for each in requests])
        worths = np.array(list(map(self.value_of, requests))) / pairs
        self._top_worth, self._worth = float(worths.max()) or 1.0, 0.0
        self._price = self.settings.link_price / (self._top_worth * self._top_yield)
        wanted = np.minimum(pairs, self.settings.candidates)
        numbers = np.arange(len(requests))
        missing = np.zeros((len(requests), wanted.max()))
        missing[numbers, wanted - 1] = worths / self._top_worth
        first_row, width = bounds(np.array(sizes)), np.zeros(len(self.rows), np.int64)
        self._tally = numbers.repeat(sizes), first_row, self._gains, width, missing, self._flows
        self._candidates = features.candidates_of(self.rows, *self._tally)
        self._offer(self._open)

    def matrix(self) -> Matrix:
        matrix, column = super().matrix(), self._column.get
        if self._open:
            state = matrix, self._candidates, np.array(self._open), self._free.counts()
            features.fill_features(*state)
            if first := column("log_least_stock"):
                features.fill_stock(*state, first, self.slot.network.channels)
            if first := column("log_width"):
                last = column("own_share_left", first + 2)  # Older policies lack `crowding`.
                features.fill_widths(*state, first, last)
            if first := column("log_lanes_to_keep"):
                lanes = matrix[: len(self._open), first]
                lanes[:] = np.log1p(np.maximum(lanes - self._candidates.width[self._open], 0))
        return matrix

    def prospect(self) -> float:
        """The expected value less the links' price, if the rest went by gain per link."""
        rows, choices = self._candidates, np.array(self._open, np.int64)
        trial = rows._replace(width=rows.width.copy(), missing=rows.missing.copy())
        to_come = features.pick_greedily(trial, choices, self._free.counts(), self._price)
        scale = 1 if self._looks_ahead or self._flows else _PROSPECT_SCALE
        return scale * (self._worth + to_come) * (self._top_worth / self.top_value)

    def _built_in_reward(self, outcome: Outcome) -> float:
        """The value delivered, less the price of the links.

        Where no pick can change what later slots offer, each request in the matrix costs 1.
        """
        cost = 0 if self._groups or self._looks_ahead else len(self._offers)
        return self._value_delivered(outcome) - cost - self.settings.link_price * outcome.links_used

    def _describe(self, numbers: list[int]) -> None:
        super()._describe(numbers)
        for name in FIXED_VALUES.keys() & self._column:
            values = [FIXED_VALUES[name](self.slot, *self.rows[row]) for row in numbers]
            self._fixed[numbers, self._column[name] : self._column[name] + len(values[0])] = values

    def _take(self, row: int) -> bool:
        gain = features.add_path(self._candidates, row)
        self._worth += gain - self._price * self.rows[row][1].hops
        return super()._take(row)

    def _offer(self, fitting: list[int]) -> None:
        rows, detours = self._candidates, {}
        needs_detour = self.layout.detours & (rows.missing.sum(axis=1) > _NEGLIGIBLE)
        needs_detour[rows.request.take(fitting)] = False
        for row in rows.request.searchsorted(needs_detour.nonzero()[0]).tolist():
            if path := self._free.cheapest_path(request := self.rows[row][0]):
                self.rows[row] = detours[row] = request, path
        if new := list(detours):
            gains = gains_by_width(self.slot, list(detours.values()), self._wants_key)
            self._gains[new], rows.width[new] = gains / self._top_yield, 0
            self._describe(new)
            self._candidates = features.candidates_of(self.rows, *self._tally)
        self.choices = self._open = sorted(fitting + new)
        is_served = (self.rows[row][0] in self._picked for row in reversed(self._open))
        if self._open and (self._looks_ahead or all(is_served)):
            self.choices = [*self._open, self.shape[0] - 1]


def agent_for(scenario: Scenario, settings: PpoSettings, layout: Layout | None = None) -> Agent:
    """A trained policy brings its `layout`, whatever more this scenario could show."""
    if not layout:
        own = 0 if settings.features is None else _count_features(scenario, settings)
        if settings.agent == "paper":
            layout = Layout(FIRST_NODE + len(scenario.network.nodes) + own, own)
        else:
            groups = groups_of(scenario)
            layout = Layout(len(columns_of(groups)) + own, own, groups, detours=True)
    return (PaperAgent if settings.agent == "paper" else GraphAgent)(scenario, settings, layout)


def _count_features(scenario: Scenario, settings: PpoSettings) -> int:
    """Ask for those of the first path that the scenario offers."""
    own, slots = OwnCode("features", settings.features), min(max(scenario.slots, 1000), 100_000)
    agent = agent_for(scenario, settings.model_copy(update={"features": None}))
    simulation = Episodes(scenario).start(scenario.seed, slots)
    for _ in range(slots):
        agent.begin(slot := simulation.open_slot())
        if agent.rows:
            return len(own.numbers(slot, *agent.rows[0]))
        own.observe(slot, simulation.close_slot({}))
    raise InputError(f"features: cannot be counted, since {slots:,} slots offered no path")
