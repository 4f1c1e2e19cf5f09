"""The network files of other simulators: SeQUeNCe, SquidASM and GNPy."""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from math import fsum, inf
from pathlib import Path
from typing import Any

import numpy as np

from qnexp.errors import InputError
from qnexp.formats.columns import plain
from qnexp.formats.trees import JsonObject, objects_under
from qnexp.messages import listed, quoted, some
from qnexp.network.readers.attributes import Attributes, Value, leaves, node_name
from qnexp.network.readers.draft import Draft
from qnexp.network.readers.vocabulary import LIKE_HARDWARE, Conventions, is_blank

_FROM_TEMPLATES = {
    "MemoryArray.fidelity": "fidelity",
    "MemoryArray.coherence_time": "coherence_time",
    "EntanglementSwapping.swapping_success_prob": "swap_success",
}
_STACK_KEYS = ("stacks", "processing_nodes")
_FROM_LINK_CONFIGS = {
    "length": "length (km)",
    "p_loss_length": "p_loss_length (dB/km)",
    "fidelity": "fidelity",
    "prob_success": "success_probability",
}
_QUANTUM_KEYS = ("qconnections", "qchannels")
_OWN_KEYS = ("source", "destination", "node1", "node2", "distance", "attenuation", "template")
_SITES, _FIBRES = ("Roadm", "Transceiver"), ("Fiber", "RamanFiber")
_TYPES = {plain(kind): kind for kind in (*_SITES, *_FIBRES, "Edfa", "Fused", "Multiband_amplifier")}
_READ = ("length", "length_units", "loss_coef")
_HZ_AT_1550_NM = 193.4e12


def is_sequence(root: JsonObject) -> bool:
    return any(key in root for key in _QUANTUM_KEYS)


def read_sequence(draft: Draft, path: Path, root: JsonObject) -> None:
    """Lengths are in metres and losses in dB/m. Classical connections are not fibre links."""
    draft.format = "SeQUeNCe JSON"
    draft.skip("graph", root, ("nodes", "templates", *_QUANTUM_KEYS))
    stations, fidelities = set(), {}
    for node in objects_under(path, root, "nodes"):
        if node.get("type") == "Controller":
            continue
        is_station = node.get("type") == "BSMNode"
        stated = _from_template(draft, root, node, {} if is_station else _FROM_TEMPLATES)
        if is_station:
            stations.add(str(node.get("name")))
            draft.unused_hardware |= dict.fromkeys(filter(LIKE_HARDWARE.search, node))
            continue
        values = stated | {key: value for key, value in node.items() if key != "template"}
        with draft.at(node.line):
            if (fidelity := stated.get("fidelity")) is not None:
                fidelities[node_name(node.get("name"))] = Value("fidelity", fidelity).number(0, 1)
                del values["fidelity"]
            if _is_at_most_0(values.get("coherence_time")):
                values["coherence_time"] = inf
        draft.add_node(node.line, node.get("name"), values)
    for connection in objects_under(path, root, "qconnections"):
        _from_template(draft, root, connection, {})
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
        fibre = _joined_arms(*(_arm(draft, channel) for channel in channels))
        draft.add_link(first.line, _ends(first)[0], _ends(second)[0], fibre)
    # SeQUeNCe gives each half of a fresh pair its own memory's fidelity. A link has just one.
    for place, link in enumerate(draft.links):
        stated_at_ends = [fidelities[end] for end in link[:2] if end in fidelities]
        if stated_at_ends and link.fidelity is None:
            draft.links[place], draft.revised = link._replace(fidelity=min(stated_at_ends)), True


def _from_template(
    draft: Draft, root: JsonObject, user: JsonObject, wanted: Mapping[str, str]
) -> dict[str, Any]:
    """The wanted values of the template that a node or a connection names."""
    name, templates = user.get("template"), root.get("templates")
    if not name:
        return {}
    template = templates.get(str(name)) if isinstance(templates, dict) else None
    if not isinstance(template, dict):
        draft.unused_hardware[f"{name} (a template that the file does not define)"] = None
        return {}
    values = dict(leaf for key, value in template.items() for leaf in leaves(key, value))
    draft.unused_hardware |= dict.fromkeys(key for key in values if key not in wanted)
    return {ours: values[theirs] for theirs, ours in wanted.items() if theirs in values}


def _is_at_most_0(time: object) -> bool:
    """So SeQUeNCe and SquidASM say that a memory never decays."""
    with suppress(InputError):
        return Value("time", time).number() <= 0
    return False


def _ends(link: JsonObject) -> tuple[object, object]:
    return link.get("source", link.get("node1")), link.get("destination", link.get("node2"))


def _fibre(link: JsonObject) -> dict[str, Any]:
    return {
        "distance (m)": link.get("distance"),
        "attenuation (dB/m)": link.get("attenuation"),
        **{key: value for key, value in link.items() if key not in _OWN_KEYS},
    }


def _arm(draft: Draft, channel: JsonObject) -> tuple[float, float]:
    with draft.at(channel.line):
        stated = Attributes(_fibre(channel), Conventions())
        length, loss = stated.length, stated.loss
        if length is None or loss is None:
            raise InputError("a quantum channel needs a distance and an attenuation")
    draft.skip("link", channel, _OWN_KEYS)
    return length.amount, loss.amount


def _joined_arms(one: tuple[float, float], other: tuple[float, float]) -> dict[str, float]:
    """Two arms to a midpoint station, in km and dB/km, as one link of the same length and loss."""
    (first_km, first), (second_km, second) = one, other
    length_km = first_km + second_km
    second_share = second_km / length_km if length_km else 0.5
    fibre = {
        "distance (km)": length_km,
        "attenuation (dB/km)": first + (second - first) * second_share,
    }
    return fibre if first_km == second_km else fibre | {"longer_arm_km": max(first_km, second_km)}


