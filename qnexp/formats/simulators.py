"""The network files of other simulators: SeQUeNCe, SquidASM and GNPy."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qnexp.errors import InputError
from qnexp.formats.columns import plain
from qnexp.formats.draft import Draft, leaves
from qnexp.formats.numbers import is_number, number
from qnexp.formats.text import blaming, objects_under
from qnexp.formats.vocabulary import VOCABULARY
from qnexp.messages import listed, quoted, some

Config = dict[str, Any]
_SEQUENCE_DETECTOR = 0.9
"""The efficiency of a SeQUeNCe detector that states none."""
_BRIGHT_STATE = 0.1
"""SquidASM's files leave the bright state of a single click to each request."""
_SITES, _FIBRES = ("roadm", "transceiver"), ("fiber", "ramanfiber")
_HZ_AT_1550_NM = 193.4e12


def _in_series(spans: Sequence[tuple[float, float | None]], are_arms: bool = False) -> Config:
    """Fibres, each in km and perhaps dB/km, as one. Two may be the arms to a midpoint station."""
    lengths = [km for km, _ in spans]
    lossy = [(km, db_km) for km, db_km in spans if km and db_km is not None]
    loss_db, km = math.fsum(km * db_km for km, db_km in lossy), math.fsum(km for km, _ in lossy)
    return {
        "length_km": math.fsum(lengths),
        "attenuation_db_km": round(loss_db / km, 12) if lossy else None,
        "longer_arm_km": max(lengths) if are_arms and len(set(lengths)) > 1 else None,
    }


def _span(length: Any, unit: str, loss: Any, per: str) -> tuple[float, float | None]:
    rules = VOCABULARY["link"]
    db_km = None if loss is None else rules["attenuation_db_km"].number("attenuation", loss, per)
    return rules["length_km"].number("the length", length, unit), db_km


def read_sequence(draft: Draft, root: Config) -> None:
    """Lengths are in metres and losses in dB/m. Classical connections are not fibre links."""
    draft.format, taken = "SeQUeNCe JSON", defaultdict[str, set[str]](set)
    read = ("nodes", "templates", "qconnections", "qchannels", "formalism")
    draft.set_graph({key: value for key, value in root.items() if key not in read})
    known = root["templates"] if isinstance(root.get("templates"), dict) else {}
    templates = {name: dict(leaves(each)) for name, each in known.items() if isinstance(each, dict)}

    def take(user: Config, *keys: str) -> Any:
        """The value under the first of the dotted keys, in the template that the `user` names."""
        if not (name := str(user.get("template") or "")):
            return None
        if name not in templates:
            raise InputError(f"the template {quoted(name)} is used, but not defined")
        taken[name].add(key := next((key for key in keys if key in templates[name]), ""))
        return templates[name].get(key)

    def add_link(ends: Sequence[Any], arms: list[Config], station: Config, one_way: bool) -> None:
        with blaming(f"{draft.origin}, link {quoted('–'.join(map(str, ends)))}"):
            spans = [_span(a.get("distance"), "m", a.get("attenuation"), "db/m") for a in arms]
            values = _sequence_pairs([nodes.get(str(end), {}) for end in ends], station, take)
        own = ("source", "destination", "node1", "node2", "distance", "attenuation", "template")
        values |= {key: value for key, value in arms[0].items() if key not in own}
        draft.add_link(ends[0], ends[1], _in_series(spans, are_arms=True) | values, one_way)

    nodes = {str(node.get("name")): node for node in objects_under(draft.origin, root, "nodes")}
    stations = {name: list[Config]() for name in nodes if nodes[name].get("type") == "BSMNode"}
    for name, node in nodes.items():
        if node.get("type") not in ("BSMNode", "Controller"):
            with blaming(f"{draft.origin}, node {quoted(name)}"):
                values = _sequence_router(node, take, root.get("formalism"))
            draft.add_node(node.get("name"), values)
    for connection in objects_under(draft.origin, root, "qconnections"):
        add_link(_sequence_ends(connection), [connection], connection, one_way=False)
    for channel in objects_under(draft.origin, root, "qchannels"):
        if str((ends := _sequence_ends(channel))[1]) in stations:
            stations[str(ends[1])].append(channel)
        else:
            add_link(ends, [channel], {}, one_way=True)
    for name, arms in stations.items():
        if len(arms) != 2:
            raise draft.error(f"the BSMNode {quoted(name)} needs 2 qchannels, not {len(arms)}")
        add_link([_sequence_ends(arm)[0] for arm in arms], arms, nodes[name], one_way=False)
    for name, keys in taken.items():
        unused = ((key, value) for key, value in templates[name].items() if key not in keys)
        draft.unread["hardware"] |= {key: value for key, value in unused if is_number(value)}


