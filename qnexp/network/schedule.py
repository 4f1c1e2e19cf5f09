"""Links whose loss, attenuation or length follows a table, as in a satellite's pass."""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from itertools import count, groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from qnexp.formats.columns import SOURCE_NAMES, TARGET_NAMES, Column, optional
from qnexp.formats.numbers import TO_DB, TO_DB_KM, TO_KM
from qnexp.formats.table import Table, read_table
from qnexp.formats.text import LastRead
from qnexp.limits import MAX_ATTENUATION_DB_KM, MAX_CHANNELS, MAX_LINK_KM
from qnexp.messages import quoted, some
from qnexp.network.dynamics import Dynamics, with_fibre
from qnexp.network.names import with_known_nodes
from qnexp.network.network import Floats, Network, ends_of
from qnexp.settings import InputFile

MAX_SCHEDULE_ROWS = 1_000_000
END_NAMES = [
    tuple(name for name in names if name not in ("start", "end"))  # Here those are slots.
    for names in (SOURCE_NAMES, TARGET_NAMES)
]
_MOST_DB = MAX_ATTENUATION_DB_KM * MAX_LINK_KM
_STATES = dict.fromkeys(("up", "on", "true", "yes", "1"), True) | dict.fromkeys(
    ("down", "off", "false", "no", "0"), False
)


_STARTS = ("start_slot", "from_slot", "down_slot", "start")
_COLUMNS = (
    Column("slot", int, ("time_slot", *_STARTS), blanks=True, minimum=0),
    optional("start_slot", int, minimum=0),  # Beside `slot`, for the rows that are outages.
    optional("end_slot", int, "to_slot", "up_slot", "end", minimum=0),
    Column("source", str, (*END_NAMES[0], "node"), blanks=True),
    optional("target", str, *END_NAMES[1]),
    optional("node", str),
    optional(
        "loss_db",
        float,
        *("total_loss", "total_loss_db", "link_loss_db", "channel_loss_db", "attenuation_db"),
        stems=("loss", "fibre_loss", "fiber_loss"),
        scale=TO_DB,
        minimum=0,
        maximum=math.inf,
    ),
    optional(
        "attenuation_db_km",
        float,
        *("attenuation", "attenuation_db_per_km", "loss_db_km", "loss_db_per_km"),
        stems=("attenuation_in",),
        scale=TO_DB_KM,
        minimum=0,
        maximum=MAX_ATTENUATION_DB_KM,
    ),
    optional(
        "length_km",
        float,
        stems=("length", "distance", "range", "slant_range", "fibre_length", "fiber_length"),
        scale=TO_KM,
        minimum=0,
        maximum=MAX_LINK_KM,
    ),
    optional("channels", int, minimum=0, maximum=MAX_CHANNELS),
    optional("status", str, "up", "state", "is_up", "available"),
    optional("down", bool, "outage", "is_down"),
)
_VALUES = ("loss_db", "attenuation_db_km", "length_km", "channels", "up")


class Schedule(Dynamics):
    """Links change as a table says, and keep the network's own values until it does.

    Args:
        path: A table with the columns `slot`, `source` and `target`, and any of `loss_db`,
            `attenuation_db_km`, `length_km`, `channels` and `status` (up or down). Each value
            holds from its slot on, or until just before an `end_slot`. In a table that has
            `end_slot`, a row with no value is an outage, as in `Outages`. The table may have up
            to a million rows, in any order.

    A `loss_db` stays the same if the length changes later, and `inf` takes the link down. An
    `attenuation_db_km` replaces an earlier `loss_db`, but a `loss_db` in the same row wins.
    `mean_link_km` does not rescale the table's lengths. A link's own `success_probability`
    changes in proportion to its transmission, up to 1.

    >>> Schedule(path="pass.csv")  # doctest: +SKIP
    """

    path: InputFile

    def states(self, network: Network, rng: np.random.Generator) -> Iterator[Network]:
        return replayed(_read(self.path, aloud=True), network)

    def warnings(self, network: Network, slots: int) -> Iterator[str]:
        starts = _read(self.path).frame["slot"]
        if late := (starts >= slots).sum():
            yield (
                f"{self.path.name}: slots={slots} ends before {some(late, 'row')} of its "
                f"{len(starts):,}; slots={starts.max() + 1} reaches them all"  # type: ignore[operator]
            )

    def best_network(self, network: Network, slots: int) -> Network:
        """The network with each link at the least length and loss that it has while it is up."""
        steps = _steps(network, _changes(_read(self.path), network))
        length_km = loss_db = np.full(len(network.links), np.nan)
        for slot, state in steps:
            if slot >= slots:
                break
            is_up = state.channels > 0
            length_km = np.fmin(length_km, np.where(is_up, state.length_km, np.nan))
            loss_db = np.fmin(loss_db, np.where(is_up, _loss_db(state), np.nan))
        length_km = np.where(np.isnan(length_km), network.length_km, length_km)
        loss_db = np.where(np.isnan(loss_db), _loss_db(network), loss_db)
        attenuation = np.divide(loss_db, length_km, np.zeros(len(loss_db)), where=length_km > 0)
        return with_fibre(network, length_km, attenuation)


