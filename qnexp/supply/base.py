"""What the router and the slot loop ask of any supply of pairs, and the supply on demand."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple

import numpy as np

from qnexp.causes import LINKS_BUSY, LOW_FIDELITY, NO_PAIRS, SWAP_FAILED
from qnexp.errors import InputError
from qnexp.network.network import Floats, Integers, Network
from qnexp.physics.backend import Backend, Compiler, Sampler
from qnexp.physics.chain import Chain, Yield
from qnexp.physics.delivery import Advanced, Circuit, together
from qnexp.randomness import Replayable, Stream, generator, uniforms
from qnexp.settings import Settings
from qnexp.supply.stock import Joining, Stock

Route = Any
"""A path, of which a supply reads the `nodes`, the `links` and the `sampler`."""
Served = Collection[tuple[Any, Sequence[Route]]]
"""Each request that is served, with its paths. A supply reads only a request's `id`."""


class Want(NamedTuple):
    """What a request still wants."""

    pairs: float = 1
    """A flow wants infinitely many, and gets one delivery from each route."""
    owner: Hashable = None
    """It names a flow from slot to slot. With None, a circuit belongs to the request's id."""
    waits: bool = False
    """Whether its pairs wait at the ends and may be dropped, so that it needs all of a slot's."""


ONE_PAIR = Want()


@dataclass(frozen=True, eq=False)
class Offer:
    """What a scheduler may take at one point of a slot, and what a path would deliver there."""

    stock: Stock | None = None
    """The pairs that links make on their own. None if each path makes its own."""
    pairs_exist: bool = False
    """Whether it offers pairs that were made already. A path's figures then change with them."""
    is_reserved: bool = False
    """Whether its pairs are reserved for one slot."""
    admits: Callable[[Route, Sequence[int]], bool] | None = None
    """Whether a path could succeed with what each link has left, where room alone does not say."""

    def compiler(self, network: Network, physics: Backend) -> Compiler:
        """What gives each path of this network its `sampler` under this offer."""
        if not self.stock:
            return physics.compiler(network)
        offer = self.stock, self.pairs_exist, self.stock.chances(network)
        return lambda nodes, links: Joining(physics, Chain.of(network, nodes, links), links, offer)

    def usable(self, network: Network) -> Integers:
        """The channels over which paths are looked for: by link, or under duplex by direction."""
        if self.stock:  # No path leads over a link that never makes a pair.
            return network.channels * (self.stock.chances(network) > 0)
        return np.repeat(network.channels, 2 if network.duplex else 1)

    def free(self, usable: Integers) -> Integers:
        """How many paths each of those can carry now."""
        return self.stock.by_fibre("count") if self.stock and self.pairs_exist else usable

    def limits(self, network: Network, usable: Integers) -> Integers:
        """How many an allocation may ask of each, without being faulty."""
        if not self.stock:
            return usable
        return np.maximum(network.channels, self.stock.by_fibre("room") if self.pairs_exist else 0)

    def pair_ages(self, link: int) -> tuple[int, ...]:
        return self.stock.ages(link) if self.stock else ()

    def pair_counts(self, network: Network) -> Integers:
        return self.stock.by_fibre("count") if self.stock else np.zeros_like(network.channels)

    def obstacle(self, path: Route) -> int | None:
        """What keeps a path from fitting, where free channels and memories do not tell."""
        if not self.pairs_exist:
            return None
        if path.sampler.success_probability:
            return LINKS_BUSY
        if not path.sampler.swap_chance:
            return SWAP_FAILED
        return NO_PAIRS if path.sampler.fidelity is None else LOW_FIDELITY

    def __reduce_ex__(self, protocol: Any) -> Any:
        return "ON_DEMAND" if self is ON_DEMAND else super().__reduce_ex__(protocol)


ON_DEMAND = Offer()
"""It holds nothing, so all runs share it."""


