import re
import sys
from collections import Counter
from dataclasses import replace
from itertools import pairwise

import networkx as nx
import numpy as np
import pytest
from matplotlib.figure import Figure

import qnexp
from qnexp.cli import draw
from qnexp.figures import run as figures
from qnexp.figures.maps import positions
from qnexp.runs.directory import save_run
from qnexp.runs.pictures import FIGURES, draw_pictures, link_use, queue_in


def line(*names, **options):
    graph = nx.path_graph(names)
    nx.set_edge_attributes(graph, 5, "length_km")
    return qnexp.from_networkx(graph, **options)


def run(network=None, scheduler=None, slots=30, **options):
    network = network or qnexp.paper_network("ws10")
    return qnexp.simulate(network, scheduler or qnexp.DynamicEfficient(), slots=slots, **options)


def texts(plot, *arguments):
    axes = Figure().add_subplot()
    assert plot(*arguments, ax=axes) is axes
    axes.figure.draw_without_rendering()
    return [text.get_text() for text in axes.texts]


@pytest.mark.parametrize("duplex", [False, True])
def test_a_links_use_is_its_paths_over_its_channels(duplex):
    result = run(qnexp.paper_network("ws10", channels=2, duplex=duplex), qnexp.MaxSuccess())
    hops = Counter(frozenset(hop) for nodes in result.paths["nodes"] for hop in pairwise(nodes))
    links = result.network.link_columns()
    counts = [hops[frozenset(ends)] for ends in zip(links["source"], links["target"], strict=True)]
    assert link_use(result) == pytest.approx(np.array(counts) / 30 / 2 / (1 + duplex))
    assert link_use(result).mean() * (1 + duplex) == pytest.approx(
        result.summary["capacity_utilization"]
    )


def test_the_load_map_names_the_busiest_link_first(tmp_path):
    (tmp_path / "trace.csv").write_text("slot,source,destination\n0,Delft,$x_$\n1,$x_$,Ede\n")
    result = run(
        line("Delft", "$x_$", "Ede", "Oss"),
        slots=2,
        arrivals=qnexp.Trace(path=tmp_path / "trace.csv"),
    )
    shown = texts(qnexp.plot_load, result)
    assert "Use of 3 links: 33% on average, 1 never used" in shown
    assert shown[-4:] == ["A   Delft – $x_$", "50%", "B   $x_$ – Ede", "50%"]


class Idle:
    def schedule(self, slot):
        return {}


def test_a_run_without_paths_has_its_pictures(tmp_path):
    result = run(line("a", "b"), Idle(), slots=1)
    assert "No path was allocated" in texts(qnexp.plot_load, result)
    draw_pictures(result, tmp_path)
    assert sorted(file.name for file in tmp_path.iterdir()) == sorted(FIGURES)


class Watched:
    def __init__(self):
        self._seen = []

    def schedule(self, slot):
        allocation = qnexp.StaticFifo().schedule(slot)
        paths = {
            request: [list(path.nodes) for path in each] for request, each in allocation.items()
        }
        self._seen.append([(*request[:3], paths.get(request, [])) for request in slot.queue])
        return allocation


@pytest.mark.parametrize("max_wait_slots", [None, 0, 2])
def test_a_slots_queue_is_what_the_scheduler_saw(max_wait_slots):
    graph = nx.Graph([*pairwise("abcde"), ("x", "y")])
    nx.set_edge_attributes(graph, 20, "length_km")
    limits = {"queue_limit": 3, "max_wait_slots": max_wait_slots, "retries": 1}
    result = run(qnexp.from_networkx(graph), watched := Watched(), slots=15, **limits)
    assert result.summary["unroutable"] and result.summary["dropped"]
    for slot, seen in enumerate(watched._seen):
        queue = queue_in(result, slot)
        assert [(*each[:3], [nodes for nodes, _ in each.paths]) for each in queue] == seen


def test_a_slots_picture_counts_as_the_tables_do():
    result = run(arrivals=qnexp.Poisson(rate=30), slots=3)
    row, paths = result.slots.row(2, named=True), result.paths.filter(slot=2)
    counts = (
        f"{row['queued']} queued, {row['served']} served, {paths['success'].sum()} of {len(paths)}"
    )
    assert f"Slot 2: {counts} paths succeeded" in texts(qnexp.plot_slot, result, 2)
    for slot in (-1, 3, 1.5):
        with pytest.raises(qnexp.InputError, match="this run has the slots 0 to 2"):
            qnexp.plot_slot(result, slot)


def test_relays_are_marked_and_not_named():
    network = replace(line("Delft", "relay", "Ede"), relay_only=np.array([False, True, False]))
    shown = texts(qnexp.plot_network, network)
    assert {"Delft", "Ede", "Relay only"} <= set(shown) and "relay" not in shown


def test_a_large_network_without_coordinates_is_laid_out_by_its_links():
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(20, 20))
    nx.set_edge_attributes(graph, 5, "length_km")
    places = positions(network := qnexp.from_networkx(graph))
    lengths = np.linalg.norm(np.ptp(places[network.links], axis=1), axis=1)
    assert lengths.max() < 0.1 * np.ptp(places)


def test_a_picture_does_not_depend_on_those_drawn_before_it(tmp_path):
    def drawn(result):
        draw_pictures(result, tmp_path)
        return [(tmp_path / name).read_bytes() for name in FIGURES]

    first, other = drawn(run()), drawn(run(qnexp.paper_network("ws10", seed=1), slots=120))
    assert drawn(run()) == first
    assert not set(first) & set(other)


def test_results_and_networks_show_themselves_in_a_notebook():
    result = run()
    result.summary["<b>mine</b>"] = "<script>"
    html = result._repr_html_()
    assert re.search(f"Successes</th><td[^>]*>{result.summary['succeeded']}<", html)
    assert "&lt;b&gt;mine" in html and "<script>" not in html
    assert result.network._repr_png_().startswith(b"\x89PNG")


def test_draw_adds_what_is_missing_and_replaces_nothing(tmp_path, monkeypatch, capsys, caplog):
    def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["qnexp", *map(str, arguments)])
        draw.main()
        return capsys.readouterr().out

    monkeypatch.setattr("qnexp.cli.terminal.show_messages", lambda: None)
    for name in "abc":
        save_run(run(), tmp_path / name, figures=False)
    (tmp_path / "b/load.png").write_text("mine")
    (tmp_path / "c/summary.json").unlink()
    assert "b: network.png, metrics.png\n" in command(tmp_path)
    assert (tmp_path / "b/load.png").read_text() == "mine"
    assert "c is an unfinished run" in caplog.text
    assert "a: already drawn" in command(tmp_path)
    assert "a: slot_3.png" in command(tmp_path / "a", "--slot", 3)
    with pytest.raises(SystemExit, match="a: slot 30: this run has the slots 0 to 29"):
        command(tmp_path / "a", "--slot", 30)
    with pytest.raises(SystemExit, match="typo is not a directory"):
        command(tmp_path / "typo")


def test_stored_pairs_add_the_stock_to_the_runs_figure(tmp_path):
    result = run(physics=qnexp.RepeaterPhysics(), pairs=qnexp.StoredPairs(), slots=100)
    draw_pictures(result, tmp_path, ["metrics.png"])
    panels = {axes.get_ylabel(): axes for axes in figures._panels(figures._WITH_STOCK).axes}
    halves = [result.slots["stock"][start : start + 50].mean() for start in (0, 50)]
    assert panels["Stock (pairs)"].lines[0].get_ydata() == pytest.approx(halves)
