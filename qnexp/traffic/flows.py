"""Flows: pairs of nodes that take as many entangled pairs as they can get."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import combinations, count, repeat
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
import polars as pl
from pydantic import BeforeValidator, model_validator

from qnexp.errors import InputError
from qnexp.formats.columns import Column
from qnexp.formats.table import Table, read_table
from qnexp.formats.text import LastRead, tidy
from qnexp.limits import MAX_ARRIVALS_PER_SLOT
from qnexp.messages import quoted, some
from qnexp.network.names import node_numbers
from qnexp.network.network import Network
from qnexp.settings import InputFile, PositiveCount
from qnexp.traffic.arrivals import (
    PAIR_COLUMNS,
    Arrivals,
    Batch,
    checks_itself,
    endpoints_of,
    node_pairs,
)
from qnexp.traffic.needs import DEFAULT_CLASS, FLOW_PAIRS, Stated
from qnexp.traffic.trace import (
    LIKE_MIN_FIDELITY,
    NEEDS,
    SLOT_NAMES,
    by_slot,
    refuse_loops,
    span_warnings,
)

MAX_FLOWS = MAX_ARRIVALS_PER_SLOT
_USUAL_COUNT = 10
_COLUMNS = (
    *PAIR_COLUMNS,
    Column("slot", int, SLOT_NAMES, required=False, minimum=0),
    *(column for column in NEEDS if column.name in ("class", "min_fidelity", "value")),
)


def _items(value: Any) -> list[Any] | None:
    return list(value) if isinstance(value, list | tuple | range | np.ndarray) else None


def _names(value: object) -> tuple[str, ...] | None:
    """The command line gives the nodes 0 and 1 as numbers."""
    items = _items(value)
    if items is None or any(isinstance(each, dict) or _items(each) is not None for each in items):
        return None
    return tuple(tidy(str(name)) for name in items)


def _as_sites(value: object) -> tuple[str, ...]:
    if (names := _names(value)) is None or len(names) < 2:
        raise ValueError("must list two or more nodes, such as [Delft,Leiden,Utrecht]")
    if twice := [name for name, times in Counter(names).items() if times > 1]:
        raise ValueError(f"lists {quoted(twice[0])} twice, but a pair needs two different nodes")
    return names


Sites = Annotated[tuple[str, ...], BeforeValidator(_as_sites)]


def _as_pairs(value: object) -> tuple[tuple[str, ...], ...]:
    rows = [value] if _names(value) else _items(value)
    pairs = tuple(_names(row) or () for row in rows or ())
    if not pairs or any(len(pair) != 2 for pair in pairs):
        raise ValueError("must list pairs of nodes, such as [[Delft,Leiden],[Delft,Utrecht]]")
    if loops := [source for source, destination in pairs if source == destination]:
        raise ValueError(f"has a flow from {quoted(loops[0])} to itself; a flow needs two nodes")
    return pairs


class Flows(Arrivals):
    """Pairs of nodes that each want as many entangled pairs as they can get, in every slot.

    A flow always has one request in the queue, which wants any number of pairs. Its source is
    the node that is listed first. Give the flows in one of four ways, and at most 10,000 of them
    in a slot.

    Args:
        between: The flows, each as the names of its two nodes.
        sites: Names of nodes. Every pair of them is a flow.
        count: This many random flows, with no node in common. It is the default, with 10 flows
            or as many as fit.
        redraw: Whether random flows are drawn anew in each slot, or once for the whole run.
        path: A table with a flow in each row: `source`, `destination`, and optionally
            `min_fidelity`, `value` and `class`. With a `slot` column, a row is a flow in that
            slot only.
        want: What the flows are for, `key` or `pairs`. It sets the defaults of `physics.ends`,
            `physics.purify`, `physics.fidelity_threshold` and `scheduler.utility`.

    >>> Flows(sites=["Amsterdam", "Delft", "Groningen"]).describe()
    {'sites': ('Amsterdam', 'Delft', 'Groningen'), 'want': 'key'}
    """

    are_flows: ClassVar[bool] = True

    between: Annotated[tuple[tuple[str, str], ...], BeforeValidator(_as_pairs)] | None = None
    sites: Sites | None = None
    count: PositiveCount | None = None
    redraw: bool = True
    path: InputFile | None = None
    want: Literal["key", "pairs"] = "key"

    @model_validator(mode="after")
    def _check_choice(self) -> Self:
        keys = ("between", "sites", "count", "path")
        given = [key for key in keys if getattr(self, key) is not None]
        if len(given) > 1:
            raise ValueError(
                f"{given[0]}: cannot be combined with {given[1]}; give the flows in one way"
            )
        sites = len(self.sites or ())
        if (flows := self.count or len(self.between or ()) or sites * (sites - 1) // 2) > MAX_FLOWS:
            raise ValueError(f"{given[0]}: gives {flows:,} flows; the limit is {MAX_FLOWS:,}")
        return self

    @property
    def are_random(self) -> bool:
        """Whether the run's seed decides the flows."""
        return not (self.between or self.sites or self.path)

    @property
    def wants_key(self) -> bool:
        return self.want == "key"

    def idle_keys(self) -> dict[str, str]:
        return {} if self.are_random else {"redraw": "only random flows are drawn"}

    def describe(self) -> dict[str, Any]:
        used = ("count", "redraw") if self.are_random else ()
        return {
            key: value
            for key, value in super().describe().items()
            if key in used or (key != "redraw" and value is not None)
        }

    def flows_last(self, network: Network) -> bool:
        if self.path:
            return "slot" not in _read(self.path).headings
        return not (self.are_random and self.redraw and len(network.endpoints) > 2)

    def run_length(self, network: Network) -> int | None:
        if self.path and not self.flows_last(network):
            return int(_read(self.path).frame["slot"][-1]) + 1
        return None

    def most_flows(self, network: Network) -> int:
        """The most flows that any slot has."""
        if self.path:
            return int(_read(self.path).frame.group_by("slot").len()["len"].max())  # type: ignore[arg-type]
        return self._count_on(network) if self.are_random else len(self._listed(network))

    @checks_itself
    def batches(self, network: Network, slots: int, rng: np.random.Generator) -> Iterator[Batch]:
        if self.are_random:
            ends, shape = endpoints_of(network), (self._count_on(network), 2)
            drawn = (rng.choice(ends, shape, replace=False).tolist() for _ in count())
            return repeat(next(drawn)) if self.flows_last(network) else drawn
        if self.path and "slot" in (table := _read(self.path, aloud=True)).headings:
            once = np.ones(table.frame.height, np.int64)
            return by_slot(table.frame["slot"].to_numpy(), node_pairs(table, network), once, slots)
        return repeat(self._listed(network))

    def stated_needs(self, network: Network) -> Sequence[Stated]:
        if not self.path:
            return [Stated(deadline_slots=0, pairs=FLOW_PAIRS)]
        rows = _read(self.path).frame.select("class", "min_fidelity", "value").iter_rows()
        return [Stated(name, fidelity, 0, value, FLOW_PAIRS) for name, fidelity, value in rows]

    def warnings(self, network: Network, slots: int) -> Iterator[str]:
        if self.path and not self.flows_last(network):
            rows = _read(self.path).frame.with_columns(count=1)
            yield from span_warnings(self.path.name, rows, slots)
        elif not self.are_random:
            flows = Counter(tuple(sorted(pair)) for pair in self._listed(network))
            for ends, times in flows.most_common(1):
                if times > 1:
                    yield (
                        f"{'–'.join(network.nodes[end] for end in ends)} is listed as {times} "
                        "flows. Each is served as a flow of its own, and the results by pair of "
                        "nodes add them up"
                    )

    def _count_on(self, network: Network) -> int:
        ends = len(endpoints_of(network))
        if self.count and self.count > ends // 2:
            raise InputError(
                f"arrivals.count={self.count}: random flows have no node in common, so the {ends} "
                f"nodes that do more than relay allow at most {ends // 2}; arrivals.sites and "
                "arrivals.between give flows that share nodes"
            )
        return self.count or min(_USUAL_COUNT, ends // 2)

    def _listed(self, network: Network) -> list[tuple[int, int]]:
        if self.path:
            return [(first, last) for first, last in node_pairs(_read(self.path), network).tolist()]
        key = "arrivals.sites" if self.sites else "arrivals.between"
        named = self.between or tuple(combinations(self.sites or (), 2))
        ends = node_numbers([name for pair in named for name in pair], network, key)
        pairs = list(zip(ends[::2], ends[1::2], strict=True))
        if loops := [network.nodes[first] for first, last in pairs if first == last]:
            raise InputError(f"{key}: has a flow from {quoted(loops[0])} to itself")
        return pairs


@LastRead
def _read(path: Path) -> Table:
    """The rows in the order in which they make their requests."""
    table = read_table(path, _COLUMNS, sheet_names="flow")
    table = table.with_frame(table.frame.with_columns(pl.col("class").fill_null(DEFAULT_CLASS)))
    refuse_loops(table)
    table.refuse(
        pl.col("line").cum_count().over("slot") > MAX_FLOWS,
        lambda _: f"more flows in one slot than the limit of {MAX_FLOWS:,}",
    )
    table.report(some(table.frame.height, "flow"))
    table.warn_of_unread(
        ("pairs", "deadline_slots", "count", "rate", "demand"),
        "a flow takes all the pairs that it can get, in every slot",
    )
    table.warn_of_unread(("weight", "share"), "if it is what a flow is worth, call it value")
    table.warn_of_unread(
        LIKE_MIN_FIDELITY, "if it is the least that a flow takes, call it min_fidelity"
    )
    table.warn_of_unread(
        ("start_slot", "end_slot", "start", "end", "time"),
        "so every flow lasts the whole run. With a column slot, a row is a flow in that slot only",
    )
    return table.with_frame(table.frame.sort("slot", maintain_order=True))
