"""What the graph agent sees of a path. Nothing here names a node or grows with the network."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache
from math import log, log1p, log10, prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtrc

from qnexp.compiled import kernel, shared
from qnexp.network.network import Floats, Integers
from qnexp.routing.path import Path, Request
from qnexp.schedulers.candidates import bounds, node_pair
from qnexp.simulation.slot import Slot
from qnexp.traffic.needs import FLOW_PAIRS

Matrix = NDArray[np.float32]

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
Where requests state needs, a request's failure is weighted by what a pair is worth to it. Chances
and gains that span decades are given by `_scale`.
"""

GROUPS = {
    "needs": ("log_value", "urgency", "log_pairs", "min_fidelity", "log_waited"),
    "stock": ("fidelity", "log_age", "log_backlog", "log_least_stock", "path_fill", "network_fill"),
    "widths": ("log_width", "log_room", "log_widest_rate"),
    "crowding": ("log_widest_gain", "share_lost_by_rivals", "log_rivals_loss", "own_share_left"),
    "jobs": ("log_job_pairs", "log_chain", "log_job_age", "job_urgency"),
    "windows": ("log_window_slots", "share_held", "oldest_share_of_window"),
    "circuits": ("log_lanes_to_keep", "log_lanes_of_request"),
}
"""In the order of the observation. A count n that can be 0 is given as log(1 + n).

An urgency is 1 over the slots left, or 0. A backlog counts the requests between the same nodes. A
fill is the share of the buffers that holds pairs. Room is how many more times the path fits, and
"widest" supposes that it takes all that room. A chain is the longest that waits for the task.
"""

_WIDEST = 16
"""Beyond this width, each further one is taken to add as much as the last."""


def columns_of(groups: tuple[str, ...]) -> tuple[str, ...]:
    return FEATURES + tuple(name for group in groups for name in GROUPS[group])


def gains_by_width(slot: Slot, rows: Sequence[tuple[Request, Path]], key: bool = False) -> Floats:
    """What picking each row a first, a second, ... time adds, were it alone on its links.

    For a flow that is the pairs expected, or with `key` their key bits. For a request it is the
    chance to get a pair if the narrower path would not have.
    """
    are_flows = slot.flow(rows[0][0]) is not None
    widest = min(int(slot.network.channels.max()), _WIDEST)
    if slot.reserves_pairs:
        gains = np.array([_reserved_gains(slot, *row, widest) for row in rows]).clip(0, 1)
    elif slot.has_circuits:
        # A lane that starts empty is taken to lose half a pair, and at most half of its slot.
        warm = np.array([[path.sampler.guessed_yield.pairs] for _, path in rows], float)
        is_running = np.arange(widest) < [[_lanes_running(slot, *row)] for row in rows]
        pairs = np.where(is_running, warm, np.maximum(warm - 0.5, warm / 2))
        gains = pairs if are_flows else -np.expm1(-pairs)
    else:
        each = [path.rough_yield.pairs if are_flows else path.rough_probability for _, path in rows]
        gains = np.array(each, float)[:, None]
    if key:
        yields = (path.sampler.guessed_yield for _, path in rows)
        gains *= [[each.key_bits / (each.pairs or 1)] for each in yields]
    return gains


def _lanes_running(slot: Slot, request: Request, path: Path) -> int:
    """The width that this circuit had in the last slot."""
    return sum(each.nodes == path.nodes for each in slot.running(request))


def _reserved_gains(slot: Slot, request: Request, path: Path, widest: int) -> Any:
    chances = slot.pair_chances.take(path.links).tolist()
    joined: Any = prod(_more_pairs_than(chance, widest) for chance in chances)
    swaps = path.swap_probability if path.success_probability else 0.0
    if slot.needs(request).pairs > 1:
        return swaps * np.diff(joined.sum(axis=1))
    succeeds = joined @ (swaps * (1 - swaps) ** np.arange(widest))
    return np.diff(succeeds) / np.maximum(1 - succeeds[:-1], 1e-12)