def _sequence_ends(link: Config) -> tuple[Any, Any]:
    return link.get("source", link.get("node1")), link.get("destination", link.get("node2"))


def _sequence_router(node: Config, take: Callable[..., Any], formalism: Any) -> Config:
    own = {key: value for key, value in node.items() if key != "template"}
    time = own.pop("coherence_time", take(node, "MemoryArray.coherence_time"))
    errors = take(node, "MemoryArray.decoherence_errors") or [1 / 3] * 3
    decay = _sequence_decay(time, errors if formalism == "bell_diagonal" else None)
    return {"swap_success": take(node, "EntanglementSwapping.swapping_success_prob")} | decay | own


def _sequence_pairs(routers: Sequence[Config], station: Config, take: Callable[..., Any]) -> Config:
    """Each end has its own fidelity and efficiency. A link has the lower one, and their mean."""
    kinds = ["SingleAtomBSM", "SingleHeraldedBSM"]
    kinds = kinds[::-1] if take(station, "encoding_type") == "single_heralded" else kinds
    fidelities = (take(router, "MemoryArray.fidelity") for router in routers)
    fidelity = min((number("fidelity", f, 0, 1) for f in fidelities if f is not None), default=None)
    chances = [(take(router, "MemoryArray.efficiency"), 1.0) for router in routers]
    for detector in (0, 1):
        keys = (f"{kind}.detectors.{detector}.efficiency" for kind in kinds)
        chances.append((take(station, *keys), _SEQUENCE_DETECTOR))
    known = (usual if own is None else number("efficiency", own, 0, 1) for own, usual in chances)
    efficiency = math.sqrt(math.prod(known)) if any(own is not None for own, _ in chances) else None
    return {"fidelity": fidelity, "detection_efficiency": efficiency}


def _sequence_decay(coherence_time: Any, errors: Any) -> Config:
    """Under Bell-diagonal states, the Pauli `errors` share the rate 1/T among X, Y and Z.

    Each shrinks the two other axes at twice its rate, so equal shares depolarize at 4/(3T).
    """
    if coherence_time is None:
        return {}
    seconds = number("coherence_time", coherence_time, highest=math.inf)
    rate = 1 / seconds if seconds > 0 else 0  # A time of -1 means no decay.
    if errors is None or not rate:
        return {"memory_dephasing_rate_hz": rate}
    if not isinstance(errors, list) or len(errors) != 3:
        raise InputError("decoherence_errors must be three numbers")
    x, y, z = (rate * number("decoherence_errors", each, 0, 1) for each in errors)
    if 2 * z >= x + y:
        return {"depolarizing_rate_hz": 2 * (x + y), "memory_dephasing_rate_hz": 2 * z - (x + y)}
    return {"t1": 1 / (2 * (x + y)), "t2": 1 / (x + y + 2 * z)}


