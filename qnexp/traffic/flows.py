"""Flows: pairs of nodes that take as many entangled pairs as they can get."""

from collections.abc import Iterator, Sequence
from itertools import chain, combinations, count, repeat
from math import comb
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from qnexp.errors import InputError
from qnexp.messages import quoted
from qnexp.network.names import node_numbers
from qnexp.network.network import Network
from qnexp.settings import InputFile, PositiveCount
from qnexp.traffic.arrivals import Arrivals, Batch, Sites, as_list, as_names, endpoints_of
from qnexp.traffic.needs import Stated
from qnexp.traffic.rows import MAX_FLOWS, by_slot, node_pairs, read_flows, span_warnings

_USUAL_COUNT = 10


def _as_pairs(value: object) -> tuple[tuple[str, ...], ...]:
    pairs = tuple(map(as_names, [value] if as_names(value) else as_list(value)))
    if {len(pair) for pair in pairs} != {2}:
        raise ValueError("must list pairs of nodes, such as [[Delft,Leiden],[Delft,Utrecht]]")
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

    same_quantity = (("between", "sites", "count", "path"),)

    @model_validator(mode="after")
    def _check_number(self) -> Self:
        counts = {"between": len(self.between or ()), "sites": comb(len(self.sites or ()), 2)}
        for key, flows in (counts | {"count": self.count or 0}).items():
            if flows > MAX_FLOWS:
                raise ValueError(f"{key}: gives {flows:,} flows; the limit is {MAX_FLOWS:,}")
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
        if self.are_random:
            return {"count": self.count, "redraw": self.redraw, "want": self.want}
        return {
            key: value for key, value in super().describe().items() if value and key != "redraw"
        }

    def flows_last(self, network: Network) -> bool:
        if self.path:
            return "slot" not in read_flows(self.path).headings
        return not (self.are_random and self.redraw and len(network.endpoints) > 2)

    def run_length(self, network: Network) -> int | None:
        last_slot = read_flows(self.path).frame["slot"][-1] if self.path else None
        return None if last_slot is None else last_slot + 1

    def most_flows(self, network: Network) -> int:
        """The most flows that any slot has."""
        if self.path:
            return int(max(read_flows(self.path).frame["slot"].unique_counts()))
        return self._count_on(network) if self.are_random else len(self._listed(network))

    def batches(self, network: Network, slots: int, rng: np.random.Generator) -> Iterator[Batch]:
        if self.are_random:
            ends, shape = endpoints_of(network), (self._count_on(network), 2)
            drawn = (rng.choice(ends, shape, replace=False).tolist() for _ in count())
            return repeat(next(drawn)) if self.flows_last(network) else drawn
        if self.path and "slot" in (table := read_flows(self.path, aloud=True)).headings:
            return by_slot(table, network, slots)
        return repeat(self._listed(network))

    def stated_needs(self, network: Network) -> Sequence[Stated]:
        if not self.path:
            return [Stated()]
        rows = read_flows(self.path).frame.select("class", "min_fidelity", "value").iter_rows()
        return [Stated(name, fidelity, value=value) for name, fidelity, value in rows]

    def warnings(self, network: Network, slots: int) -> Iterator[str]:
        if self.path and not self.flows_last(network):
            yield from span_warnings(read_flows(self.path), slots)

    def _count_on(self, network: Network) -> int:
        ends = len(endpoints_of(network))
        if self.count and self.count > ends // 2:
            raise InputError(
                f"arrivals.count={self.count}: random flows have no node in common, so the {ends} "
                f"nodes that do more than relay allow at most {ends // 2}; arrivals.sites and "
                "arrivals.between give flows that share nodes"
            )
        return self.count or min(_USUAL_COUNT, ends // 2)

    def _listed(self, network: Network) -> Batch:
        if self.path:
            return list(node_pairs(read_flows(self.path), network).tolist())
        key = "arrivals.sites" if self.sites else "arrivals.between"
        names = chain.from_iterable(self.between or combinations(self.sites or (), 2))
        ends = node_numbers(names, network, key)
        pairs = list(zip(ends[::2], ends[1::2], strict=True))
        if loops := [network.nodes[first] for first, last in pairs if first == last]:
            raise InputError(f"{key}: has a flow from {quoted(loops[0])} to itself")
        return pairs
