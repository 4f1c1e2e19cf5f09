"""Pairs on demand: an allocated route makes its own."""

import math
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import ClassVar

from qnexp.network.network import Network
from qnexp.physics.backend import Backend
from qnexp.physics.sampler import Circuit, together
from qnexp.supply.base import Advanced, Compiler, Offer, Pairs, Route, Served, Supply, Want

_ONE_PAIR = Want()


class OnDemand(Pairs):
    """An allocated route makes its own pairs, and no other route can use them. It has no keys."""

    name: ClassVar[str] = "on_demand"

    def supply(self, network: Network, physics: Backend, seed: int) -> Supply:
        return _OnDemandSupply(physics, seed)


class _OnDemandOffer(Offer):
    """It holds nothing, so all runs share one."""

    def compiler(self, network: Network, physics: Backend) -> Compiler:
        return physics.compiler(network)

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
            if paths.count(paths[0]) == len(paths):
                results.append(self._run(request.id, want, paths[0], len(paths)))
            else:
                results.append(self._run_several(request.id, want, paths))
        return results

    def _run(self, number: int, want: Want, path: Route, width: int) -> Advanced:
        """A route that is listed several times is one circuit of that width."""
        pairs, owner, waits = want
        key = number if owner is None else (owner,), path.nodes
        circuit = self._circuits[key] = self._before.get(key) or Circuit()
        circuit.width, is_flow = width, pairs == math.inf and not waits
        most, sampler = (math.inf, path.sampler.keeping) if waits else (pairs, path.sampler)
        limit = most if is_flow or self.streams else min(most, width)
        return sampler.advance(circuit, limit, not is_flow, self._uniforms.items)

    def _run_several(self, number: int, want: Want, paths: Sequence[Route]) -> Advanced:
        widths = Counter(path.nodes for path in paths)
        by_nodes = {path.nodes: path for path in paths}
        parts = {nodes: self._run(number, want, by_nodes[nodes], n) for nodes, n in widths.items()}
        worked = {nodes: iter(part.worked) for nodes, part in parts.items()}
        whole = together(list(parts.values()), math.inf if want.waits else want.pairs)
        return whole._replace(worked=[next(worked[path.nodes]) for path in paths])