def _loss_db(network: Network) -> Floats:
    return network.length_km * network.attenuation_db_km


@LastRead
def _read(path: Path) -> Table:
    table = read_table(path, _COLUMNS, max_rows=MAX_SCHEDULE_ROWS, sheet_names="schedule")
    status = pl.col("status").str.to_lowercase().replace_strict(_STATES, default=None)
    table.refuse(
        pl.col("status").is_not_null() & status.is_null(),
        lambda row: f"{table.headings['status']} is {quoted(row['status'])}; it must be up or down",
    )
    table = table.with_frame(
        table.frame.with_columns(
            slot=pl.coalesce("slot", "start_slot"),
            source=pl.coalesce("source", "node"),
            up=pl.coalesce(status, ~pl.col("down")),
        )
    )
    table = _with_outages(table)
    for wrong, cause in (
        (pl.col("slot").is_null(), "slot is empty; it must have a value"),
        (pl.col("source").is_null(), "source is empty; it must have a value"),
        (
            pl.col("loss_db").is_between(_MOST_DB, math.inf, "none"),
            f"the loss must be at most {_MOST_DB:,.0f} dB, or inf",
        ),
        (pl.col("end_slot") <= pl.col("slot"), "end_slot must be later than the row's slot"),
        (
            pl.col("target").is_null() & pl.any_horizontal(pl.col(_VALUES[:-1]).is_not_null()),
            "a row without a target is a node's, which can only be up or down",
        ),
    ):
        table.refuse(wrong, lambda _, cause=cause: cause)  # type: ignore[misc]
    table.report(f"{some(table.frame.height, 'change')} up to slot {table.frame['slot'].max()!r}")
    table.warn_of_unread(
        ("fidelity", "success_probability", "transmittance", "transmissivity", "efficiency"),
        "a schedule changes loss_db, attenuation_db_km, length_km, channels and status",
    )
    return table


def _with_outages(table: Table) -> Table:
    """A row with no value is an outage, if the table has a column for the ends of outages."""
    is_bare = pl.all_horizontal(pl.col(_VALUES).is_null())
    if "end_slot" in table.headings:
        return table.with_frame(
            table.frame.with_columns(up=pl.when(is_bare).then(False).otherwise("up"))
        )
    others = f" (not read: {', '.join(map(quoted, list(table.unread)[:8]))})" * bool(table.unread)
    table.refuse(
        is_bare,
        lambda _: (
            f"the row has no loss_db, attenuation_db_km or length_km{others}; for an outage, add "
            "a column status with down and up, or a column end_slot"
        ),
    )
    return table


def replayed(table: Table, network: Network) -> Iterator[Network]:
    """Each slot's network, from rows of `slot`, `end_slot`, `source`, `target` and values.

    A row without a target is a node's.
    """
    return _each_slot(network, _steps(network, _changes(table, network)))


def links_up(network: Network, up: np.ndarray) -> np.ndarray:
    """The links that work, given which links and then which nodes are up themselves."""
    links = len(network.links)
    return np.asarray(up[:links] & up[links:][network.links].all(axis=1))


class _Change(NamedTuple):
    """One quantity of one link or node takes a value."""

    slot: int
    end_slot: float
    element: int
    """A link's number. The nodes' numbers follow the links'."""
    quantity: str
    value: float


@lru_cache(maxsize=1)  # Every episode of a training asks again.
def _changes(table: Table, network: Network) -> list[_Change]:
    """A fibre that repeaters have split shares its loss and length equally among its parts."""
    table = with_known_nodes(table, network, "source", "target")
    parts, links = _links_by_ends(network), len(network.links)
    nodes = {name: [links + number] for number, name in enumerate(network.nodes)}
    changes: list[_Change] = []
    seen: dict[tuple[Any, ...], tuple[float, int]] = {}
    names = [name for name in _VALUES if name in table.frame]
    rows = table.frame.select("line", "slot", "end_slot", "source", "target", *names).iter_rows()
    for line, slot, end, source, target, *values in rows:
        if (elements := nodes[source] if target is None else parts.get((source, target))) is None:
            raise table.error(line, f"the network has no link {source}–{target}")
        stated = {name: each for name, each in zip(names, values, strict=True) if each is not None}
        if "loss_db" in stated:
            stated.pop("attenuation_db_km", None)
        if cause := _objection(stated, network, elements[0]):
            raise table.error(line, cause)
        for quantity, value in stated.items():
            key = slot, end, elements[0], len(elements), quantity
            if (earlier := seen.setdefault(key, (value, line)))[0] != value:
                raise table.error(
                    line, f"{table.place(earlier[1])} gives another value for the same slot"
                )
            share = value / len(elements) if quantity in ("loss_db", "length_km") else value
            changes += [_Change(slot, end or math.inf, each, quantity, share) for each in elements]
    # Of two changes in one slot, the one that ends sooner is the exception, and so wins.
    return sorted(changes, key=lambda change: (change.slot, -change.end_slot))


