"""What the graph agent sees of a candidate. Nothing here names a node or grows with the network."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from itertools import compress
from typing import NamedTuple

import numpy as np

from qnexp.compiled import inlined, kernel
from qnexp.learning.picking import Matrix, Offer
from qnexp.learning.scenarios import widens_paths
from qnexp.network.network import Floats, Integers
from qnexp.routing.path import Path, Request
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Slot
from qnexp.traffic.needs import FLOW_PAIRS

FEATURES = (
    "is_stop",
    "best_rate_of_all",
    # The path, and its links and nodes.
    "success_probability",
    "hops",
    "cost",
    "tightest_share",
    # Its request.
    "failure",
    "gain",
    "log_gain",
    "log_rate",
    "share_of_best_rate",
    "own_regret",
    "own_last_resort",
    # The other requests that it conflicts with.
    "rivals",
    "regret",
    "log_regret",
    "lost_hope",
    "log_lost_hope",
)
"""A path's gain is the success chance that it adds; its rate is the gain per link.

Taking it blocks other paths. A request's regret is how much its best gain then falls, and its
last resort is its chance to fail even with all the paths left. Lost hope is the rise in that.
Where requests state needs, a request's failure is weighted by what a pair is worth to it.
"""

_WIDTH = len(FEATURES)

NEEDS = ("log_value", "urgency", "log_pairs", "min_fidelity", "log_waited")
"""Of a row's request. Urgency is 1 over the slots that it has left, and 0 without a deadline."""

STOCK = ("fidelity", "log_age", "log_backlog", "log_least_stock", "path_fill", "network_fill")
"""A path's fidelity and its pairs' mean age at the start of the slot; the requests queued between
its ends; the pairs left on its barest link; and how full its links are, and all links."""


WIDTHS = ("log_width", "log_room", "log_widest_rate")
"""How often a path has been picked, how many more times it fits, and the gain per link if it
were picked that many more times."""


GROUPS = {"needs": NEEDS, "stock": STOCK, "widths": WIDTHS}
"""The further columns that some scenarios have, in the order of the observation."""


def groups_of(scenario: Scenario) -> tuple[str, ...]:
    has = scenario.states_needs, scenario.pairs.keeps_pairs, widens_paths(scenario)
    return tuple(compress(GROUPS, has))


def columns_of(groups: Sequence[str]) -> tuple[str, ...]:
    return FEATURES + tuple(name for group in groups for name in GROUPS[group])


class Candidates(NamedTuple):
    """One row for each path. A request's rows are adjacent."""

    request: Integers
    first_row: Integers
    """For each request, and one past the last."""
    probability: Floats
    """The chance that picking it now adds a pair. For a flow, the pairs that it adds."""
    hops: Integers
    cost: Floats
    first_claim: Integers
    """For each row, and one past the last."""
    claims: Integers
    """Rows of (resource, amount). Resources are numbered as `Residual` counts them."""
    claimant: Integers
    """The row of each claim."""
    next_rival: Integers
    """Joins the claims on one resource in a ring."""
    gains: Floats
    """By width, what `probability` becomes as the row is picked again."""
    width: Integers
    """How often it has been picked."""
    widens: bool
    """Whether a row can be picked again."""
    flows: bool


def candidates_of(
    offers: Sequence[Sequence[Path]], gains: Floats | None, flows: bool
) -> Candidates:
    """From the paths of each request, and their `gains_by_width` if they can be widened."""
    paths, widens = [path for offer in offers for path in offer], gains is not None
    if gains is None:
        gains = np.array([path.success_probability for path in paths], np.float64).reshape(-1, 1)
    each_claims = list(map(_claims, paths))
    claims = np.concatenate(each_claims)
    row_counts, claim_counts = list(map(len, offers)), list(map(len, each_claims))
    return Candidates(
        request=np.repeat(np.arange(len(offers)), row_counts),
        first_row=np.cumsum([0, *row_counts]),
        probability=gains[:, 0].copy(),
        hops=np.array([path.hops for path in paths]),
        cost=np.array([path.cost for path in paths]),
        first_claim=np.cumsum([0, *claim_counts]),
        claims=claims,
        claimant=np.repeat(np.arange(len(paths)), claim_counts),
        next_rival=_rings(claims[:, 0].argsort(kind="stable"), claims),
        gains=gains,
        width=np.zeros(len(paths), np.int64),
        widens=widens,
        flows=flows,
    )


@lru_cache(2**14)
def _claims(path: Path) -> Integers:
    return np.array(path.claims)


