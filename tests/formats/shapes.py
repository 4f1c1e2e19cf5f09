"""One ring of four, as people and programs write it."""

import io
import json

import networkx as nx
import numpy as np

RING = [(0, 1, 12), (1, 2, 8), (2, 3, 9), (3, 0, 11)]
NAMES = "ABCD"
NAMED = [(NAMES[a], NAMES[b], km) for a, b, km in RING]
GRAPH = nx.Graph([(a, b, {"length": km}) for a, b, km in NAMED])
MATRIX = nx.to_numpy_array(GRAPH, weight="length")


def lines(template, links=NAMED):
    return "".join(template.format(*link, m=link[2] * 1000) + "\n" for link in links)


def saved_by_numpy(array):
    np.savetxt(text := io.StringIO(), array)
    return text.getvalue()


LISTS = {
    "spaces": lines("{} {} {}"),
    "commas": lines("{}, {}, {}"),
    "tabs": lines("{}\t{}\t{}\t"),
    "tabs and spaces": lines("{} {}\t{}", RING),
    "decimal commas": lines("{} {} {},0"),
    "semicolons": lines("{};{};{},0"),
    "units": lines("{} {} {m} m"),
    "comments": "# links from source to target\n% a ring\n" + lines("{} {} {}  # fibre"),
    "a unit in a comment": "# lengths in metres\n" + lines("{} {} {m}"),
    "a title": "The campus ring of fibre\n\n" + lines("{} {} {}"),
    "two lines of counts": "4\n4\n" + lines("{} {} {}", RING),
    "one line of counts": "4 4\n" + lines("{} {} {}", RING),
    "counts from a spreadsheet": "4,4,\n" + lines("{},{},{}", RING),
    "both ways": "4\n4\n" + lines("{0} {1} {2}\n{1} {0} {2}"),
    "a total": lines("{} {} {}") + "Total 40\n",
    "a total between commas": lines("{},{},{}") + "TOTAL,,40\n",
    "nodes named like headings": lines(
        "node{} node{} {}", [(a + 1, b + 1, km) for a, b, km in RING]
    ),
    "NumPy": saved_by_numpy(RING),
    "networkx": "\n".join(nx.generate_edgelist(GRAPH)),
}
MATRICES = {
    "labelled": ",A,B,C,D\nA,0,12,0,11\nB,12,0,8,0\nC,0,8,0,9\nD,11,0,9,0\n",
    "empty cells": "km;A;B;C;D\nA;;12;;11\nB;12;;8;\nC;;8;;9,0\nD;11;;9;\n",
    "dashes": "A B C D\nA - 12 inf 11\nB 12 - 8 inf\nC inf 8 - 9\nD 11 inf 9 -\n",
    "rows in another order": ",A,B,C,D\nD,11,0,9,0\nB,12,0,8,0\nC,0,8,0,9\nA,0,12,0,11\n",
    "labels above": "A,B,C,D\n0,12,0,11\n12,0,8,0\n0,8,0,9\n11,0,9,0\n",
    "labels like headings": "node1,node2,node3,node4\n0,12,0,11\n12,0,8,0\n0,8,0,9\n11,0,9,0\n",
    "labels before": "4\nA 0 12 0 11\nB 12 0 8 0\nC 0 8 0 9\nD 11 0 9 0\n",
    "numbers as labels": ",1,2,3,4\n1,0,12,0,11\n2,12,0,8,0\n3,0,8,0,9\n4,11,0,9,0\n",
    "pandas without its index": "0,1,2,3\n0,12,0,11\n12,0,8,0\n0,8,0,9\n11,0,9,0\n",
    "labels in another case": ",a,b,c,d\nA,0,12,0,11\nB,12,0,8,0\nC,0,8,0,9\nD,11,0,9,0\n",
    "spacers": "NaN,12,0,11\n,,,\n12,0,8,0\n0,8,0,9\n11,0,9,0\n,,,\n",
    "a comma after each row": "0,12,0,11,\n12,0,8,0,\n0,8,0,9,\n11,0,9,0,\n",
    "no labels": saved_by_numpy(MATRIX),
    "no labels, empty diagonal": ",12,,11\n12,,8,\n,8,,9\n11,,9,\n",
    "upper, in zeros": saved_by_numpy(np.triu(MATRIX)),
    "upper, in empty cells": ",A,B,C,D\nA,,12,,11\nB,,,8,\nC,,,,9\nD,,,,\n",
    "upper, labelled, no diagonal": ",B,C,D\nA,12,,11\nB,,8,\nC,,,9\n",
    "lower, labelled": ",A,B,C,D\nA,0\nB,12,0\nC,0,8,0\nD,11,0,9,0\n",
    "lower, labelled, no diagonal": ",A,B,C\nB,12,,\nC,,8,\nD,11,,9\n",
    "a unit in the title": "Distances (m)\n,B,C,D\nA,12000,,11000\nB,,8000,\nC,,,9000\n",
    "a unit in the corner": "m,A,B,C,D\nA,,12000,,11000\nB,,,8000,\nC,,,,9000\nD,,,,\n",
    "totals": ",A,B,C,D,Total\nA,0,12,0,11,23\nB,12,0,8,0,20\nC,0,8,0,9,17\nD,11,0,9,0,20\n"
    "Total,23,20,17,20,80\n",
}
TABLES = {
    "other ends": "Site A,Site Z,Cable length [m]\n" + lines("{},{},{m}"),
    "units in cells": "src;dst;dist\nA;B;12km\nB;C;8000,0 m\nC;D;9\nD;A;11 Km\n",
    "a row of units": "from,to,length,channels\n-,-,(m),#\n" + lines("{},{},{m},2"),
    "a unit in the title": "All distances are in metres\nfrom,to,length\n" + lines("{},{},{m}"),
    "a unit between spaces": "# source target length (m)\n" + lines("{} {} {m}"),
    "a total": "from,to,km,note\n" + lines("{},{},{},") + ",Sum,40,\n",
    "a sum with no label": "from,to,km\n" + lines("{},{},{}") + ",,40\n",
    "a sum with a long label": "from,to,km\n" + lines("{},{},{}") + "Total fibre laid,,40\n",
    "a total twice": "from,to,km\n" + lines("{},{},{}") + "Total,Total,40\n",
    "floats as ids": "from,to,km\n" + lines("{},{}.0,{}", RING),
    "ids with exponents": "from,to,km\n" + lines("{},{:.2E},{}", RING),
    "both ways": "from,to,km\n" + lines("{0},{1},{2}\n{1},{0},{2}"),
}


