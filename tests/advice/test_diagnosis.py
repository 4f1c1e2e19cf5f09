import re

import pytest

import qnexp


def warnings(scheduler=None, topology=None, **settings):
    network = qnexp.paper_network("ws20", **topology or {})
    summary = qnexp.simulate(network, scheduler or qnexp.DynamicFifo(), **settings).summary
    assert summary["queue_growing"] == any("growing" in each for each in summary["warnings"])
    return " ".join(summary["warnings"])


@pytest.mark.parametrize("slots", [1, 10, 1000])
def test_a_sound_run_has_none(slots):
    assert warnings(slots=slots) == ""


def test_a_long_but_stable_queue_has_none():
    assert warnings(qnexp.StaticFifo(), {"duplex": True}, retries=1) == ""


def test_a_growing_queue():
    assert "queue kept growing" in warnings(qnexp.StaticFifo(), retries=2)


def test_a_queue_that_sits_at_its_limit():
    text = warnings(qnexp.StaticFifo(), arrivals=qnexp.Poisson(rate=20), queue_limit=200)
    assert "queue kept growing" in text
    assert "queue_limit=200" in text


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"topology": {"mean_link_km": 300}}, "physics=repeater for long links"),
        ({"physics": qnexp.PaperPhysics(slot_us=40)}, "out of time; see physics.slot_us"),
        ({"physics": qnexp.PaperPhysics(slot_us=100, source_fidelity=0)}, "physics.slot_us"),
    ],
)
def test_hopeless_paths_are_explained(settings, cause):
    assert re.search(f"hardly any request.*{cause}", warnings(slots=5, **settings))


@pytest.mark.parametrize("seed", [1, 5, 6])
def test_bursts_are_no_growing_queue(seed):
    bursts = qnexp.Bursty(rate=20, mean_on_slots=10, mean_off_slots=50)
    assert warnings(qnexp.DynamicEfficient(), arrivals=bursts, seed=seed) == ""


@pytest.mark.parametrize("arrivals", [qnexp.Poisson(rate=24), qnexp.Bursty(rate=40)])
def test_overload_is_one(arrivals):
    network, scheduler = qnexp.paper_network("ws10"), qnexp.DynamicEfficient()
    assert qnexp.simulate(network, scheduler, arrivals=arrivals, slots=300).summary["queue_growing"]


def test_a_real_network_under_the_papers_physics_is_told_of_repeaters():
    network, physics = qnexp.TopoHub(name="topozoo/Arnes"), qnexp.PaperPhysics()
    (warning,) = qnexp.simulate(network, physics=physics, slots=50).summary["warnings"]
    assert re.search("hardly any request.*physics=repeater", warning)


def test_an_exception_in_a_scheduler_names_the_slot():
    class Divides:
        def schedule(self, slot):
            return {} if 1 / (3 - slot.index) else None

    with pytest.raises(ZeroDivisionError, match="scheduler Divides, slot 3"):
        warnings(Divides())