@kernel
def _rings(by_resource: Integers, claims: Integers) -> Integers:
    following = np.arange(len(claims))
    for place in range(1, len(claims)):
        before, claim = by_resource[place - 1], by_resource[place]
        if claims[before, 0] == claims[claim, 0]:
            following[claim], following[before] = following[before], claim
    return following


@kernel
def mark_blocked(
    rows: Candidates, row: int, free: Integers, blocker: Integers, touched: Integers
) -> int:
    """Set `blocker` to `row` for the rows that would not fit after it, itself included.

    Their requests are written into `touched`, which may repeat some; returns how many.
    """
    blocker[row], touched[0], count = row, rows.request[row], 1
    for claim in range(rows.first_claim[row], rows.first_claim[row + 1]):
        left = free[rows.claims[claim, 0]] - rows.claims[claim, 1]
        rival = rows.next_rival[claim]
        while rival != claim:
            other = rows.claimant[rival]
            if rows.claims[rival, 1] > left and blocker[other] != row:
                blocker[other], touched[count] = row, rows.request[other]
                count += 1
            rival = rows.next_rival[rival]
    return count


@inlined
def _gain_at(rows: Candidates, row: int, width: int) -> float:
    return rows.gains[row, min(width, rows.gains.shape[1] - 1)]  # type: ignore[no-any-return]


