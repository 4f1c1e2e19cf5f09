"""One small network in every format, with the quirks of real files."""

import json

NODES = ("Évora", "NA", "007")
LINKS = {("Évora", "NA"): 12.5, ("NA", "007"): 0.35}

CSV = "from,to,length_m\nÉvora,NA,12500\nNA,007,350\n"

GML = """# A comment
Creator "a tool [1]"
graph [
  Note "two
lines"
  node [ id 0 label "&#201;vora" graphics [ x 1.0 y 2.0 ] ]
  node [ id 1 label "NA" Internal 1 ]
  node [ id 2 label "007" ]
  edge [ source 0 target 1 id "e1" Distance 12.5 ]
  edge [ source 1 target 2 length "350 m" ]
]
"""

GRAPHML = """<?xml version="1.0" encoding="utf-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns" xmlns:y="http://www.yworks.com/xml/graphml">
  <key id="d0" for="node" attr.name="label"/>
  <key id="d1" for="edge" attr.name="Length (km)"><default>12.5</default></key>
  <key id="d2" for="edge" attr.name="key"/>
  <graph edgedefault="undirected">
    <edge source="n0" target="n1"><data key="d2">0</data></edge>
    <node id="n0"><data key="d0">Évora</data></node>
    <node id="n1"><data key="d9"><y:ShapeNode>
      <y:Geometry x="3" y="4"/><y:NodeLabel>NA</y:NodeLabel>
    </y:ShapeNode></data></node>
    <node id="007"/>
    <edge source="n1" target="007"><data key="d1">0.35</data></edge>
  </graph>
</graphml>
"""

NODE_LINK = json.dumps(
    {
        "nodes": [{"id": 5, "name": "Évora", "note": "{["}, {"id": "NA"}, {"id": "007"}],
        "links": [
            {"source": 5, "target": "NA", "dist": 12.5},
            {"source": "NA", "target": "007", "length": 350, "unit": "m"},
        ],
    },
    indent=1,
    ensure_ascii=False,
)

D3 = json.dumps(
    {
        "nodes": [{"name": name} for name in NODES],
        "edges": [{"source": 0, "target": 1, "km": 12.5}, {"source": 1, "target": 2, "km": 0.35}],
    }
)

SEQUENCE = json.dumps(
    {
        "nodes": [
            *({"name": name, "type": "QuantumRouter", "memo_size": 50} for name in NODES),
            {"name": "middle", "type": "BSMNode"},
        ],
        "qconnections": [
            {"node1": "Évora", "node2": "NA", "distance": 12500, "attenuation": 0.00035}
        ],
        "qchannels": [
            {"source": "NA", "destination": "middle", "distance": 100, "attenuation": 0.0007},
            {"source": "007", "destination": "middle", "distance": 250, "attenuation": 0.0},
        ],
        "cconnections": [{"node1": "Évora", "node2": "007", "delay": 1e9}],
    },
    indent=1,
)

SNDLIB_NATIVE = """?SNDlib native format; type: network; version: 1.0
META (
  granularity = 6month
)
NODES (
  Évora ( 10.00 60.00 )  # longitude first
  NA ( 11.00 60.00 )
  007 ( 11.00 61.00 )
)
LINKS (
  L1 ( Évora NA ) 0.00 0.00 0.00 156.00 ( 155.00 156.00 )
  L2 ( NA 007 ) 0.00 0.00 0.00 156.00 ( )
)
DEMANDS (
  D1 ( Évora 007 ) 1 195.00 UNLIMITED
)
ADMISSIBLE_PATHS (
  D1 (
    P1 ( L1 L2 )
  )
)
"""

SNDLIB_XML = """<?xml version="1.0" encoding="UTF-8"?>
<network xmlns="http://sndlib.zib.de/network" version="1.0">
 <networkStructure>
  <nodes coordinatesType="geographical">
   <node id="Évora"><coordinates><x>10.0</x><y>60.0</y></coordinates></node>
   <node id="NA"><coordinates><x>11.0</x><y>60.0</y></coordinates></node>
   <node id="007"><coordinates><x>11.0</x><y>61.0</y></coordinates></node>
  </nodes>
  <links>
   <link id="L1"><source>Évora</source><target>NA</target></link>
   <link id="L2"><source>NA</source><target>007</target></link>
  </links>
 </networkStructure>
 <demands><demand id="D1"><source>Évora</source><target>007</target>
  <demandValue>195</demandValue></demand></demands>
</network>
"""

SQUIDASM = """# Two kinds of device, and a link whose arms differ.
device: &device
  num_qubits: 6
  T1: 0
  T2: 2e8
stacks:
  - {name: Évora, qdevice_typ: generic, qdevice_cfg: *device}
  - name: NA
    qdevice_typ: generic
    qdevice_cfg:
      <<: *device
      T2: 0
  - name: 007
    qdevice_typ: nv
    qdevice_cfg: {num_qubits: 3, carbon_T2: 1_500_000_000}
links:
  - stack1: Évora
    stack2: NA
    typ: heralded
    cfg: {length: 12.5, p_loss_length: 0.35, visibility: 0.9}
  - stack1: NA
    stack2: 007
    typ: heralded-double-click
    cfg: {length_A: 0.1, length_B: 0.25, p_loss_length_A: 0.7, p_loss_length_B: 0}
"""


def feature(kind, coordinates, **properties):
    shape = {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "properties": properties, "geometry": shape}


def collection(*features, **more):
    return json.dumps({"type": "FeatureCollection", **more, "features": features}, indent=1)


GEOJSON = collection(
    feature("Point", [10, 60], name="Évora"),
    feature("Point", [11, 60, 250], name="NA", id=2),
    feature("Point", [11, 61], name="007"),
    feature("LineString", [[10, 60], [11, 60]], start="Évora", end=2),
    feature("MultiLineString", [[[11, 60], [11, 60.5]], [[11, 60.5], [11, 61]]]),
)

WITH_LENGTHS = {
    "edges.csv": CSV,
    "zoo.gml": GML,
    "zoo.graphml": GRAPHML,
    "node_link.json": NODE_LINK,
    "d3.json": D3,
    "sequence.json": SEQUENCE,
    "squidasm.yaml": SQUIDASM,
}
WITH_DEGREES = {"sndlib.txt": SNDLIB_NATIVE, "sndlib.xml": SNDLIB_XML, "map.geojson": GEOJSON}
SAMPLES = WITH_LENGTHS | WITH_DEGREES


def lengths(network):
    columns = network.link_columns()
    ends = zip(columns["source"], columns["target"], strict=True)
    return dict(zip(ends, columns["length_km"], strict=True))
