"""What the graph agent sees of a candidate. Nothing here names a node or grows with the network."""

import math

import numpy as np

from qnexp.compiled import kernel
from qnexp.learning.conflicts import Candidates, mark_blocked
from qnexp.learning.picking import Matrix
from qnexp.network.network import Floats, Integers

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