@lru_cache(2**12)
def _more_pairs_than(chance: float, widest: int) -> Any:
    """`[width, n]` is the chance that so many channels of a link make more than n pairs."""
    widths, counts = np.ogrid[: widest + 1, :widest]
    return bdtrc(np.minimum(counts, widths), widths, chance)


def _needs(slot: Slot, request: Request, _: Path) -> tuple[float, ...]:
    needs, waited = slot.needs(request), slot.index - request.arrival_slot
    log_pairs = 0 if needs.pairs == FLOW_PAIRS else log(needs.pairs)
    urgency = _urgency(slot, slot.last_slot(request))
    return log1p(needs.value), urgency, log_pairs, needs.min_fidelity or 0, log1p(waited)


def _stock(slot: Slot, request: Request, path: Path) -> tuple[float, ...]:
    age = sum(slot.pair_ages(link)[0] for link in path.links) / path.hops
    return path.fidelity or 0, log1p(age), log(_backlogs(slot)[node_pair(request)])


def _jobs(slot: Slot, request: Request, _: Path) -> tuple[float, ...]:
    if not (job := slot.job(request)):
        return 0, 0, 0, 0
    last = None if job.deadline_slots is None else job.arrival_slot + job.deadline_slots
    return *map(log1p, (job.pairs, job.chain, slot.index - job.arrival_slot)), _urgency(slot, last)


def _windows(slot: Slot, request: Request, _: Path) -> tuple[float, ...]:
    needs, held = slot.needs(request), slot.held(request)
    if needs.window_us is None:
        return 0, 0, 0
    slots, oldest = needs.window_us / slot.slot_us, max(held, default=0)
    share_held = len(held) / (len(held) + needs.pairs)
    return log1p(min(slots, 1e4)), share_held, oldest / (needs.window_us or 1)


def _circuits(slot: Slot, request: Request, path: Path) -> tuple[float, ...]:
    """The first is a plain count, from which the agent takes its picks."""
    return _lanes_running(slot, request, path), log1p(len(slot.running(request)))


FIXED_VALUES: dict[str, Callable[[Slot, Request, Path], tuple[float, ...]]] = {
    "log_value": _needs,
    "fidelity": _stock,
    "log_job_pairs": _jobs,
    "log_window_slots": _windows,
    "log_lanes_to_keep": _circuits,
}
"""From these columns on, a row has values that no pick changes."""


def _urgency(slot: Slot, last_slot: int | None) -> float:
    return 0 if last_slot is None else 1 / (last_slot - slot.index + 1)


@lru_cache(1)
def _backlogs(slot: Slot) -> Counter[tuple[int, int]]:
    return Counter(map(node_pair, slot.queue))


class Candidates(NamedTuple):
    """A slot's paths, one to a row, and how far the picks so far have served their requests."""

    hops: Integers
    cost: Floats
    claims: Integers
    """Rows of (resource, amount, row). Resources are numbered as `Residual` counts them."""
    first_claim: Integers
    """For each row, and one past the last."""
    rivals: Integers
    """The same claims, sorted by resource."""
    first_rival: Integers
    request: Integers
    first_row: Integers
    """For each request, and one past the last."""
    gains: Floats
    """By row and width, the chance that a pick adds a pair. For a flow, the pairs that it adds."""
    width: Integers
    """How often each row has been picked."""
    missing: Floats
    """`[request, n]` is the chance that it is n + 1 pairs short, times a pair's worth."""
    flows: bool


def candidates_of(rows: Sequence[tuple[Request, Path]], *tally: Any) -> Candidates:
    """`tally` has the fields from `request` on, which outlast a change of paths."""
    paths = [path for _, path in rows]
    each_claims = [_as_rows(path.claims) for path in paths]
    claims, counts = np.concatenate(each_claims), np.array(list(map(len, each_claims)))
    claims[:, 2] = np.arange(len(paths)).repeat(counts)
    hops, cost = np.array([path.hops for path in paths]), np.array([path.cost for path in paths])
    rivals, first_rival = claims.take(claims[:, 0].argsort(), 0), bounds(np.bincount(claims[:, 0]))
    return Candidates(hops, cost, claims, bounds(counts), rivals, first_rival, *tally)