@kernel
def _room(rows: Candidates, row: int, free: Integers) -> int:
    """How many more times the row fits."""
    room = 2**40
    for claim in range(rows.first_claim[row], rows.first_claim[row + 1]):
        room = min(room, free[rows.claims[claim, 0]] // rows.claims[claim, 1])
    return room


@kernel
def add_path(
    rows: Candidates, row: int, missing: Floats, probability: Floats, width: Integers
) -> None:
    """Pick the row, which changes the last three arguments.

    `missing[request, n]` weighs its being n + 1 pairs short. A success brings it one closer,
    unless it is a flow.
    """
    short, chance = missing[rows.request[row]], probability[row]
    for n in range(0 if rows.flows else len(short)):
        short[n] *= 1 - chance
        if n + 1 < len(short):
            short[n] += chance * short[n + 1]
    width[row] += 1
    probability[row] = _gain_at(rows, row, width[row])


@kernel
def greedy_worth(
    rows: Candidates, choices: Integers, missing: Floats, free: Integers, link_price: float
) -> float:
    """The gains, less the links' price, from always taking the most gain per link."""
    missing, failure, free, worth = missing.copy(), missing.sum(axis=1), free.copy(), 0.0
    probability, width = rows.probability.copy(), rows.width.copy()
    gone = np.full(len(rows.request), -1)
    touched = np.empty_like(gone)
    while True:
        best, best_rate = -1, link_price
        for row in choices:
            rate = failure[rows.request[row]] * probability[row] / rows.hops[row]
            if gone[row] < 0 and rate > best_rate:
                best, best_rate = row, rate
        if best < 0:
            return worth
        worth += (best_rate - link_price) * rows.hops[best]
        add_path(rows, best, missing, probability, width)
        failure[rows.request[best]] = missing[rows.request[best]].sum()
        mark_blocked(rows, best, free, gone, touched)
        for claim in range(rows.first_claim[best], rows.first_claim[best + 1]):
            free[rows.claims[claim, 0]] -= rows.claims[claim, 1]
        if rows.widens and _room(rows, best, free):
            gone[best] = -1


@kernel
def _scale(chance: float) -> float:
    """1 for a certainty, 0 for 1%, and about −1 from 0.01% down."""
    return 1 + math.log10(chance + 1e-4) / 2


@kernel
def _outlook(
    rows: Candidates, request: int, gain: Floats, blocker: Integers, row: int
) -> tuple[float, float]:
    """A request's best gain, and the chance that all its paths fail, of those that `row` leaves."""
    best, all_fail = 0.0, 1.0
    for other in range(rows.first_row[request], rows.first_row[request + 1]):
        if gain[other] > 0 and blocker[other] != row:
            best, all_fail = max(best, gain[other]), all_fail * (1 - rows.probability[other])
    return best, all_fail


@kernel
def features_of(
    rows: Candidates, choices: Integers, failure: Floats, free: Integers, may_stop: bool
) -> Matrix:
    """A row for each choice, and then one for stopping if that is allowed."""
    gain = np.zeros(len(rows.request))
    gain[choices] = failure[rows.request[choices]] * rows.probability[choices]
    best_rate = (gain / rows.hops).max()
    blocker, touched = np.full(len(gain), -1), np.empty(len(gain), np.int64)
    nothing = len(gain)
    before = [_outlook(rows, each, gain, blocker, nothing) for each in range(len(failure))]
    counted = np.full(len(failure), -1)

    matrix = np.zeros((len(choices) + may_stop, _WIDTH), np.float32)
    matrix[len(choices) :, 0], matrix[:, 1] = 1, _scale(best_rate)
    for place, row in enumerate(choices):
        own = rows.request[row]
        rivals, regret, lost_hope = 0, 0.0, 0.0
        for request in touched[: mark_blocked(rows, row, free, blocker, touched)]:
            if request != own and counted[request] != row:
                counted[request] = row
                best, all_fail = _outlook(rows, request, gain, blocker, row)
                rivals += all_fail > before[request][1]
                regret += before[request][0] - best
                lost_hope += failure[request] * (all_fail - before[request][1])
        own_best, own_all_fail = _outlook(rows, own, gain, blocker, row)
        tightest = 0.0
        for claim in range(rows.first_claim[row], rows.first_claim[row + 1]):
            tightest = max(tightest, rows.claims[claim, 1] / free[rows.claims[claim, 0]])
        rate = gain[row] / rows.hops[row]
        values = (
            rows.probability[row],
            math.log(rows.hops[row]),
            math.log1p(rows.cost[row]),
            tightest,
            _scale(failure[own]),
            gain[row],
            _scale(gain[row]),
            _scale(rate),
            rate / (best_rate + 1e-12),
            (before[own][0] - own_best) / (failure[own] + 1e-12),
            _scale(failure[own] * own_all_fail),
            math.log1p(rivals),
            regret,
            _scale(regret),
            lost_hope,
            _scale(lost_hope),
        )
        for column, value in enumerate(values):
            matrix[place, 2 + column] = value
    return matrix


def needs_columns(slot: Slot, offers: Sequence[Offer]) -> Matrix:
    """A row for each path on offer."""
    each = np.array([_needs_of(request, slot) for request, _ in offers], np.float32)
    return each.repeat([len(paths) for _, paths in offers], axis=0)


def _needs_of(request: Request, slot: Slot) -> tuple[float, ...]:
    _, min_fidelity, deadline_slots, value, pairs, *_ = slot.needs(request)
    waited = slot.index - request.arrival_slot
    urgency = 0 if deadline_slots is None else 1 / (deadline_slots - waited + 1)
    log_pairs = 0 if pairs == FLOW_PAIRS else math.log(pairs)
    return math.log1p(value), urgency, log_pairs, min_fidelity or 0, math.log1p(waited)


class StockColumns:
    """Made once a slot. The last three columns change with every pick."""

    def __init__(self, slot: Slot, offers: Sequence[Offer]) -> None:
        backlog = Counter(frozenset((each.source, each.destination)) for each in slot.queue)
        self._paths = [path for _, paths in offers for path in paths]
        self._room = slot.network.channels
        self._fixed = [
            (
                path.fidelity or 0,
                math.log1p(sum(slot.pair_ages(link)[0] for link in path.links) / path.hops),
                math.log(backlog[frozenset((path.nodes[0], path.nodes[-1]))]),
            )
            for path in self._paths
        ]

    def fill(self, matrix: Matrix, rows: Integers, free: Integers) -> None:
        """Write these paths' columns into the first rows of `matrix`."""
        stock, room = free[: len(self._room)].tolist(), self._room.tolist()
        for place, row in enumerate(rows.tolist()):
            links = self._paths[row].links
            held = [stock[link] for link in links]
            fill = sum(held) / sum(room[link] for link in links)
            matrix[place, :-1] = *self._fixed[row], math.log(min(held)), fill
        matrix[:, -1] = sum(stock) / sum(room)


@kernel
def width_columns(rows: Candidates, choices: Integers, failure: Floats, free: Integers) -> Matrix:
    matrix = np.zeros((len(choices), 3), np.float32)
    for place, row in enumerate(choices):
        width, room = rows.width[row], _room(rows, row, free)
        gain, more = 0.0, min(room, rows.gains.shape[1])
        for wider in range(width, width + more):
            gain += _gain_at(rows, row, wider)
        rate = failure[rows.request[row]] * gain / more / rows.hops[row]
        matrix[place, 0], matrix[place, 1] = math.log1p(width), math.log(room)
        matrix[place, 2] = _scale(rate)
    return matrix
