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
        ({"topology": {"mean_link_km": 300}}, "photons cross.*topology.mean_link_km"),
        ({"physics": qnexp.PaperPhysics(slot_us=40)}, "later than physics.slot_us=40"),
        ({"physics": qnexp.PaperPhysics(slot_us=100, source_fidelity=0)}, "slot_us=100"),
    ],
)
def test_hopeless_paths_are_explained(settings, cause):
    assert re.search(f"hardly any path.*{cause}", warnings(slots=5, **settings))
