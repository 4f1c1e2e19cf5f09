"""The time to read a network, against a library that only parses the file, and as maps grow."""

import json
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import networkx as nx
import numpy as np

import qnexp
from benchmarks.report import Row, in_turns
from qnexp.messages import held_back


def load(path: Path) -> qnexp.Network:
    with held_back():
        return qnexp.FileTopology(path=path).build()


def write_map(path: Path, lines: int) -> None:
    """Trunks of 20 points, each with three spurs that end on it between two of its points."""
    rng, drawn = np.random.default_rng(0), []
    for trunk in range(lines // 10):
        corner = np.array([trunk % 40 / 4, 45 + trunk // 40 / 4])
        points = corner + np.column_stack([np.linspace(0, 0.25, 20), rng.random(20) / 100])
        drawn.append(points)
        for first in (3, 9, 15):
            foot = points[first : first + 2].mean(axis=0)
            tip = foot + np.array([0, 0.1])
            # Three cables take different ways to the spur's end.
            drawn += [
                np.array([foot, (foot + tip) / 2 + [bend, 0], tip]) for bend in (-0.01, 0, 0.01)
            ]
    shapes = ({"type": "LineString", "coordinates": line.tolist()} for line in drawn)
    features = [{"type": "Feature", "properties": {}, "geometry": shape} for shape in shapes]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))


def measure() -> Iterator[Row]:
    graph = nx.gnm_random_graph(5000, 50_000, seed=0)
    nx.set_edge_attributes(graph, 12.5, "length_km")
    write_list = partial(nx.write_edgelist, data=["length_km"])
    with tempfile.TemporaryDirectory() as folder:
        for name, write, parse in (
            ("links.txt", write_list, nx.read_weighted_edgelist),
            ("links.graphml", nx.write_graphml, nx.read_graphml),
            ("links.gml", nx.write_gml, nx.read_gml),
        ):
            write(graph, path := Path(folder, name))
            ours, theirs, ratio = in_turns(partial(load, path), partial(parse, path), turns=3)
            times = f"{ours:.2f} s", f"networkx's reader: {theirs:.2f} s"
            yield Row(f"Reading `{name}`, with 50,000 links", *times, ratio)
        large, small = Path(folder, "large.geojson"), Path(folder, "small.geojson")
        write_map(large, 10_000)
        write_map(small, 1000)
        large_s, small_s, ratio = in_turns(partial(load, large), partial(load, small), turns=3)
        yield Row("A map of 10,000 lines", f"{large_s:.1f} s", f"1,000: {small_s:.2f} s", ratio)
