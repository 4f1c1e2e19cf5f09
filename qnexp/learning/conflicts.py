"""The conflict graph of a slot's candidates, and the compiled sums over it."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qnexp.compiled import kernel
from qnexp.network.network import Floats, Integers
from qnexp.routing.path import Path


class Candidates(NamedTuple):
    """One row for each path. A request's rows are adjacent."""

    request: Integers
    first_row: Integers
    """For each request, and one past the last."""
    probability: Floats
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


def candidates_of(offers: Sequence[Sequence[Path]]) -> Candidates:
    """From the paths of each request."""
    paths = [path for offer in offers for path in offer]
    each_claims = list(map(_claims, paths))
    claims = np.concatenate(each_claims)
    row_counts, claim_counts = list(map(len, offers)), list(map(len, each_claims))
    return Candidates(
        request=np.repeat(np.arange(len(offers)), row_counts),
        first_row=np.cumsum([0, *row_counts]),
        probability=np.array([path.success_probability for path in paths], np.float64),
        hops=np.array([path.hops for path in paths]),
        cost=np.array([path.cost for path in paths]),
        first_claim=np.cumsum([0, *claim_counts]),
        claims=claims,
        claimant=np.repeat(np.arange(len(paths)), claim_counts),
        next_rival=_rings(claims[:, 0].argsort(kind="stable"), claims),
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


@kernel
def add_path(rows: Candidates, row: int, missing: Floats) -> None:
    """`missing[request, n]` weighs its being n + 1 pairs short. A success brings it one closer."""
    short, chance = missing[rows.request[row]], rows.probability[row]
    for n in range(len(short)):
        short[n] *= 1 - chance
        if n + 1 < len(short):
            short[n] += chance * short[n + 1]


@kernel
def greedy_worth(
    rows: Candidates, choices: Integers, missing: Floats, free: Integers, link_price: float
) -> float:
    """The gains, less the links' price, from always taking the most gain per link."""
    missing, failure, free, worth = missing.copy(), missing.sum(axis=1), free.copy(), 0.0
    gone = np.full(len(rows.request), -1)
    touched = np.empty_like(gone)
    while True:
        best, best_rate = -1, link_price
        for row in choices:
            rate = failure[rows.request[row]] * rows.probability[row] / rows.hops[row]
            if gone[row] < 0 and rate > best_rate:
                best, best_rate = row, rate
        if best < 0:
            return worth
        worth += (best_rate - link_price) * rows.hops[best]
        add_path(rows, best, missing)
        failure[rows.request[best]] = missing[rows.request[best]].sum()
        mark_blocked(rows, best, free, gone, touched)
        for claim in range(rows.first_claim[best], rows.first_claim[best + 1]):
            free[rows.claims[claim, 0]] -= rows.claims[claim, 1]