class Supply:
    """The pairs of one run. In each slot the loop calls these methods in the order below.

    In this class, each allocated route makes its own pairs.
    """

    can_stream: ClassVar[bool] = True
    """Whether a path can deliver more than one pair in a slot, as it then does for a flow."""
    offer = ON_DEMAND
    """What a scheduler without `reserve` chooses from."""
    in_stock: int | None = None
    """The pairs that links held in this slot, where the table of slots records them."""
    held: Mapping[int, int] = MappingProxyType({})
    """By node, the memories that delivered pairs take. The loop sets it before `open_slot`."""

    def __init__(self, physics: Backend, seed: int) -> None:
        self.streams = self.can_stream and physics.streams_requests
        """Whether a path can deliver more than one pair in a slot for a request too."""
        self._goes_on = self.can_stream and physics.has_circuits
        self._uniforms = Replayable(partial(_uniforms, seed))
        self._circuits: dict[Hashable, Circuit] = {}
        """Those of this slot, by their owner and their nodes."""

    def open_slot(self, network: Network, to_reserve: bool) -> Offer:
        """With `to_reserve`, no link attempts before `reserve` is called."""
        return self.reserve(network.channels) if to_reserve else self.offer

    def reserve(self, channels: Integers) -> Offer:
        """Let that many channels of each link attempt, and offer the pairs that then exist."""
        raise InputError(
            "this scheduler has reserve(slot), but under pairs=on_demand no link makes a pair "
            "before its path is chosen; set pairs=reserved, with physics=one_shot or "
            "physics=repeater"
        )

    def in_turn(self, served: Served) -> list[tuple[Any, Sequence[Any]]]:
        """What is tried of a checked allocation, in the order in which it is."""
        return sorted(served)

    def advance(self, served: Served, wants: Mapping[int, Want] | None) -> list[Advanced]:
        """Run the whole allocation for one slot, and say what that brought each request.

        `wants` is by the requests' ids. A request that it leaves out wants one pair.
        """
        uniforms, results = self._uniforms.items, []
        self._before, self._circuits = self._circuits, {}
        only_draws = not (self._goes_on or (wants and self.can_stream))
        for request, paths in served:
            if only_draws and len(paths) == 1:
                results.append(paths[0].sampler.draw(next(uniforms)))
                continue
            want = wants.get(request.id, ONE_PAIR) if wants else ONE_PAIR
            if only_draws:
                parts = [path.sampler.draw(next(uniforms)) for path in paths]
                results.append(together(parts, math.inf if want.waits else want.pairs))
            elif paths.count(paths[0]) == len(paths):
                results.append(self._run(request.id, want, paths))
            else:
                results.append(self._run_several(request.id, want, paths))
        return results

    def _run(self, number: int, want: Want, copies: Sequence[Route]) -> Advanced:
        """A route that is listed several times is one circuit of that width."""
        sampler: Sampler = copies[0].sampler
        (most, owner, waits), width = want, len(copies)
        key = number if owner is None else (owner,), copies[0].nodes
        circuit = self._circuits[key] = self._before.get(key) or Circuit()
        circuit.width, is_flow = width, most == math.inf and not waits
        if waits:
            most, sampler = math.inf, sampler.keeping
        if not (is_flow or self.streams):
            most = min(most, width)
        return sampler.advance(circuit, most, not is_flow, self._uniforms.items)

    def _run_several(self, number: int, want: Want, paths: Sequence[Route]) -> Advanced:
        by_nodes = defaultdict(list)
        for path in paths:
            by_nodes[path.nodes].append(path)
        parts = {nodes: self._run(number, want, copies) for nodes, copies in by_nodes.items()}
        worked = {nodes: iter(part.worked) for nodes, part in parts.items()}
        whole = together(list(parts.values()), math.inf if want.waits else want.pairs)
        return whole._replace(worked=[next(worked[path.nodes]) for path in paths])

    def close_slot(self) -> None:
        """Let the pairs that it keeps grow older."""

    def statistics(self) -> dict[str, Any]:
        """Figures for the summary."""
        return {}


def _uniforms(seed: int) -> Iterator[float]:
    return uniforms(generator(seed, Stream.PHYSICS))


class Bounds(NamedTuple):
    """What no scheduler can get more of from links that make their pairs on their own."""

    pairs_per_slot: Floats
    """By link, what its channels make on average."""
    memories_per_pair: Floats | None
    """By link, the memories that each of those pairs takes at each end, if that bounds them."""
    most_per_slot: Callable[[Route], float]
    """How often a path can be used in a slot, on average."""
    mean_held: Floats | None = None
    """By link, the most pairs that a scheduler finds there on average, if pairs are kept."""
    notes: Sequence[str] = ()
    """What these bounds leave out."""

    def one_use(self, path: Route) -> Yield:
        """The most that one use of a path delivers."""
        physics: Backend = path.physics
        chance, _, least, figures = physics.swapping(path.chain)
        fidelity, *errors = figures([0] * len(path.chain.length_km))
        return physics.yield_of(chance * (fidelity >= max(least, physics.fidelity_floor)), *errors)


class Pairs(Settings):
    """An option of the group `pairs`."""

    name: ClassVar[str]
    keeps_pairs: ClassVar[bool] = False
    """Whether pairs outlive their slot."""

    def supply(self, network: Network, physics: Backend, seed: int) -> Supply:
        """It refuses a network or a physics that it makes no sense with."""
        return Supply(physics, seed)

    def bounds(self, network: Network, physics: Backend) -> Bounds | None:
        """For the ceiling. None if paths make their own pairs."""

    def physics_defaults(self, physics: Backend, network: Network) -> dict[str, Any]:
        """The values that this supply gives to those keys of the physics that were not given."""
        return {}


class OnDemand(Pairs):
    """An allocated route makes its own pairs, and no other route can use them. It has no keys."""

    name: ClassVar[str] = "on_demand"