def read_squidasm(draft: Draft, root: Config) -> None:
    """Lengths are in km and times in ns. Classical links are not fibre links."""
    draft.format = "SquidASM's configuration"
    if shared := [key for key in ("hubs", "metro_hubs", "repeater_chains") if root.get(key)]:
        raise draft.error(f"its {listed(shared)} are not read; list their links under links")

    for stack in objects_under(draft.origin, root, "stacks", "processing_nodes"):
        with blaming(f"{draft.origin}, node {quoted(stack.get('name'))}"):
            values = _squidasm_device(config := _config_of(stack, "qdevice_cfg"))
        draft.add_node(stack.get("name"), values)
        draft.unread["hardware"] |= config
    for link in objects_under(draft.origin, root, "links", "qlinks"):
        source, target = (link.get(f"stack{n}") or link.get(f"node{n}") for n in (1, 2))
        with blaming(f"{draft.origin}, link {quoted(f'{source}–{target}')}"):
            kind, config = str(link.get("typ")), _config_of(link, "cfg")
            if kind == "heralded-single-click":
                config.setdefault("alpha", _BRIGHT_STATE)
            is_plain = kind == "perfect" or kind.startswith("depolarise")
            values = _squidasm_plain(kind, config) if is_plain else _squidasm_heralded(config)
        draft.add_link(source, target, values)
        draft.unread["hardware"] |= {k: each for k, each in config.items() if is_number(each)}


def _config_of(owner: Config, key: str) -> Config:
    if not isinstance(config := owner.get(key) or {}, dict):
        raise InputError(f"{key} must hold keys with their values")
    return dict(leaves(config))


def _squidasm_device(config: Config) -> Config:
    """Takes what it reads out of the `config`. An NV centre stores its qubits in carbon."""
    values = {"memories": config.pop("num_qubits", 2)}
    t1, t2 = (config.pop(key, config.pop(f"carbon_{key}", None)) for key in ("T1", "T2"))
    if t1 is not None and number("T1", t1, highest=math.inf) > 0:  # A time of 0 means no decay.
        values["T1 (ns)"] = t1
    if t2 is not None and number("T2", t2, highest=math.inf) > 0:
        values["T2 (ns)"] = t2
    elif t2 is not None and "T1 (ns)" not in values:
        values["t2"] = math.inf
    steps = ("two_qubit_gate_time", "single_qubit_gate_time", "measure_time")
    if times := [number(key, config.pop(key), 0) for key in steps if key in config]:
        values["swap (ns)"] = sum(times)
    if (key := "two_qubit_gate_depolar_prob") in config:
        # The gate depolarizes both qubits, which flips each measured bit with half that chance.
        values["swap_error"] = 4 / 3 * (1 - (1 - number(key, config.pop(key), 0, 1) / 2) ** 2)
    return values


def _squidasm_plain(kind: str, config: Config) -> Config:
    values = {"fidelity": 1, "success_probability": 1} if kind == "perfect" else {}
    ours = {"fidelity": "fidelity", "prob_success": "success_probability", "length": "length_km"}
    if "length" not in config:  # With no flight, the cycle is the whole attempt.
        values["length_km"], ours["t_cycle"] = 0, "prepare (ns)"
    return values | {name: config.pop(key) for key, name in ours.items() if key in config}


def _squidasm_heralded(config: Config) -> Config:
    def by_arm(key: str, usual: Any, highest: float = 1) -> list[float]:
        shared = config.pop(key, usual)
        return [number(key, config.pop(f"{key}_{arm}", shared), 0, highest) for arm in "AB"]

    whole_km = config.pop("length", None)
    lengths = by_arm("length", whole_km and number("length", whole_km, 0) / 2, 1e15)
    detector = number("detector_efficiency", config.pop("detector_efficiency", 1), 0, 1)
    coupled = math.prod(1 - lost for lost in by_arm("p_loss_init", 0))
    weight = math.prod((4 * each - 1) / 3 for each in by_arm("emission_fidelity", 1))
    arms = list(zip(lengths, by_arm("p_loss_length", 0.25, 1e15), strict=True))
    return _in_series(arms, are_arms=True) | {
        "detection_efficiency": detector * math.sqrt(coupled),
        "dark_count": config.pop("dark_count_probability", 0),
        "visibility": config.pop("visibility", 1),
        "bright_state": config.pop("alpha", None),
        "fidelity": (1 + 3 * weight) / 4,
    }