@lru_cache(2**14)
def _as_rows(claims: tuple[tuple[int, int], ...]) -> Integers:
    """A path as the key would keep its sampler and its network alive."""
    return np.array([(*claim, 0) for claim in claims])


@shared
def _scale(chance: float) -> float:
    """1 for a certainty, 0 for 1%, and about −1 from 0.01% down."""
    return 1 + log10(chance + 1e-4) / 2


@shared
def _gain(rows: Candidates, row: int, picks: int) -> float:
    """What so many more picks of the row add. Those beyond the table of gains are left out."""
    gain, widest = 0.0, rows.gains.shape[1]
    for width in range(rows.width[row], rows.width[row] + min(picks, widest)):
        gain += rows.gains[row, min(width, widest - 1)]
    return gain


@kernel
def _room(rows: Candidates, choices: Integers, free: Integers) -> Integers:
    """How many more times each row fits; 0 for those that are no choices."""
    room = np.zeros(len(rows.request), np.int64)
    for row in choices:
        room[row] = 2**40
        for claim in range(rows.first_claim[row], rows.first_claim[row + 1]):
            room[row] = min(room[row], free[rows.claims[claim, 0]] // rows.claims[claim, 1])
    return room


@shared
def _crowd_out(
    rows: Candidates, row: int, picks: int, free: Integers, room: Integers, is_hit: Any
) -> None:
    """Lower each row's `room` to what so many picks of this one leave, and mark its request."""
    for claim in range(rows.first_claim[row], rows.first_claim[row + 1]):
        resource = rows.claims[claim, 0]
        left = free[resource] - picks * rows.claims[claim, 1]
        for rival in range(rows.first_rival[resource], rows.first_rival[resource + 1]):
            other = rows.rivals[rival, 2]
            if room[other] * rows.rivals[rival, 1] > left:
                room[other], is_hit[rows.request[other]] = left // rows.rivals[rival, 1], True


@kernel
def add_path(rows: Candidates, row: int) -> float:
    """Pick the row, and return its gain. A success brings a request closer, but not a flow."""
    short, chance = rows.missing[rows.request[row]], _gain(rows, row, 1)
    gain: float = short.sum() * chance
    for n in range(0 if rows.flows else len(short)):
        short[n] *= 1 - chance
        if n + 1 < len(short):
            short[n] += chance * short[n + 1]
    rows.width[row] += 1
    return gain


@kernel
def pick_greedily(rows: Candidates, choices: Integers, free: Integers, link_price: float) -> float:
    """Always pick the most gain per link, and return the gains less the links' price.

    A flow's path is judged and taken at its full width, since its first lanes may add the least.
    """
    room, failure, worth = _room(rows, choices, free), rows.missing.sum(axis=1), 0.0
    is_hit = np.zeros(len(failure), np.bool_)
    while True:
        best, best_rate, best_picks = -1, link_price, 0
        for row in choices:
            if room[row] > 0:
                picks = min(room[row], rows.gains.shape[1]) if rows.flows else 1
                gain = _gain(rows, row, picks) / picks
                rate = failure[rows.request[row]] * gain / rows.hops[row]
                if rate > best_rate:
                    best, best_rate, best_picks = row, rate, picks
        if best < 0:
            return worth
        for _ in range(best_picks):
            worth += add_path(rows, best) - link_price * rows.hops[best]
        failure[rows.request[best]] = rows.missing[rows.request[best]].sum()
        _crowd_out(rows, best, best_picks, free, room, is_hit)
        for claim in range(rows.first_claim[best], rows.first_claim[best + 1]):
            free[rows.claims[claim, 0]] -= best_picks * rows.claims[claim, 1]


@shared
def _outlook(
    rows: Candidates, request: int, failure: Floats, room: Integers, most_picks: int
) -> tuple[float, float]:
    """A request's best gain from one row, and the chance that a pick of each of its rows fails."""
    best, all_fail = 0.0, 1.0
    for row in range(rows.first_row[request], rows.first_row[request + 1]):
        if room[row] > 0 and failure[request] > 0:
            chance = _gain(rows, row, min(room[row], most_picks))
            best, all_fail = max(best, failure[request] * chance), all_fail * (1 - chance)
    return best, all_fail


@kernel
def fill_features(matrix: Matrix, rows: Candidates, choices: Integers, free: Integers) -> None:
    """Write the `FEATURES` of each choice. A further row of the matrix is the one that stops."""
    room, failure, best_rate = _room(rows, choices, free), rows.missing.sum(axis=1), 0.0
    before = [_outlook(rows, request, failure, room, 1) for request in range(len(failure))]
    for row in choices:
        gain = failure[rows.request[row]] * _gain(rows, row, 1)
        best_rate = max(best_rate, gain / rows.hops[row])
    matrix[len(choices) :, 0], matrix[:, 1] = 1, _scale(best_rate)
    for place, row in enumerate(choices):
        own, room_after = rows.request[row], room.copy()
        room_after[row] = 0
        is_hit = np.zeros(len(failure), np.bool_)
        _crowd_out(rows, row, 1, free, room_after, is_hit)
        rivals, regret, lost_hope, tightest = 0, 0.0, 0.0, 0.0
        for request in range(len(failure)):
            if is_hit[request] and request != own:
                best, all_fail = _outlook(rows, request, failure, room_after, 1)
                rivals += all_fail > before[request][1]
                regret += before[request][0] - best
                lost_hope += failure[request] * (all_fail - before[request][1])
        own_best, own_all_fail = _outlook(rows, own, failure, room_after, 1)
        for claim in range(rows.first_claim[row], rows.first_claim[row + 1]):
            tightest = max(tightest, rows.claims[claim, 1] / free[rows.claims[claim, 0]])
        chance = _gain(rows, row, 1)
        gain = failure[own] * chance
        values = (
            chance,
            log(rows.hops[row]),
            log1p(rows.cost[row]),
            tightest,
            _scale(failure[own]),
            gain,
            _scale(gain),
            _scale(gain / rows.hops[row]),
            gain / rows.hops[row] / (best_rate + 1e-12),
            (before[own][0] - own_best) / (failure[own] + 1e-12),
            _scale(failure[own] * own_all_fail),
            log1p(rivals),
            regret,
            _scale(regret),
            lost_hope,
            _scale(lost_hope),
        )
        for column, value in enumerate(values):
            matrix[place, 2 + column] = value


@kernel
def fill_widths(
    matrix: Matrix, rows: Candidates, choices: Integers, free: Integers, first: int, last: int
) -> None:
    """Write the groups `widths` and `crowding` from the column `first` on, as far as `last`."""
    room, failure = _room(rows, choices, free), rows.missing.sum(axis=1)
    widest = rows.gains.shape[1]
    before = [_outlook(rows, request, failure, room, widest)[0] for request in range(len(failure))]
    for place, row in enumerate(choices):
        own, room_after = rows.request[row], room.copy()
        is_hit, loss = np.zeros(len(failure), np.bool_), 0.0
        _crowd_out(rows, row, room[row], free, room_after, is_hit)
        for request in range(len(failure)):
            if is_hit[request] and request != own:
                loss += before[request] - _outlook(rows, request, failure, room_after, widest)[0]
        gain = failure[own] * _gain(rows, row, room[row])
        values = (
            log1p(rows.width[row]),
            log(room[row]),
            _scale(gain / min(room[row], widest) / rows.hops[row]),
            _scale(gain),
            loss / (loss + gain + 1e-12),
            _scale(loss),
            _outlook(rows, own, failure, room_after, widest)[0] / (before[own] + 1e-12),
        )
        for column in range(first, last + 1):
            matrix[place, column] = values[column - first]


@kernel
def fill_stock(
    matrix: Matrix, rows: Candidates, choices: Integers, free: Integers, first: int, sizes: Integers
) -> None:
    """Write the columns from `log_least_stock` on. `sizes` are those of the links' buffers."""
    matrix[:, first + 2] = free[: len(sizes)].sum() / sizes.sum()
    for place, row in enumerate(choices):
        links = rows.claims[rows.first_claim[row] : rows.first_claim[row] + rows.hops[row], 0]
        matrix[place, first] = log(free[links].min())
        matrix[place, first + 1] = free[links].sum() / sizes[links].sum()