def _links_by_ends(network: Network) -> dict[tuple[str, str], list[int]]:
    """For two nodes in either order, their link, or the parts into which repeaters split it."""
    groups = [[link] for link in range(len(network.links))]
    # A network that was made by hand may have the repeaters' names, and no `fibres`.
    fibres = network.fibres_by_name() if network.fibres is None else network.fibres
    if fibres is not None:
        parts = defaultdict(list)
        for link, fibre in enumerate(fibres.tolist()):
            parts[fibre].append(link)
        groups = [*parts.values(), *groups]
    found = {}
    for links in groups:
        first, last = (network.nodes[end] for end in ends_of(network.links[links]))
        found[first, last] = found[last, first] = links
    return found


def _objection(stated: dict[str, Any], network: Network, link: int) -> str | None:
    if stated.get("length_km") == 0:
        return "the length must be above 0"
    if 0 < stated.get("loss_db", 0) < math.inf and not stated.get(
        "length_km", network.length_km[link]
    ):
        return "a link of 0 km cannot have a loss; give it a length_km too"
    if stated.get("channels") and stated["channels"] > network.channels[link]:
        return (
            f"the link has {some(network.channels[link], 'channel')}, so it cannot get "
            f"{stated['channels']}; set topology.channels to the most that there ever are"
        )
    return None


def _steps(network: Network, changes: list[_Change]) -> Iterator[tuple[int, Network]]:
    """Slot 0 and each slot in which something changes, with the network from then on."""
    links, elements = len(network.links), len(network.links) + len(network.nodes)
    intact = {
        "loss_db": np.full(links, np.nan),
        "attenuation_db_km": network.attenuation_db_km,
        "length_km": network.length_km,
        "channels": network.channels,
        "up": np.ones(elements, bool),
    }
    now = {name: values.copy() for name, values in intact.items()}
    begun: defaultdict[tuple[int, str], list[_Change]] = defaultdict(list)
    events = [(change.slot, change) for change in changes]
    events += [(int(change.end_slot), change) for change in changes if change.end_slot < math.inf]
    events.sort(key=lambda event: event[0])
    if not events or events[0][0] > 0:
        yield 0, network
    for slot, group in groupby(events, key=lambda event: event[0]):
        for _, change in group:
            # A loss and an attenuation are two ways to say one thing, so each replaces the other.
            rivals = _VALUES[:2] if change.quantity in _VALUES[:2] else (change.quantity,)
            stack = begun[change.element, rivals[0]]
            if change.slot == slot:
                stack.append(change)
            while stack and stack[-1].end_slot <= slot:
                stack.pop()
            for name in rivals:
                now[name][change.element] = intact[name][change.element]
            if stack:
                now[stack[-1].quantity][change.element] = stack[-1].value
        yield slot, _state(network, now)


def _state(network: Network, now: dict[str, np.ndarray]) -> Network:
    length_km = now["length_km"].copy()
    has_loss = np.isfinite(now["loss_db"]) & (length_km > 0)
    attenuation = now["attenuation_db_km"].copy()
    np.divide(now["loss_db"], length_km, attenuation, where=has_loss)
    is_up = links_up(network, now["up"]) & (now["loss_db"] != np.inf)
    return with_fibre(network, length_km, attenuation, channels=now["channels"] * is_up)


def _each_slot(network: Network, steps: Iterator[tuple[int, Network]]) -> Iterator[Network]:
    """While nothing changes it is the same object, so that the paths found so far are kept."""
    state, (next_slot, next_state) = network, next(steps)
    for slot in count():
        if slot == next_slot:
            if _are_alike(next_state, network):
                state = network
            elif not _are_alike(next_state, state):
                state = next_state
            next_slot, next_state = next(steps, (-1, state))
        yield state


def _are_alike(one: Network, other: Network) -> bool:
    names = ("length_km", "attenuation_db_km", "channels")
    return all(np.array_equal(getattr(one, name), getattr(other, name)) for name in names)
