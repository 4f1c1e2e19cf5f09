import re
import sys
from collections import Counter
from contextlib import nullcontext
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from tempfile import mkdtemp

import networkx as nx
import numpy as np
import pytest
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text

import qnexp
from qnexp.cli import draw
from qnexp.figures.maps import positions
from qnexp.runs.directory import save_run
from qnexp.runs.pictures import FIGURES, draw_missing, link_use, queue_in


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
    assert link_use(result)[0] == pytest.approx(np.array(counts) / 30 / 2 / (1 + duplex))
    assert link_use(result)[0].mean() * (1 + duplex) == pytest.approx(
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
    assert [*filter(None, shown)][-4:] == ["Delft – $x_$", "50%", "$x_$ – Ede", "50%"]


class Idle:
    def schedule(self, slot):
        return {}


def test_a_run_without_paths_has_its_pictures(tmp_path):
    result = run(line("a", "b"), Idle(), slots=1)
    assert "No path was allocated" in texts(qnexp.plot_load, result)
    draw_missing(result, tmp_path)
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
    limits["physics"] = qnexp.PaperPhysics()
    result = run(qnexp.from_networkx(graph), watched := Watched(), slots=15, **limits)
    assert result.summary["unroutable"] and result.summary["dropped"]
    for slot, seen in enumerate(watched._seen):
        queue = queue_in(result, slot).select("request", "source", "destination", "nodes")
        assert [(*each, paths or []) for *each, paths in queue.rows()] == seen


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


def test_repeaters_and_passive_nodes_are_marked_apart_and_not_named():
    roles = {"relay_only": np.array([0, 1, 0, 0], bool), "passive": np.array([0, 0, 1, 0], bool)}
    network = replace(line("Delft", "relay", "patch", "Ede"), **roles)
    axes = qnexp.plot_network(network, ax=Figure().add_subplot())
    shown = {text.get_text() for text in axes.texts}
    assert {"Delft", "Ede", "Repeater", "Passive"} <= shown and not {"relay", "patch"} & shown
    assert any(text.startswith("4 nodes, 3 links") for text in shown)
    assert {line.get_marker() for line in axes.lines} == {"s", ".", "o"}


@pytest.mark.parametrize("side", [14, 20])
def test_a_network_without_coordinates_is_laid_out_by_its_links(side):
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side))
    nx.set_edge_attributes(graph, 5, "length_km")
    places = positions(network := qnexp.from_networkx(graph))
    lengths = np.linalg.norm(np.ptp(places[network.links], axis=1), axis=1)
    assert lengths.max() < 0.1 * np.ptp(places)


def test_a_picture_does_not_depend_on_those_drawn_before_it(tmp_path):
    def drawn(result):
        draw_missing(result, folder := Path(mkdtemp(dir=tmp_path)))
        return [(folder / name).read_bytes() for name in FIGURES]

    first, other = drawn(run()), drawn(run(qnexp.paper_network("ws10", seed=1), slots=120))
    assert drawn(run()) == first
    assert not set(first) & set(other)


def test_results_and_networks_show_themselves_in_a_notebook():
    result = run()
    result.summary["<b>mine</b>"] = "<script>"
    html = result._repr_html_()
    assert re.search(rf"Successes *</td><td>{result.summary['succeeded']} *<", html)
    assert "&lt;b&gt;mine" in html and "<script>" not in html
    assert result.network._repr_png_().startswith(b"\x89PNG")


def test_draw_adds_what_is_missing_and_replaces_nothing(tmp_path, monkeypatch, capsys, caplog):
    def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["qnexp", *map(str, arguments)])
        draw.main()
        return capsys.readouterr().out

    for name in "abc":
        save_run(run(), tmp_path / name, figures=False)
    (tmp_path / "b/load.png").write_text("mine")
    (tmp_path / "c/summary.json").unlink()
    assert "b: network.png, metrics.png\n" in command(tmp_path)
    assert (tmp_path / "b/load.png").read_text() == "mine"
    assert "c is an unfinished run" in caplog.text
    assert "a: already drawn" in command(tmp_path)
    assert "a: slot_3.png" in command(tmp_path / "a", "--slot", 3)
    with pytest.raises(qnexp.InputError, match=r"slot 30: .*a has the slots 0 to 29"):
        command(tmp_path / "a", "--slot", 30)
    with pytest.raises(qnexp.InputError, match="typo is not a directory"):
        command(tmp_path / "typo")


