"""The network files of other simulators: SeQUeNCe, SquidASM and GNPy."""

from collections import defaultdict
from contextlib import suppress
from math import fsum
from pathlib import Path
from typing import Any

import numpy as np

from qnexp.errors import InputError
from qnexp.files.columns import plain
from qnexp.files.messages import listed, quoted, some
from qnexp.files.trees import JsonObject, objects_under
from qnexp.network.readers.attributes import Attributes, Value
from qnexp.network.readers.draft import Draft
from qnexp.network.readers.vocabulary import Conventions

QUANTUM_KEYS = ("qconnections", "qchannels")
_OWN_KEYS = ("source", "destination", "node1", "node2", "distance", "attenuation")
_SITES, _FIBRES = ("Roadm", "Transceiver"), ("Fiber", "RamanFiber")
_TYPES = {plain(kind): kind for kind in (*_SITES, *_FIBRES, "Edfa", "Fused", "Multiband_amplifier")}
_READ = ("length", "length_units", "loss_coef")
_HZ_AT_1550_NM = 193.4e12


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
        draft.add_link(first.line, _ends(first)[0], _ends(second)[0], _joined_arms(draft, channels))


def _ends(link: JsonObject) -> tuple[object, object]:
    return link.get("source", link.get("node1")), link.get("destination", link.get("node2"))


def _fibre(link: JsonObject) -> dict[str, Any]:
    return {
        "distance (m)": link.get("distance"),
        "attenuation (dB/m)": link.get("attenuation"),
        **{key: value for key, value in link.items() if key not in _OWN_KEYS},
    }


def _joined_arms(draft: Draft, arms: list[JsonObject]) -> dict[str, float]:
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


def is_gnpy(root: JsonObject) -> bool:
    return isinstance(root.get("elements"), list) and "connections" in root


def read_gnpy(draft: Draft, path: Path, root: JsonObject) -> None:
    draft.format = "GNPy JSON"
    elements = _elements(draft, objects_under(path, root, "elements"))
    lines = _lines(draft, elements, objects_under(path, root, "connections"))
    # A transceiver that is patched to a ROADM is part of that site.
    site_of = {
        one: other
        for source, target, spans in lines
        for one, other in ((source, target), (target, source))
        if not spans and (elements[one]["type"], elements[other]["type"]) == _SITES[::-1]
    }
    sites = [uid for uid, element in elements.items() if element["type"] in _SITES]
    for uid in sites:
        if uid not in site_of:
            draft.add_node(elements[uid].line, uid, _location(elements[uid]))
    for source, target, spans in lines:
        ends = site_of.get(source, source), site_of.get(target, target)
        if spans or ends[0] != ends[1]:
            line = (spans or [elements[source]])[0].line
            draft.add_link(line, *ends, _joined_spans(draft, spans), directed=True)
    others = {element["type"] for element in elements.values()} - {*_SITES, *_FIBRES}
    draft.skip("link", {f"{kind} elements": "…" for kind in sorted(others)})


def _elements(draft: Draft, listed_elements: list[JsonObject]) -> dict[str, JsonObject]:
    elements: dict[str, JsonObject] = {}
    for element in listed_elements:
        if not all(isinstance(element.get(key), str) for key in ("uid", "type")):
            raise draft.error(element.line, 'an element needs a "uid" and a "type", both text')
        if (kind := _TYPES.get(plain(element["type"]))) is None:
            cause = f"the type {quoted(element['type'])} is none of {', '.join(_TYPES.values())}"
            raise draft.error(element.line, cause)
        element["type"] = kind
        if elements.setdefault(element["uid"], element) is not element:
            raise draft.error(
                element.line, f"a second element has the uid {quoted(element['uid'])}"
            )
    return elements


def _lines(
    draft: Draft, elements: dict[str, JsonObject], connections: list[JsonObject]
) -> list[tuple[str, str, list[JsonObject]]]:
    """Each way from a site to the next, with its fibres."""
    after: dict[str, dict[str, None]] = defaultdict(dict)
    for connection in connections:
        source, target = connection.get("from_node"), connection.get("to_node")
        for end in (source, target):
            if not isinstance(end, str) or end not in elements:
                cause = f"a connection ends at {quoted(end)}, which is no element's uid"
                raise draft.error(connection.line, cause)
        after[str(source)][str(target)] = None
    lines, passed, used = [], set(), set()
    for site in [uid for uid, element in elements.items() if element["type"] in _SITES]:
        for uid in after[site]:
            way = []
            while elements[uid]["type"] not in _SITES and after[uid]:
                if uid in passed or len(after[uid]) > 1:
                    cause = f"the line splits or joins at {quoted(uid)}; only a Roadm can do that"
                    raise draft.error(elements[uid].line, cause)
                passed.add(uid)
                way.append(uid)
                (uid,) = after[uid]
            if elements[uid]["type"] in _SITES:
                used.update(way)
                lines.append(
                    (site, uid, [elements[n] for n in way if elements[n]["type"] in _FIBRES])
                )
    if loose := [
        uid for uid, each in elements.items() if each["type"] in _FIBRES and uid not in used
    ]:
        draft.warn(f"left out {some(len(loose), 'fibre')} not between two sites: {listed(loose)}")
    return lines


def _location(element: JsonObject) -> dict[str, Any]:
    """GNPy's coordinates are often made up, so they serve for drawing, and only if they can."""
    with suppress(KeyError, TypeError, InputError):
        location = element["metadata"]["location"]
        values = {key: location[key] for key in ("longitude", "latitude")}
        point = Attributes(values, Conventions()).point
        return values if point and any(point[:2]) else {}
    return {}


def _joined_spans(draft: Draft, spans: list[JsonObject]) -> dict[str, float | None]:
    """The spans as one fibre of the same length and loss."""
    fibres = []
    for span in spans:
        params = span["params"] if isinstance(span.get("params"), dict) else {}
        draft.skip("link", {key: value and "…" for key, value in params.items()}, _READ)
        values = {key: params.get(key) for key in _READ}
        try:
            values["loss_coef"] = _at_1550_nm(values["loss_coef"])
            stated = Attributes(values, Conventions(set_unit=draft.conventions.set_unit))
            length, loss = stated.length, stated.loss
        except InputError as error:
            raise draft.error(span.line, error) from None
        if length is None:
            raise draft.error(span.line, f"the fibre {quoted(span['uid'])} has no length")
        fibres.append((length.amount, loss.amount if loss else None))
    lossy = [(km, db_km) for km, db_km in fibres if km and db_km is not None]
    mean = fsum(km * db_km for km, db_km in lossy) / fsum(km for km, _ in lossy) if lossy else None
    return {
        "length (km)": fsum(km for km, _ in fibres),
        "loss_coef (dB/km)": mean and round(mean, 12),
    }


def _at_1550_nm(coefficient: Any) -> Any:
    """A loss may be listed by frequency."""
    match coefficient:
        case {"value": [_, *_] as values, "frequency": list() as hertz} if len(values) == len(
            hertz
        ):
            curve = sorted(
                (Value("frequency", at).number(0, 1e18), Value("loss_coef", value).number(0))
                for at, value in zip(hertz, values, strict=True)
            )
            return float(np.interp(_HZ_AT_1550_NM, *np.array(curve).T))
    return coefficient
