"""A first draft of the allocation, from prices on channels and memories.

Requests take turns to trade their paths for those that gain most at the going prices. A price
rises with each purchase, and from round to round for as long as its resource is overbooked.
The more channels links have, the nearer this comes to the optimum.
"""

import numpy as np

from qnexp.compiled import kernel
from qnexp.network.network import Integers
from qnexp.schedulers.max_success.problem import NEGLIGIBLE, Problem

_ROUNDS = 30


@kernel
def demand(problem: Problem, free: Integers) -> Integers:
    """How often each candidate is wanted once prices have settled. It may not quite fit."""
    first_candidate, _, probability, hops, first_claim, claims, at_stake, link_price = problem
    wanted = np.zeros(len(hops), np.int64)
    supply, load = np.maximum(free, 1), np.zeros(len(free))
    # Selling a whole supply multiplies its price by e, which at first makes it the mean gain.
    rise = np.exp(1 / supply)
    price = np.where(free > 0, (at_stake[problem.owner] * probability / hops).mean() / np.e, np.inf)

    def trade(path: int, copies: int) -> None:
        wanted[path] += copies
        for claim in range(first_claim[path], first_claim[path + 1]):
            resource, amount = claims[claim, 0], copies * claims[claim, 1]
            load[resource] += amount
            price[resource] *= rise[resource] ** amount

    def buy_the_best(request: int) -> None:
        paths = range(first_candidate[request], first_candidate[request + 1])
        unmet = at_stake[request]
        for path in paths:
            if wanted[path]:
                unmet *= (1 - probability[path]) ** wanted[path]
        best, most = -1, NEGLIGIBLE
        for path in paths:
            profit = unmet * probability[path] - link_price * hops[path]
            for claim in range(first_claim[path], first_claim[path + 1]):
                if profit <= most:
                    break
                profit -= price[claims[claim, 0]] * claims[claim, 1]
            if profit > most:
                best, most = path, profit
        if best >= 0:
            trade(best, 1)

    for _ in range(_ROUNDS):
        for request in range(len(at_stake)):
            for path in range(first_candidate[request], first_candidate[request + 1]):
                if wanted[path]:
                    trade(path, -1)
                    buy_the_best(request)
            buy_the_best(request)
        price *= np.exp(np.minimum(load / supply - 1, 1))
    return wanted
