"""Links whose loss, length or channels follow a table, as in a satellite's pass."""

import math
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from itertools import chain, pairwise, repeat
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from qnexp.formats.columns import SOURCE_NAMES, TARGET_NAMES, Column, optional
from qnexp.formats.numbers import TO_DB, TO_DB_KM, TO_KM
from qnexp.formats.table import FLAGS, Table, read_table
from qnexp.formats.text import LastRead
from qnexp.limits import MAX_ATTENUATION_DB_KM, MAX_LINK_KM
from qnexp.messages import listed, some
from qnexp.network.dynamics import Dynamics, with_fibre
from qnexp.network.names import with_known_nodes
from qnexp.network.network import Network, ends_of
from qnexp.settings import InputFile

MAX_SCHEDULE_ROWS = 1_000_000
_STATES = FLAGS | {"up": True, "on": True, "down": False, "off": False}
_amount = partial(optional, minimum=0)
_WHEN_AND_WHERE = (
    Column("slot", int, ("start_slot", "time_slot", "from_slot", "down_slot", "start"), minimum=0),
    _amount("end_slot", int, "to_slot", "up_slot", "end"),
    optional("source", str, *(name for name in SOURCE_NAMES if name != "start")),
    optional("target", str, *(name for name in TARGET_NAMES if name != "end")),
    optional("node", str),
)
_LOSS, _LENGTH = "(link|channel|fib(re|er))?loss", "(fib(re|er))?length|distance|(slant)?range"
_TOTAL, _PER_KM = "total_loss|attenuation_db", "attenuation|loss_db(per)?km"
_VALUES = (
    _amount("loss_db", float, _TOTAL, stems=(_LOSS,), scale=TO_DB, maximum=math.inf),
    _amount("attenuation_db_km", float, _PER_KM, scale=TO_DB_KM, maximum=MAX_ATTENUATION_DB_KM),
    _amount("length_km", float, stems=(_LENGTH,), scale=TO_KM, maximum=MAX_LINK_KM),
    _amount("channels", int),
    optional("status", str, "up", "state", "is_up", "available"),
    optional("down", bool, "outage", "is_down"),
)
_QUANTITIES = ("loss_db", "attenuation_db_km", "length_km", "channels", "up")
_NO_TOTAL = -1.0
"""The `loss_db` of a link whose attenuation holds."""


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
        starts = _read(self.path).frame["slot"].to_numpy()
        if late := (starts >= slots).sum():
            yield (
                f"{self.path.name}: slots={slots} ends before {some(late, 'row')} of its "
                f"{len(starts):,}; slots={starts.max() + 1} reaches them all"
            )

    def best_network(self, network: Network, slots: int) -> Network:
        """The network with each link at the least length and loss that it has while it is up."""
        least = np.full((2, len(network.links)), np.nan)
        for span, state in _steps(network, _changes(_read(self.path), network)):
            if span.start >= slots:
                break
            now = np.where(state.channels > 0, (state.length_km, state.loss_db), np.nan)
            least = np.fmin(least, now)
        km, loss_db = np.where(np.isnan(least), (network.length_km, network.loss_db), least)
        return with_fibre(network, km, np.divide(loss_db, km, np.zeros(len(km)), where=km > 0))


def read_changes(path: Path, sheet_names: str, values: Sequence[Column] = ()) -> Table:
    """The rows of a schedule, or without `values` those of a table of outages."""
    columns = (*_WHEN_AND_WHERE, *values)
    table = read_table(
        path, columns, max_rows=MAX_SCHEDULE_ROWS, allow_empty=not values, sheet_names=sheet_names
    )
    # One table may have a column for the nodes that fail, and two for the links.
    table = table.with_frame(table.frame.with_columns(pl.coalesce("source", "node"), up=False))
    table.refuse(pl.col("source").is_null(), "source is empty; it must name a node")
    table.refuse(pl.col("end_slot") <= pl.col("slot"), "end_slot must be later than the row's slot")
    table.report(some(table.frame.height, "change" if values else "outage"))
    return table


@LastRead
def _read(path: Path) -> Table:
    table = read_changes(path, "schedule", _VALUES)
    status = pl.col("status").str.to_lowercase().replace_strict(_STATES, default=None)
    table.refuse(pl.col("status").is_not_null() & status.is_null(), "status must be up or down")
    has_no_value = pl.all_horizontal(pl.col(_QUANTITIES[:-1]).is_null())
    table.refuse(
        pl.col("target").is_null() & ~has_no_value,
        "a row without a target is a node's, which can only be up or down",
    )
    up = pl.coalesce(status, ~pl.col("down"))
    table.refuse(
        has_no_value & up.is_null() & ("end_slot" not in table.headings),
        f"the row has no loss or length (not read: {listed(table.unread) or 'nothing'}); for an "
        "outage, add a column status with down and up, or a column end_slot",
    )
    table.warn_of_unread(
        ("fidelity", "success_probability", "transmittance", "transmissivity", "efficiency"),
        "a schedule changes loss_db, attenuation_db_km, length_km, channels and status",
    )
    up = pl.coalesce(up, pl.when(has_no_value).then(False))
    return table.with_frame(table.frame.with_columns(up=up))


