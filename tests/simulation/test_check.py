import pytest

import qnexp
from tests.cases import Script, network_of

NETWORK = network_of([(0, 1), (1, 2), (0, 2), (2, 3)], memories=[9, 1, 9, 9])


class Faulty:
    def __init__(self, allocate):
        self.allocate = allocate

    def schedule(self, slot):
        return self.allocate(slot, *slot.queue)


FAULTS = {
    "link 0–2 has no free channel": lambda s, a, b: {a: [s.path([0, 2])], b: [s.path([0, 2])]},
    "node 1 has 1 of 1 memories free": lambda s, a, b: {a: [s.path([0, 1, 2])]},
    "must lead from 0 to 2": lambda s, a, b: {a: [s.path([2, 0])]},
    "no link 0–3": lambda s, a, b: {a: [s.path([0, 3, 2])]},
    "each once": lambda s, a, b: {a: [s.path([0, 2, 3, 2])]},
    "not a list of node numbers": lambda s, a, b: {a: [s.path([0, -2])]},
    "slot.path": lambda s, a, b: {a: [[0, 2]]},
    "got Path": lambda s, a, b: {a: s.path([0, 2])},
    "not in the queue": lambda s, a, b: {a._replace(destination=1): [s.path([0, 1])]},
    "0 is not in the queue": lambda s, a, b: {a.id: [s.path([0, 2])]},
    "returned NoneType": lambda s, a, b: None,
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_bad_allocation_is_refused_with_the_scheduler_and_the_cause(message):
    with pytest.raises(qnexp.AllocationError, match=f"scheduler Faulty, slot 0: .*{message}"):
        qnexp.simulate(NETWORK, Faulty(FAULTS[message]), arrivals=Script(pairs=[[(0, 2)] * 2]))


def test_no_paths_means_waiting():
    scheduler = Faulty(lambda slot, request: {request: []})
    result = qnexp.simulate(NETWORK, scheduler, arrivals=Script(pairs=[[(0, 2)]]), slots=3)
    assert result.requests.select("status", "tries").row(0) == ("pending", 0)


def test_a_scheduler_cannot_change_the_network():
    def widen(slot, request):
        slot.network.channels[0] = 5

    with pytest.raises(ValueError, match="read-only"):
        qnexp.simulate(NETWORK, Faulty(widen), arrivals=Script(pairs=[[(0, 2)]]))
