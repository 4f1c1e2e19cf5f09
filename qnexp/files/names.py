"""The headings that all tables share, best first. Case, spaces and punctuation never matter."""

_END_PAIRS = (
    *(("source", "target"), ("from", "to"), ("src", "dst"), ("node1", "node2")),
    *(("node_a", "node_b"), ("origin", "dest"), ("start", "end")),
    *(("source_node", "target_node"), ("source_node", "destination_node")),
    ("from_node", "to_node"),
    *(("source_id", "target_id"), ("site_a", "site_b"), ("u", "v")),
    *(("src", "tgt"), ("src", "sink"), ("src_node", "dst_node"), ("origin_node", "dest_node")),
    *(("start_node", "end_node"), ("node_from", "node_to"), ("node_i", "node_j")),
    *(("src_id", "dst_id"), ("origin_id", "destination_id"), ("from_id", "to_id")),
    *(("source_name", "target_name"), ("source_name", "destination_name")),
    *(("source_site", "target_site"), ("from_site", "to_site"), ("site1", "site2")),
    *(("from_city", "to_city"), ("city1", "city2"), ("city_a", "city_b")),
    *(("a_end", "b_end"), ("a_end", "z_end"), ("end_a", "end_b"), ("end1", "end2")),
    *(("node_a", "node_z"), ("site_a", "site_z"), ("endpoint1", "endpoint2")),
    *(("endpoint_a", "endpoint_b"), ("sender", "receiver")),
)
SOURCE_NAMES, TARGET_NAMES = (
    tuple(dict.fromkeys(names)) for names in zip(*_END_PAIRS, strict=True)
)
TARGET_NAMES = ("target", "destination", *TARGET_NAMES[1:])

CERTAIN_SOURCE_NAMES = SOURCE_NAMES[:3]
"""The others, such as node1 and u, could as well be a node's name."""

NUMBER_NAMES = ("n", "num", "number")
"""A count, unless the column merely numbers the rows."""
COUNT_NAMES = (
    *("count", "counts", "quantity", "qty", "multiplicity", "repeats", "occurrences"),
    *("requests", "num_requests", "n_requests", "number_of_requests", "request_count", "arrivals"),
    *NUMBER_NAMES,
)
WEIGHT_NAMES = (
    *("weight", "weights", "demand", "probability", "prob", "share", "frequency", "freq"),
    *("traffic", "volume", "demand_value", *COUNT_NAMES),
)
TOTAL_LABEL = r"(?i)^\s*((grand |sub-?)?totals?|sum|average|mean)\b.{0,30}$"
"""Of a row or a column that sums up the others."""