def replayed(table: Table, network: Network) -> Iterator[Network]:
    """Each slot's network, from the rows of `read_changes`."""
    steps = _steps(network, _changes(table, network))
    return chain.from_iterable(repeat(state, len(span)) for span, state in steps)


def links_up(network: Network, up: np.ndarray) -> np.ndarray:
    """The links that work, given which links and then which nodes are up themselves."""
    links = len(network.links)
    return np.asarray(up[:links] & up[links:][network.links].all(axis=1))


class _Change(NamedTuple):
    """One quantity of one link or node takes a value."""

    slot: int
    end_slot: int
    quantity: str
    element: int
    """A link's number. The nodes' numbers follow the links'."""
    value: float


@lru_cache(maxsize=1)  # Every episode of a training asks again.
def _changes(table: Table, network: Network) -> list[_Change]:
    """A fibre that repeaters have split shares its loss and length equally among its parts."""
    table = with_known_nodes(table, network, "source", "target")
    elements, changes = _elements(network), list[_Change]()
    seen: dict[tuple[Any, ...], tuple[float, int]] = {}
    names = [name for name in _QUANTITIES if name in table.frame]
    rows = table.frame.select("line", "slot", "end_slot", "source", "target", *names).iter_rows()
    for line, slot, end, source, target, *values in rows:
        if not (parts := elements.get((source, target))):
            raise table.error(line, f"the network has no link {source}–{target}")
        stated = {name: each for name, each in zip(names, values, strict=True) if each is not None}
        if cause := target and _objection(stated, network, parts[0]):
            raise table.error(line, cause)
        if "attenuation_db_km" in stated:
            stated.setdefault("loss_db", _NO_TOTAL)
        for name, value in stated.items():
            earlier = seen.setdefault((slot, end, parts[0], len(parts), name), (value, line))
            if earlier[0] != value:
                raise table.error(line, f"line {earlier[1]} gives another value for the same slot")
            share = value / len(parts) if name in ("loss_db", "length_km") else value
            changes += [_Change(slot, end or sys.maxsize, name, part, share) for part in parts]
    # Of two changes in one slot, the one that ends sooner is the exception, and so wins.
    return sorted(changes, key=lambda change: (change.slot, -change.end_slot))


def _elements(network: Network) -> dict[tuple[str, str | None], list[int]]:
    """A node's number by its name, and a link's or a split fibre's parts by their ends."""
    links, fibres = np.arange(len(network.links)), network.with_fibres().fibres
    found = {(name, None): [len(links) + node] for node, name in enumerate(network.nodes)}
    split = np.flatnonzero(() if fibres is None else np.bincount(fibres) > 1)
    for parts in (*(links[fibres == fibre] for fibre in split), *links[:, None]):
        first, last = (network.nodes[end] for end in ends_of(network.links[parts]))
        found[first, last] = found[last, first] = parts.tolist()  # type: ignore[index]
    return found  # type: ignore[return-value]


def _objection(stated: dict[str, Any], network: Network, link: int) -> str | None:
    km, loss_db = stated.get("length_km", network.length_km[link]), stated.get("loss_db", math.inf)
    if not km and ("length_km" in stated or 0 < loss_db < math.inf):
        return "the length must be above 0; a link of 0 km needs a length_km beside a loss"
    if MAX_ATTENUATION_DB_KM * MAX_LINK_KM < loss_db < math.inf:
        return "the loss is beyond the limit; a loss_db of inf takes a link down"
    if stated.get("channels", 0) > network.channels[link]:
        return "the link has fewer channels; set topology.channels to the most that there ever are"
    return None


def _steps(network: Network, changes: list[_Change]) -> Iterator[tuple[range, Network]]:
    """The slots from each change to the next, and their network."""
    intact = {name: getattr(network, name) for name in _QUANTITIES[1:-1]}
    intact["loss_db"] = np.full(len(network.links), _NO_TOTAL)
    intact["up"] = np.ones(len(network.links) + len(network.nodes), bool)
    now, state = {name: values.copy() for name, values in intact.items()}, network
    events, begun = defaultdict(list), defaultdict[Any, list[_Change]](list)
    for change in changes:
        events[change.slot].append(change)
        events[change.end_slot].append(change)
    for slot, following in pairwise(sorted({0, *events, sys.maxsize})):
        for change in events[slot]:
            stack = begun[name := change.quantity, element := change.element]
            stack += [change] if change.slot == slot else []
            while stack and stack[-1].end_slot <= slot:
                stack.pop()
            now[name][element] = stack[-1].value if stack else intact[name][element]
        state = _state(network, now, state)
        yield range(slot, following), state


def _state(network: Network, now: dict[str, np.ndarray], last: Network) -> Network:
    """While nothing changes it is the same object, so that the paths found so far are kept."""
    km, db_km, loss_db = now["length_km"].copy(), now["attenuation_db_km"].copy(), now["loss_db"]
    np.divide(loss_db, km, db_km, where=(loss_db >= 0) & (loss_db < np.inf) & (km > 0))
    channels = now["channels"] * (links_up(network, now["up"]) & (loss_db < np.inf))
    for old in (network, last):
        arrays = old.length_km, old.attenuation_db_km, old.channels
        if all(map(np.array_equal, arrays, (km, db_km, channels))):
            return old
    return with_fibre(network, km, db_km, channels=channels)