def links(source="source", target="target", of=NAMED):
    return [{source: a, target: b, "length": km} for a, b, km in of]


def nodes(key="id"):
    return [{key: name} for name in NAMES]


DIALECTS = {
    "src and dst": {"nodes": nodes(), "links": links("src", "dst")},
    "vis.js": {"Nodes": nodes(), "Edges": links("from", "to")},
    "by place": {"nodes": nodes(), "links": links(of=RING)},
    "by name": {
        "nodes": [{"id": n, "name": name} for n, name in enumerate(NAMES)],
        "links": links(),
    },
    "ends as floats": {
        "nodes": [{"id": n} for n in range(4)],
        "links": links(of=[(a, float(b), km) for a, b, km in RING]),
    },
    "D3, once drawn": {
        "nodes": nodes(),
        "links": links(of=[({"id": a, "x": 1}, {"id": b, "x": 2}, km) for a, b, km in NAMED]),
    },
    "names alone": {"nodes": list(NAMES), "edges": [[a, b, {"km": km}] for a, b, km in NAMED]},
    "triples": {"nodes": list(NAMES), "edges": NAMED},
    "no nodes": {"links": links()},
    "records": links(),
    "Cytoscape": nx.cytoscape_data(GRAPH),
    "Cytoscape, flat": {
        "elements": [
            {"data": {"id": "campus"}},
            *(
                {"data": node | {"parent": "campus"}, "position": {"x": 1, "y": 2}}
                for node in nodes()
            ),
            *({"data": link} for link in links()),
        ]
    },
    "adjacency": nx.adjacency_data(GRAPH),
    "graphology": {
        "attributes": {"length_unit": "m"},
        "nodes": [{"key": name, "attributes": {"x": 0, "y": 0}} for name in NAMES],
        "edges": [
            {"source": a, "target": b, "attributes": {"length": km * 1000}} for a, b, km in NAMED
        ],
    },
    "JGF": {
        "graphs": [
            {
                "nodes": {name: {} for name in NAMES},
                "edges": [{"source": a, "target": b, "metadata": {"km": km}} for a, b, km in NAMED],
            }
        ]
    },
    "units at the top": {
        "units": {"length": "m"},
        "network": {"nodes": nodes(), "links": links(of=[(a, b, km * 1000) for a, b, km in NAMED])},
    },
}


def gnpy():
    elements = [{"uid": name, "type": "Roadm"} for name in NAMES]
    elements.append({"uid": "trx", "type": "Transceiver"})
    ways = [["trx", "A"], ["A", "trx"]]
    for a, b, km in NAMED + [(b, a, km) for a, b, km in NAMED]:
        first = {"length": km - 2, "length_units": "km", "loss_coef": 0.2}
        curve = {"value": [0.3, 0.3], "frequency": [190e12, 196e12]}
        second = {"length": 2000, "length_units": "m", "loss_coef": curve}
        elements += [
            {"uid": f"{a}{b} 1", "type": "Fiber", "params": first},
            {"uid": f"{a}{b} amp", "type": "Edfa"},
            {"uid": f"{a}{b} 2", "type": "raman fiber", "params": second},
        ]
        ways.append([a, f"{a}{b} 1", f"{a}{b} amp", f"{a}{b} 2", b])
    steps = (step for way in ways for step in nx.utils.pairwise(way))
    return {"elements": elements, "connections": [{"from_node": a, "to_node": b} for a, b in steps]}


SHAPES = {
    **{f"list, {name}.txt": text for name, text in LISTS.items()},
    **{f"matrix, {name}.csv": text for name, text in MATRICES.items()},
    **{f"table, {name}.csv": text for name, text in TABLES.items()},
    **{f"{name}.json": json.dumps(tree, indent=1) for name, tree in DIALECTS.items()},
    "gnpy.json": json.dumps(gnpy(), indent=1),
}
