from itertools import islice

import numpy as np


def history(dynamics, network, slots, field):
    states = islice(dynamics.states(network, np.random.default_rng(0)), slots)
    return np.array([getattr(state, field) for state in states])


class Hoarder:
    """Uses the first path that it ever saw, again and again."""

    path = None

    def schedule(self, slot):
        self.path = self.path or slot.cheapest_paths(slot.queue[0])[0]
        return {slot.queue[0]: [self.path]}
