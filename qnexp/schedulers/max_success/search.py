"""The compiled search for a set of candidates with the most expected successes.

Choosing them is NP-hard. A greedy pass builds an answer, and exchanges improve it: force one
more candidate in, evict what is in its way, refill the room that this frees, and keep the
result if it is worth more.
"""

import heapq
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qnexp.compiled import kernel
from qnexp.network.network import Floats, Integers

NEGLIGIBLE = 1e-9
"""Expected successes that are not worth a path or an exchange."""

_MOST_PASSES = 4


class Problem(NamedTuple):
    """Candidates, grouped by request. Each `first_*` array holds the bounds of the groups."""

    first_candidate: Integers
    owner: Integers
    probability: Floats
    hops: Integers
    first_claim: Integers
    claims: Integers
    """Rows of (resource, amount)."""
    at_stake: Floats
    """Per request: its weight, times the chance that the paths it already has all fail."""
    link_price: float


@kernel
def choose(problem: Problem, free: Integers) -> NDArray[np.bool_]:
    """Which candidates to take within the `free` capacity, which is used up."""
    first_candidate, owner, probability, hops, first_claim, claims, at_stake, price = problem
    count = len(owner)
    taken = np.zeros(count, np.bool_)
    unmet = at_stake.copy()
    first_user, users = _users_by_resource(first_claim, claims, len(free))
    changed, pool = np.empty(2 * count, np.int64), np.empty(count, np.int64)
    pooled_in = np.full(count, -1)

    def gain(path: int) -> float:
        return float(unmet[owner[path]] * probability[path] - price * hops[path])

    def fits(path: int) -> bool:
        for claim in range(first_claim[path], first_claim[path + 1]):
            if free[claims[claim, 0]] < claims[claim, 1]:
                return False
        return True

    def unmet_without(request: int, left_out: int) -> float:
        product = at_stake[request]
        for path in range(first_candidate[request], first_candidate[request + 1]):
            if taken[path] and path != left_out:
                product *= 1 - probability[path]
        return float(product)

    def toggle(path: int) -> float:
        """Take or give back a path; returns the change in the objective."""
        sign, request = -1 if taken[path] else 1, owner[path]
        taken[path] = sign > 0
        for claim in range(first_claim[path], first_claim[path + 1]):
            free[claims[claim, 0]] -= sign * claims[claim, 1]
        before = unmet[request]
        unmet[request] = (
            before * (1 - probability[path]) if sign > 0 else unmet_without(request, -1)
        )
        return float(before - unmet[request] - sign * price * hops[path])

    def weakest_holder(resource: int, newcomer: int) -> int:
        weakest, least = -1, np.inf
        for path in users[first_user[resource] : first_user[resource + 1]]:
            if taken[path] and path != newcomer:
                loss = unmet_without(owner[path], path) * probability[path]
                if loss < least:
                    weakest, least = path, loss
        return weakest

    def add_to_pool(path: int, pooled: int, move: int) -> int:
        if pooled_in[path] == move or taken[path] or not fits(path):
            return pooled
        pooled_in[path], pool[pooled] = move, path
        return pooled + 1

    viable = np.array([gain(path) > NEGLIGIBLE and fits(path) for path in range(count)])
    # Gains only fall as paths are taken, so a stale entry is ranked again when it comes up.
    ranking = [(-gain(path) / hops[path], path) for path in range(count)]
    heapq.heapify(ranking)
    while ranking:
        rank, path = heapq.heappop(ranking)
        if gain(path) > NEGLIGIBLE and fits(path):
            if rank == -gain(path) / hops[path]:
                toggle(path)
            else:
                heapq.heappush(ranking, (-gain(path) / hops[path], path))

    last_improved = 0
    for move in range(_MOST_PASSES * count):
        if move - last_improved > count:
            break
        newcomer = move % count
        request = owner[newcomer]
        if taken[newcomer] or not viable[newcomer]:
            continue
        change, changed[0], changes = toggle(newcomer), newcomer, 1
        for claim in range(first_claim[newcomer], first_claim[newcomer + 1]):
            while free[claims[claim, 0]] < 0:
                changed[changes] = weakest_holder(claims[claim, 0], newcomer)
                change += toggle(changed[changes])
                changes += 1
        for path in range(first_candidate[request], first_candidate[request + 1]):
            outdone = price > 0 and taken[path] and path != newcomer
            if outdone and unmet_without(request, path) * probability[path] < price * hops[path]:
                change += toggle(path)
                changed[changes] = path
                changes += 1

        pooled = 0
        for evicted in changed[1:changes]:
            for claim in range(first_claim[evicted], first_claim[evicted + 1]):
                resource = claims[claim, 0]
                for path in users[first_user[resource] : first_user[resource + 1]]:
                    pooled = add_to_pool(path, pooled, move)
            for path in range(first_candidate[owner[evicted]], first_candidate[owner[evicted] + 1]):
                pooled = add_to_pool(path, pooled, move)
        while True:
            best, best_rank = -1, NEGLIGIBLE
            for path in pool[:pooled]:
                if gain(path) / hops[path] > best_rank and not taken[path] and fits(path):
                    best, best_rank = path, gain(path) / hops[path]
            if best < 0:
                break
            change += toggle(best)
            changed[changes] = best
            changes += 1

        if change > NEGLIGIBLE:
            last_improved = move
        else:
            for path in changed[:changes]:
                toggle(path)
    return taken


@kernel
def _users_by_resource(
    first_claim: Integers, claims: Integers, resources: int
) -> tuple[Integers, Integers]:
    """The candidates that claim each resource: the bounds of the groups, and the groups."""
    first_user = np.zeros(resources + 1, np.int64)
    first_user[1:] = np.bincount(claims[:, 0], minlength=resources).cumsum()
    users, filled = np.empty(len(claims), np.int64), first_user.copy()
    for path in range(len(first_claim) - 1):
        for resource in claims[first_claim[path] : first_claim[path + 1], 0]:
            users[filled[resource]] = path
            filled[resource] += 1
    return first_user, users
