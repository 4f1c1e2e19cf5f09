"""Pairs on demand: an allocated route makes its own."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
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

    def advance(self, served: Served, wants: Mapping[int, Want] | None) -> list[Advanced]:
        uniforms, before = self._uniforms.items, self._circuits
        self._circuits = {}
        if wants or self._goes_on:
            wanted = (wants or {}).get
            return [
                self._serve(request.id, wanted(request.id, _ONE_PAIR), paths, before, uniforms)
                for request, paths in served
            ]
        return [
            paths[0].sampler.draw(next(uniforms))
            if len(paths) == 1
            else together([path.sampler.draw(next(uniforms)) for path in paths], 1)
            for _, paths in served
        ]

    def _serve(
        self,
        number: int,
        want: Want,
        paths: Sequence[Route],
        before: Mapping[Hashable, Circuit],
        uniforms: Iterator[float],
    ) -> Advanced:
        """A route that is listed several times is one circuit of that width."""
        pairs, owner, waits = want
        is_flow, most = pairs == math.inf and not waits, math.inf if waits else pairs
        listings: dict[tuple[int, ...], list[int]] = {}
        for place, path in enumerate(paths):
            listings.setdefault(path.nodes, []).append(place)
        parts = []
        for nodes, places in listings.items():
            key = number if owner is None else (owner,), nodes
            circuit = self._circuits[key] = before.get(key) or Circuit()
            circuit.width, sampler = len(places), paths[places[0]].sampler
            limit = most if is_flow or self.streams else min(most, circuit.width)
            sampler = sampler.keeping if waits else sampler
            parts.append(sampler.advance(circuit, limit, not is_flow, uniforms))
        if len(parts) == 1:
            return parts[0]
        whole = together(parts, most)
        listed = (place for places in listings.values() for place in places)
        return whole._replace(
            worked=[each for _, each in sorted(zip(listed, whole.worked, strict=True))]
        )
