"""A user's classes, as they were written for 0.2.0."""

import qnexp
from qnexp.physics.paper import PaperPhysics
from qnexp.schedulers.max_weight.scheduler import MaxWeight


class Repeaters(qnexp.RepeaterPhysics):
    lab: str = "Delft"


class Detectors(qnexp.Physics):
    efficiency: float = 0.9

    def law(self, chain):
        time_us = self.attempt_us(chain) + self.flight_us(chain)
        chance = self.arrival_probability(chain) * self.efficiency ** len(chain.length_km)
        return qnexp.PathLaw(times_us=[time_us], cumulative=[chance], fidelities=[1.0])


class Lucky(PaperPhysics):
    def arrival_probability(self, chain):
        return super().arrival_probability(chain) ** 0.5


class Reversed(qnexp.Poisson):
    def batches(self, network, slots, rng):
        return (batch[::-1] for batch in super().batches(network, slots, rng))


class Calm(qnexp.Drift):
    spread: float = 0.05


class Fresh(qnexp.StoredPairs):
    pass


class Heavy(MaxWeight):
    def schedule(self, slot):
        return super().schedule(slot) if slot.index % 2 else {}


class Holder:
    """Takes turns between two of qnexp's schedulers, and uses the other objects that it holds."""

    def __init__(self, schedulers, scenario, others):
        self.schedulers, self.scenario, self.others = schedulers, scenario, others

    def start(self, scenario):
        qnexp.simulate(scheduler=qnexp.Edf(), **{**dict(self.scenario), "slots": 2})
        chain = self.others["chain"]
        assert self.scenario.physics.law(chain).success_probability > 0
        assert self.others["topology"].build().digest() == self.scenario.network.digest()
        for each in self.schedulers:
            getattr(each, "start", id)(scenario)

    def schedule(self, slot):
        return self.schedulers[slot.index % 2].schedule(slot)