def is_squidasm(root: JsonObject) -> bool:
    return "nodes" not in root and any(key in root for key in _STACK_KEYS)


def read_squidasm(draft: Draft, path: Path, root: JsonObject) -> None:
    """Lengths are in km and times in ns. Classical links are not fibre links."""
    draft.format = "SquidASM's configuration"
    if shared := [key for key in ("hubs", "metro_hubs", "repeater_chains") if root.get(key)]:
        cause = f"its {listed(shared)} are not read; list each of their links under links"
        raise draft.error(root.line, cause)
    draft.skip("graph", {key: "…" for key in ("clinks", "cconnections") if root.get(key)})
    for stack in (each for key in _STACK_KEYS for each in objects_under(path, root, key)):
        device = _config(draft, stack, "qdevice_cfg")
        values = {"memories": device.pop("num_qubits", None)}
        if stack.get("qdevice_typ") == "generic" and "T2" in device:
            t2 = device.pop("T2")
            values["T2 (ns)"] = inf if _is_at_most_0(t2) else t2
        if _is_at_most_0(device.get("T1")):
            del device["T1"]
        draft.unused_hardware |= dict.fromkeys(device)
        others = {key: each for key, each in stack.items() if key not in ("name", "qdevice_cfg")}
        draft.add_node(stack.line, stack.get("name"), values | others)
    fibreless = 0
    for link in (each for key in ("links", "qlinks") for each in objects_under(path, root, key)):
        config = _config(draft, link, "cfg")
        with draft.at(link.line):
            values = _squidasm_link(str(link.get("typ")), config)
        if link.get("typ") in ("perfect", "depolarise") and "length (km)" not in values:
            values["length (km)"], fibreless = 0, fibreless + 1
        draft.unused_hardware |= dict.fromkeys(config)
        ends = [link.pop(f"stack{n}", None) or link.pop(f"node{n}", None) for n in (1, 2)]
        draft.skip("link", link, ("typ", "cfg"))
        draft.add_link(link.line, ends[0], ends[1], values)
    if fibreless:
        draft.warn(f"gave 0 km to {some(fibreless, 'link')} of a type that has no fibre")


def _config(draft: Draft, owner: JsonObject, key: str) -> dict[str, Any]:
    if not isinstance(config := owner.get(key) or {}, dict):
        raise draft.error(owner.line, f"{key} must hold keys with their values")
    return {name: value for name, value in config.items() if not is_blank(value)}


def _squidasm_link(kind: str, config: dict[str, Any]) -> dict[str, Any]:
    """Takes what it reads out of the `config`."""
    values = {ours: config.pop(key) for key, ours in _FROM_LINK_CONFIGS.items() if key in config}
    if kind == "perfect":
        values |= {"fidelity": 1, "success_probability": 1}
    if {"length_A", "length_B"} <= config.keys():
        lengths = [Value(key, config.pop(key)).number(0) for key in ("length_A", "length_B")]
        shared = values.pop("p_loss_length (dB/km)", None)
        losses = [config.pop(f"p_loss_length_{arm}", shared) for arm in "AB"]
        if losses.count(None) == 1:
            raise InputError("state p_loss_length for both arms, or for neither")
        db_km = [Value("p_loss_length", loss or 0).number(0) for loss in losses]
        fibre = _joined_arms(*zip(lengths, db_km, strict=True))
        values["length (km)"] = fibre.pop("distance (km)")
        values |= fibre | ({"attenuation (dB/km)": None} if None in losses else {})
    if "t_cycle" in config and "length (km)" not in values:  # With no flight, it is the attempt.
        values["prepare (ns)"] = config.pop("t_cycle")
    return values


def is_gnpy(root: JsonObject) -> bool:
    return isinstance(root.get("elements"), list) and "connections" in root


def read_gnpy(draft: Draft, path: Path, root: JsonObject) -> None:
    """The nodes are its ROADMs, and a link is the line of spans from one to the next."""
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
        if (kind := _TYPES.get(plain(_bare(element["type"])))) is None:
            cause = f"the type {quoted(element['type'])} is none of {', '.join(_TYPES.values())}"
            raise draft.error(element.line, cause)
        element["type"] = kind
        if elements.setdefault(element["uid"], element) is not element:
            raise draft.error(
                element.line, f"a second element has the uid {quoted(element['uid'])}"
            )
    return elements


def _bare(name: Any) -> Any:
    """Without the namespace that GNPy's newer JSON may put before a type or a unit."""
    return name.rpartition(":")[2] if isinstance(name, str) else name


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
        params = dict(span["params"]) if isinstance(span.get("params"), dict) else {}
        curve = params.pop("loss_coef_per_frequency", None)
        draft.skip("link", {key: value and "…" for key, value in params.items()}, _READ)
        values = {key: params.get(key) for key in _READ}
        values["length_units"] = _bare(values["length_units"])
        with draft.at(span.line):
            values["loss_coef"] = _at_1550_nm(curve or values["loss_coef"])
            stated = Attributes(values, Conventions(set_unit=draft.conventions.set_unit))
            length, loss = stated.length, stated.loss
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
    if isinstance(coefficient, list) and all(isinstance(each, dict) for each in coefficient):
        keys = {"value": "loss_coef_value", "frequency": "frequency"}
        coefficient = {old: [each.get(new) for each in coefficient] for old, new in keys.items()}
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
