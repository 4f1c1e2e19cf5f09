"""Pairs on demand: an allocated route makes its own."""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from typing import ClassVar

from qnexp.network.network import Network
from qnexp.physics.backend import Backend
from qnexp.physics.sampler import Circuit, together
from qnexp.supply.base import Advanced, Offer, Pairs, Route, Served, Supply, Want

_ONE_PAIR = Want()


class OnDemand(Pairs):
    """An allocated route makes its own pairs, and no other route can use them. It has no keys."""

    name: ClassVar[str] = "on_demand"

    def supply(self, network: Network, physics: Backend, seed: int) -> Supply:
        return _OnDemandSupply(physics, seed)


class _OnDemandOffer(Offer):
    """It holds nothing, so all runs share one."""

    def __reduce__(self) -> str:
        return "ON_DEMAND"


ON_DEMAND = _OnDemandOffer()


class _OnDemandSupply(Supply):
    can_stream, offer = True, ON_DEMAND

    def __init__(self, physics: Backend, seed: int) -> None:
        super().__init__(seed)
        self.streams, self._goes_on = physics.streams_requests, physics.has_circuits
        self._circuits: dict[Hashable, Circuit] = {}
        """Those of this slot, by their owner and their nodes."""
        self._before = self._circuits

    def advance(self, served: Served, wants: Mapping[int, Want] | None) -> list[Advanced]:
        if not (wants or self._goes_on):
            uniforms = self._uniforms.items
            return [
                paths[0].sampler.draw(next(uniforms))
                if len(paths) == 1
                else together([path.sampler.draw(next(uniforms)) for path in paths], 1)
                for _, paths in served
            ]
        self._before, self._circuits, results = self._circuits, {}, []
        for request, paths in served:
            want = wants.get(request.id, _ONE_PAIR) if wants else _ONE_PAIR
            run = self._run if paths.count(paths[0]) == len(paths) else self._run_several
            results.append(run(request.id, want, paths))
        return results

    def _run(self, number: int, want: Want, copies: Sequence[Route]) -> Advanced:
        """A route that is listed several times is one circuit of that width."""
        (most, owner, waits), sampler, width = want, copies[0].sampler, len(copies)
        key = number if owner is None else (owner,), copies[0].nodes
        circuit = self._circuits[key] = self._before.get(key) or Circuit()
        circuit.width, is_flow = width, most == math.inf and not waits
        if waits:
            most, sampler = math.inf, sampler.keeping
        if not (is_flow or self.streams):
            most = min(most, width)
        return sampler.advance(circuit, most, not is_flow, self._uniforms.items)  # type: ignore[no-any-return]

    def _run_several(self, number: int, want: Want, paths: Sequence[Route]) -> Advanced:
        by_nodes = defaultdict(list)
        for path in paths:
            by_nodes[path.nodes].append(path)
        parts = {nodes: self._run(number, want, copies) for nodes, copies in by_nodes.items()}
        worked = {nodes: iter(part.worked) for nodes, part in parts.items()}
        whole = together(list(parts.values()), math.inf if want.waits else want.pairs)
        return whole._replace(worked=[next(worked[path.nodes]) for path in paths])