def read_gnpy(draft: Draft, root: Config) -> None:
    """The nodes are its ROADMs, and a link is the line of spans from one to the next."""
    draft.format = "GNPy JSON"
    found = objects_under(draft.origin, root, "elements")
    elements = {str(element.get("uid")): element for element in found}
    # Newer files put a namespace before a type or a unit.
    kinds = {uid: plain(str(each.get("type")).rpartition(":")[2]) for uid, each in elements.items()}
    known = {*_SITES, *_FIBRES, "edfa", "fused", "multibandamplifier"}
    if unknown := [elements[uid].get("type") for uid, kind in kinds.items() if kind not in known]:
        raise draft.error(f"the type {quoted(unknown[0])} is not one of GNPy's elements")
    after: dict[str, dict[str, None]] = defaultdict(dict)
    for connection in objects_under(draft.origin, root, "connections"):
        source, target = (str(connection.get(key)) for key in ("from_node", "to_node"))
        if missing := {source, target} - elements.keys():
            raise draft.error(f"a connection ends at {listed(missing)}, which is no element's uid")
        after[source][target] = None
    sites, lines, passed = [uid for uid in elements if kinds[uid] in _SITES], [], set()
    for site, uid in [(start, step) for start in sites for step in after[start]]:
        way = []
        while kinds[uid] not in _SITES and after[uid]:
            if uid in passed or len(after[uid]) > 1:
                raise draft.error(f"the line splits or joins at {quoted(uid)}; only a Roadm can")
            passed.add(uid)
            way.append(uid)
            (uid,) = after[uid]
        if kinds[uid] in _SITES:
            lines.append((site, uid, [each for each in way if kinds[each] in _FIBRES]))
    used = {uid for *_, spans in lines for uid in spans}
    if loose := [uid for uid in elements if kinds[uid] in _FIBRES and uid not in used]:
        draft.warn(f"left out {some(len(loose), 'fibre')} not between two sites: {listed(loose)}")
    # A transceiver that is patched to a ROADM is part of that site.
    patches = (pair for *ends, spans in lines if not spans for pair in (ends, ends[::-1]))
    site_of = {one: other for one, other in patches if (kinds[other], kinds[one]) == _SITES}
    for uid in (uid for uid in sites if uid not in site_of):
        stated = dict(leaves(elements[uid]))  # Its coordinates are often made up.
        place = [stated.get(f"metadata.location.{key}") for key in ("longitude", "latitude")]
        draft.add_node(uid, {"layout": place} if all(map(is_number, place)) and any(place) else {})
    for source, target, spans in lines:
        source, target = site_of.get(source, source), site_of.get(target, target)
        if spans or source != target:
            fibre = _in_series([_gnpy_span(draft, elements[uid]) for uid in spans])
            draft.add_link(source, target, fibre, directed=True)


def _gnpy_span(draft: Draft, element: Config) -> tuple[float, float | None]:
    params = element["params"] if isinstance(element.get("params"), dict) else {}
    unit = str(params.get("length_units") or "").rpartition(":")[2]
    with blaming(f"{draft.origin}, fibre {quoted(element.get('uid'))}"):
        match loss := params.get("loss_coef_per_frequency") or params.get("loss_coef"):
            case {"frequency": list() as hertz, "value": list() as values}:
                curve = list(zip(hertz, values, strict=False))
            case [dict(), *_]:
                points = objects_under("its loss", {"loss_coef": loss}, "loss_coef")
                curve = [(each.get("frequency"), each.get("loss_coef_value")) for each in points]
            case _:
                curve = []
        if curve := [(number("frequency", f, 0, 1e18), number("loss", db)) for f, db in curve]:
            loss = float(np.interp(_HZ_AT_1550_NM, *np.array(sorted(curve)).T))
        return _span(params.get("length"), unit or draft.unit_of({}) or "km", loss, "db/km")