@pytest.fixture
def drawn(tmp_path, monkeypatch):
    """The texts of a result's metrics.png, the points of its lines, and its bars by colour."""
    figures = []

    def figure(file, size, **_):
        file.touch()
        figures.append(Figure(size))
        return nullcontext(figures[-1])

    def draw(result):
        folder = Path(mkdtemp(dir=tmp_path))
        for name in ("network.png", "load.png"):
            (folder / name).touch()
        draw_missing(result, folder)
        artists = figures.pop().artists
        return (
            [each for each in artists if isinstance(each, Text)],
            [each for each in artists if isinstance(each, Line2D)],
            [
                bar[:, 0]
                for each in artists
                if isinstance(each, LineCollection) and each.get_linewidth()[0] > 5
                for bar in each.get_segments()
            ],
        )

    monkeypatch.setattr("qnexp.figures.run.figure", figure)
    return draw


def test_stored_pairs_add_the_stock_to_the_runs_figure(drawn):
    result = run(physics=qnexp.RepeaterPhysics(), pairs=qnexp.StoredPairs(), slots=100)
    (*before, title), (*_, stock), _ = drawn(result)
    halves = [result.slots["stock"][start : start + 50].mean() for start in (0, 50)]
    assert title.get_text() == "Stock (pairs)"
    assert stock.get_ydata() == pytest.approx(halves)
    tick = before[-1]  # The highest of the stock's stands where the line would have its value.
    place = stock.get_transform().transform((0, float(tick.get_text().replace(",", ""))))
    assert place[1] == pytest.approx(tick.get_transform().transform(tick.get_position())[1])


@pytest.mark.parametrize(("want", "first"), [("key", "key_bits_per_s"), ("pairs", "pairs_per_s")])
def test_a_run_of_flows_draws_each_flows_rate_and_what_its_links_carried(drawn, want, first):
    flows = qnexp.Flows(between=[("a", "b"), ("a", "c")], want=want)
    physics = qnexp.OneShotPhysics(link_success=1, swap_success=1, slot_us=1e6)
    result = run(
        line("a", "b", "c", channels=2), qnexp.DynamicFifo(), 5, arrivals=flows, physics=physics
    )
    words, _, bars = drawn(result)
    lengths, rates = np.ptp(bars[:2], axis=1), result.node_pairs[first].sort(descending=True)
    assert lengths / lengths[0] == pytest.approx(rates.to_numpy() / rates[0])
    assert any("Key" in each.get_text() for each in words) == (want == "key")
    shown = texts(qnexp.plot_load, result)
    listed = shown[shown.index("Busiest links, in pairs/s") + 1 :]
    assert listed[:3] == ["a – b", "2.00", "2 flows, 100% in use"]
    assert listed[3:] == ["b – c", "1.00", "1 flow, 50% in use"]


def test_a_run_with_jobs_draws_each_from_its_arrival_to_its_end(drawn, tmp_path):
    rows = "slot,source,destination,job,task,after", "2,a,b,x,1,", "2,a,b,x,2,1", "7,a,b,y,1,"
    (tmp_path / "jobs.csv").write_text("\n".join(rows))
    physics = qnexp.OneShotPhysics(link_success=1, slot_us=1000)
    arrivals = qnexp.Trace(path=tmp_path / "jobs.csv")
    words, marks, bars = drawn(run(line("a", "b"), slots=9, arrivals=arrivals, physics=physics))
    assert [list(bar) for bar in bars[:-1]] == [[2, 4], [7, 8]]  # The last is the key's.
    assert sorted(marks[0].get_xdata()) == [3, 4, 8]
    assert [each.get_text() for each in words if "#" in each.get_text()] == ["x #0", "y #1"]
