from itertools import combinations

import numpy as np
from matplotlib.figure import Figure

import qnexp
from qnexp.figures.maps import SHEET_INCHES
from qnexp.figures.run import plot_use
from qnexp.figures.style import width_of
from tests.figures.frames import texts


def test_the_load_map_names_a_split_fibre_once_and_rings_the_sites(tmp_path, ax):
    (file := tmp_path / "net.csv").write_text(
        "source,target,length_km\nMill,Dock,90\nDock,Barn,9\n"
    )
    network = qnexp.FileTopology(path=file, repeater_spacing_km=30).build()
    plot_use(ax, network, np.where(network.length_km > 10, 0.8, 0.2), sites=[0, 1])
    listed = [text for text in texts(ax) if " – " in text]
    assert [set(each.split(" – ")) for each in listed] == [{"Mill", "Dock"}, {"Dock", "Barn"}]
    assert {"Use of 2 fibres: 50% on average", "Ends of flows"} <= set(texts(ax))
    assert len(next(line for line in ax.lines if line.get_mfc() == "white").get_xdata()) == 2


def test_a_slot_of_reserved_pairs_shows_each_of_a_wide_paths_tries(ax):
    network, flows = qnexp.Line(nodes=3, channels=3), qnexp.Flows(between=[(0, 2)])
    scenario = {"physics": qnexp.OneShotPhysics(link_success=0.6), "pairs": qnexp.ReservedPairs()}
    result = qnexp.simulate(network, qnexp.MaxUtility(), arrivals=flows, slots=1, **scenario)
    won = result.requests["pairs_delivered"].item()
    title = f"Slot 0: 1 flow, 1 served, {won} of 3 paths succeeded"
    assert title in texts(qnexp.plot_slot(result, 0, ax=ax))


def test_names_on_a_crowded_map_do_not_overlap():
    axes = Figure(SHEET_INCHES, dpi=120).add_axes((0, 0, 1, 1))
    qnexp.plot_network(network := qnexp.TopoHub(name="sndlib/germany50").build(), ax=axes)
    boxes = [each.get_window_extent() for each in axes.texts if each.get_text() in network.nodes]
    assert len(boxes) > 45
    letters = [box.expanded(1, 0.7) for box in boxes]  # Without the space between lines.
    assert not any(one.overlaps(other) for one, other in combinations(letters, 2))


def test_each_name_is_nearest_to_its_own_node():
    axes = Figure(SHEET_INCHES).add_axes((0, 0, 1, 1))
    qnexp.plot_network(network := qnexp.TopoHub(name="topozoo/Surfnet").build(), ax=axes)
    (dots,) = axes.lines
    names = [each for each in axes.texts if each.get_text() in network.nodes]
    assert len(names) > 45
    for name in names:
        half = width_of(name.get_text(), 6.5) / 2, 0.045
        away = (abs(dots.get_xydata() - name.get_position()) - half).clip(0)
        assert network.nodes[np.linalg.norm(away, axis=1).argmin()] == name.get_text()
