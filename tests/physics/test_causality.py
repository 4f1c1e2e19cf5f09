"""Properties of any circuit. The kernel runs as plain Python, so that its steps can be watched."""

import math
import random
from collections import defaultdict
from contextlib import contextmanager
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import qnexp
from qnexp.physics import circuit_kernel as kernel
from qnexp.physics.delivery import Circuit
from tests.physics.cases import chain_of, uniforms


@st.composite
def circuits(draw, most_links=5):
    """A sampler with a slot of 400 µs, whose links herald often."""
    km = draw(st.lists(st.sampled_from([0, 4, 10, 23]), min_size=2, max_size=most_links))
    repeaters = len(km) - 1
    ranks = draw(st.lists(st.integers(0, 2), min_size=repeaters, max_size=repeaters))

    class Ranked(qnexp.RepeaterPhysics):
        def swap_ranks(self, chain):
            return ranks

    physics = Ranked(
        **{"slot_us": 400, "prepare_us": 20, "link_efficiency": 0.7, "fidelity_threshold": 0},
        swap_success=0.8,
        ends=draw(st.sampled_from(["keep", "measure"])),
        cutoff_us=draw(st.sampled_from([None, 500, 1000])),
        purification_rounds=draw(st.integers(0, 1)),
        purify="always",
    )
    swap_us = draw(st.lists(st.sampled_from([0, 30]), min_size=len(km) + 1, max_size=len(km) + 1))
    chain = chain_of(*[(each, 0) for each in km], node_attributes={"swap_us": swap_us})
    return physics.compile(chain), np.cumsum([0, *km]) * 5000


@contextmanager
def watched(seed, spoilt=None):
    """Yields what each node does and when. Every chance is a function of its place and time.

    The swap at `spoilt`, a repeater's place and the time at which it ends, gets the other outcome.
    """
    steps, swaps, release = defaultdict(list), [], kernel._release

    def chance(*event):
        return random.Random(hash((seed, *event))).random()

    def next_herald(link, qubit, since, totals):
        herald = since + link.period_ns
        while chance(int(qubit.lane), int(qubit.place) // 2, herald) > 0.7:
            herald += link.period_ns
        return herald

    def works(odds, qubit, time, totals):
        event = int(qubit.place) // 2, time
        if odds == 0.8:  # Else it is a round of purification.
            swaps.append(event)
            return (chance(*event) < odds) != (event == spoilt)
        return chance(-1, *event) < 0.9

    def watched_release(qubit, time):
        steps[(int(qubit.place) + 1) // 2].append((time, int(qubit.lane), int(qubit.place)))
        release(qubit, time)

    def advance(arrays, *arguments, plain=kernel.advance.py_func):
        *records, pairs = arrays
        return plain([*(each.view(np.recarray) for each in records), pairs], *arguments)

    numpy = SimpleNamespace(floor=np.floor, uint64=int, int64=int, float64=float)
    scripted = {"_next_herald": next_herald, "_works": works, "_release": watched_release}
    with patch.multiple(kernel, **scripted, np=numpy, advance=advance):
        yield steps, swaps


@settings(max_examples=20)
@given(circuits(most_links=4), st.integers(1, 2), st.integers(0, 10**6))
def test_no_node_acts_on_a_swap_before_its_light_has_arrived(circuit, width, seed):
    """Two histories differ in one swap's outcome, and must agree outside its light cone."""
    sampler, light_ns = circuit

    def history(spoilt=None):
        with watched(seed, spoilt) as (steps, swaps):
            held, confirmed = Circuit(width), []
            for slot in range(3):
                got = sampler.advance(held, math.inf, True, uniforms()).deliveries
                confirmed += [round(1000 * (400 * slot + each.time_us)) for each in got]
        return steps, swaps, confirmed

    steps, swaps, confirmed = history()
    if not swaps:
        return
    node, end = spoilt = swaps[seed % (len(swaps) // 2 + 1)]
    other_steps, _, other_confirmed = history(spoilt)
    heard = end + abs(light_ns - light_ns[node])
    for each, until in enumerate(heard):  # A qubit is released when it is swapped, freed or used.
        ours, theirs = (sorted(s for s in of[each] if s[0] < until) for of in (steps, other_steps))
        assert ours == theirs
    ours, theirs = ([t for t in of if t < heard.max()] for of in (confirmed, other_confirmed))
    assert ours == theirs


@settings(max_examples=80)
@given(circuits(), st.lists(st.integers(1, 5), min_size=1, max_size=25), st.integers(0, 10**6))
def test_no_circuit_gets_stuck_however_its_width_changes(circuit, widths, seed):
    """Afterwards every qubit is used or freed, and it delivers unless a cutoff forbids that."""
    (sampler, _), held, draws = circuit, Circuit(), uniforms(seed)
    for held.width in widths:
        sampler.advance(held, math.inf, False, draws)
    changed = held.state.now
    delivered = 0 if sampler.spec.setup.cutoff_ns == math.inf else math.inf
    for _ in range(2000):
        delivered += len(sampler.advance(held, math.inf, False, draws).deliveries)
        if delivered > 5 and held.state.qubits["free_at"].min() > changed:
            return
    raise AssertionError("stuck")
