"""What the graph agent sees of a candidate. Nothing here names a node or grows with the network."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qnexp.compiled import kernel, shared
from qnexp.learning.picking import Matrix
from qnexp.network.network import Floats, Integers
from qnexp.routing.path import Path
from qnexp.schedulers.candidates import bounds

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

_WIDTH = len(FEATURES)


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
    flows: bool


def candidates_of(
    paths: Sequence[Path], first_row: Integers, gains: Floats, width: Integers, flows: bool
) -> Candidates:
    claims = np.concatenate(each_claims := list(map(_claims, paths)))
    claim_counts, places = np.array(list(map(len, each_claims))), np.arange(len(paths))
    return Candidates(
        request=np.arange(len(first_row) - 1).repeat(first_row[1:] - first_row[:-1]),
        first_row=first_row,
        probability=gains[places, np.minimum(width, gains.shape[1] - 1)],
        hops=np.array([path.hops for path in paths]),
        cost=np.array([path.cost for path in paths]),
        first_claim=bounds(claim_counts),
        claims=claims,
        claimant=places.repeat(claim_counts),
        next_rival=_rings(claims[:, 0].argsort(kind="stable"), claims),
        gains=gains,
        width=width,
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


@shared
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
    """The gains, less the links' price, from always taking the most gain per link.

    A flow's path is judged and taken at its full width, since its first lanes may add the least.
    """
    missing, failure, free, worth = missing.copy(), missing.sum(axis=1), free.copy(), 0.0
    probability, width = rows.probability.copy(), rows.width.copy()
    while True:
        best, best_rate, best_picks = -1, link_price, 0
        for row in choices:
            room = _room(rows, row, free)
            if room > 0:
                picks = min(room, rows.gains.shape[1]) if rows.flows else 1
                gain = _gain_over(rows, row, width[row], picks) / picks
                rate = failure[rows.request[row]] * gain / rows.hops[row]
                if rate > best_rate:
                    best, best_rate, best_picks = row, rate, picks
        if best < 0:
            return worth
        worth += (best_rate - link_price) * rows.hops[best] * best_picks
        for _ in range(best_picks):
            add_path(rows, best, missing, probability, width)
        failure[rows.request[best]] = missing[rows.request[best]].sum()
        for claim in range(rows.first_claim[best], rows.first_claim[best + 1]):
            free[rows.claims[claim, 0]] -= best_picks * rows.claims[claim, 1]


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


@kernel
def _gain_over(rows: Candidates, row: int, width: int, picks: int) -> float:
    """What so many more picks of the row add. Those beyond the table of gains are left out."""
    gain = 0.0
    for wider in range(width, width + min(picks, rows.gains.shape[1])):
        gain += _gain_at(rows, row, wider)
    return gain


@kernel
def width_columns(rows: Candidates, choices: Integers, failure: Floats, free: Integers) -> Matrix:
    """The groups `widths` and `crowding`, which suppose that a row is picked while it fits."""
    room, best = np.zeros(len(rows.request), np.int64), np.zeros(len(failure))
    for row in choices:
        own, room[row] = rows.request[row], _room(rows, row, free)
        best[own] = max(best[own], failure[own] * _gain_over(rows, row, rows.width[row], room[row]))
    matrix = np.zeros((len(choices), 7), np.float32)
    for place, row in enumerate(choices):
        room_after, best_after, own = room.copy(), np.zeros(len(failure)), rows.request[row]
        room_after[row] = 0
        for claim in range(rows.first_claim[row], rows.first_claim[row + 1]):
            left = free[rows.claims[claim, 0]] - room[row] * rows.claims[claim, 1]
            rival = rows.next_rival[claim]
            while rival != claim:
                other = rows.claimant[rival]
                room_after[other] = min(room_after[other], left // rows.claims[rival, 1])
                rival = rows.next_rival[rival]
        for other in choices:
            request = rows.request[other]
            gain = failure[request] * _gain_over(rows, other, rows.width[other], room_after[other])
            best_after[request] = max(best_after[request], gain)
        gain = failure[own] * _gain_over(rows, row, rows.width[row], room[row])
        loss = (best - best_after).sum() - best[own] + best_after[own]
        values = (
            math.log1p(rows.width[row]),
            math.log(room[row]),
            _scale(gain / min(room[row], rows.gains.shape[1]) / rows.hops[row]),
            _scale(gain),
            loss / (loss + gain + 1e-12),
            _scale(max(loss, 0.0)),
            best_after[own] / (best[own] + 1e-12),
        )
        for column, value in enumerate(values):
            matrix[place, column] = value
    return matrix
