"""SeQUeNCe's JSON, in metres and dB/m. Its classical connections are not fibre links."""

from collections import defaultdict
from pathlib import Path
from typing import Any

from qnexp.errors import InputError
from qnexp.files.json_tree import JsonObject, objects_under
from qnexp.files.text import quoted
from qnexp.network.readers.attributes import Attributes
from qnexp.network.readers.conventions import Conventions
from qnexp.network.readers.draft import Draft

QUANTUM_KEYS = ("qconnections", "qchannels")
_OWN_KEYS = ("source", "destination", "node1", "node2", "distance", "attenuation")


def read_sequence(draft: Draft, path: Path, root: JsonObject) -> None:
    draft.format = "SeQUeNCe JSON"
    draft.skip("graph", root, ("nodes", *QUANTUM_KEYS))
    stations = set()
    for node in objects_under(path, root, "nodes"):
        if node.get("type") == "BSMNode":
            stations.add(str(node.get("name")))
        elif node.get("type") != "Controller":
            draft.add_node(node.line, node.get("name"), node)
    for connection in objects_under(path, root, "qconnections"):
        draft.add_link(connection.line, *_ends(connection), _fibre(connection))
    arms = defaultdict(list)
    for channel in objects_under(path, root, "qchannels"):
        source, destination = _ends(channel)
        if str(destination) in stations:
            arms[str(destination)].append(channel)
        else:
            draft.add_link(channel.line, source, destination, _fibre(channel), directed=True)
    for station, channels in arms.items():
        if len(channels) != 2:
            cause = f"the BSMNode {quoted(station)} needs 2 quantum channels, not {len(channels)}"
            raise draft.error(channels[-1].line, cause)
        first, second = channels
        draft.add_link(first.line, _ends(first)[0], _ends(second)[0], _joined(draft, channels))


def _ends(link: JsonObject) -> tuple[object, object]:
    return link.get("source", link.get("node1")), link.get("destination", link.get("node2"))


def _fibre(link: JsonObject) -> dict[str, Any]:
    return {
        "distance (m)": link.get("distance"),
        "attenuation (dB/m)": link.get("attenuation"),
        **{key: value for key, value in link.items() if key not in _OWN_KEYS},
    }


def _joined(draft: Draft, arms: list[JsonObject]) -> dict[str, float]:
    """The two arms of a midpoint station as one link of the same length and loss."""
    fibres = []
    for arm in arms:
        stated = Attributes(_fibre(arm), Conventions())
        try:
            length, loss = stated.length, stated.loss
        except InputError as error:
            raise draft.error(arm.line, error) from None
        if length is None or loss is None:
            raise draft.error(arm.line, "a quantum channel needs a distance and an attenuation")
        fibres.append((length.amount, loss.amount))
    (first_km, first), (second_km, second) = fibres
    length_km = first_km + second_km
    second_share = second_km / length_km if length_km else 0.5
    fibre = {
        "distance (km)": length_km,
        "attenuation (dB/km)": first + (second - first) * second_share,
    }
    for arm in arms:
        draft.skip("link", arm, _OWN_KEYS)
    return fibre
