"""What the router and the slot loop ask of any supply of pairs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple

import numpy as np

from qnexp.errors import InputError
from qnexp.network.network import Floats, Integers, Network
from qnexp.physics.backend import Backend, Compiler
from qnexp.physics.chain import Yield
from qnexp.physics.sampler import Advanced, Delivery
from qnexp.randomness import Replayable, Stream, generator, uniforms
from qnexp.settings import Settings

__all__ = ["Advanced", "Bounds", "Delivery", "Offer", "Pairs", "Route", "Served", "Supply", "Want"]

Route = Any
"""A path, of which a supply reads the `nodes`, `links`, `chain`, `physics` and `sampler`."""
Served = Collection[tuple[Any, Sequence[Route]]]
"""Each request that is served, with its paths. A supply reads a request's `id`."""

_CANNOT_RESERVE = (
    "this scheduler has reserve(slot), but under pairs=on_demand no link makes a pair before its "
    "path is chosen; set pairs=reserved, with physics=one_shot or physics=repeater"
)


class Want(NamedTuple):
    """What a request still wants."""

    pairs: float = 1
    """A flow wants infinitely many, and gets one delivery from each route."""
    owner: Hashable = None
    """It names a flow from slot to slot. With None, a circuit belongs to the request's id."""
    waits: bool = False
    """Whether its pairs wait at the ends and may be dropped, so that it needs all of a slot's."""


class Offer:
    """What a scheduler may take at one point of a slot, and what a path would deliver there.

    This class offers channels on demand.
    """

    pairs_exist: ClassVar[bool] = False
    """Whether it offers pairs that were made already. A path's figures then change with them."""
    filters_paths: ClassVar[bool] = False
    """Whether routing always leaves out the paths that could never meet the threshold."""
    is_reserved: bool = False
    """Whether its pairs are reserved for one slot."""
    admits: Callable[[Any, Sequence[int]], bool] | None = None
    """Whether a path could succeed with what each link has left, where room alone does not say."""

    def compiler(self, network: Network, physics: Backend) -> Compiler:
        """What gives each path of this network its `sampler` under this offer."""
        return physics.compiler(network)

    def usable(self, network: Network) -> Integers:
        """The channels over which paths are looked for: by link, or under duplex by direction."""
        return np.repeat(network.channels, 2 if network.duplex else 1)

    def free(self, usable: Integers) -> Integers:
        """How many paths each of those can carry now."""
        return usable

    def limits(self, network: Network, usable: Integers) -> Integers:
        """How many an allocation may ask of each, without being faulty."""
        return usable

    def pair_chances(self, network: Network, physics: Backend) -> Floats:
        """By link, the chance that one channel makes a pair within a slot."""
        return physics.pair_chances(network)

    def pair_ages(self, link: int) -> tuple[int, ...]:
        return ()

    def pair_counts(self, network: Network) -> Integers:
        return np.zeros(len(network.links), np.int64)

    def obstacle(self, path: Route) -> int | None:
        """What keeps a path from fitting, where free channels and memories do not tell."""


class Supply(ABC):
    """The pairs of one run. In each slot the loop calls these methods in the order below."""

    can_stream: ClassVar[bool] = False
    """Whether a path can deliver more than one pair in a slot, as it then does for a flow."""
    streams = False
    """Whether it does so for a request too."""
    offer: Offer
    """What a scheduler without `reserve` chooses from."""
    in_stock: int | None = None
    """The pairs that links held in this slot, where the table of slots records them."""
    held: Mapping[int, int] = MappingProxyType({})
    """By node, the memories that delivered pairs take. The loop sets it before `open_slot`."""

    def __init__(self, seed: int) -> None:
        self._uniforms = Replayable(partial(_uniforms, seed))

    def open_slot(self, network: Network, to_reserve: bool) -> Offer:
        """With `to_reserve`, no link attempts before `reserve` is called."""
        if to_reserve:
            raise InputError(_CANNOT_RESERVE)
        return self.offer

    def reserve(self, channels: Integers) -> Offer:
        """Let that many channels of each link attempt, and offer the pairs that then exist."""
        raise InputError(_CANNOT_RESERVE)

    def in_turn(self, served: Served) -> list[tuple[Any, Sequence[Any]]]:
        """What is tried of a checked allocation, in the order in which it is."""
        return sorted(served)

    @abstractmethod
    def advance(self, served: Served, wants: Mapping[int, Want] | None) -> list[Advanced]:
        """Run the whole allocation for one slot, and say what that brought each request.

        `wants` is by the requests' ids. A request that it leaves out wants one pair.
        """

    def close_slot(self) -> None:  # noqa: B027 - most supplies have nothing to do
        pass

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

    def path_yield(self, path: Route) -> float:
        return self.one_use(path).pairs

    def path_key(self, path: Route) -> float:
        return self.one_use(path).key_bits


class Pairs(Settings):
    """An option of the group `pairs`."""

    name: ClassVar[str]
    keeps_pairs: ClassVar[bool] = False
    """Whether pairs outlive their slot."""

    @abstractmethod
    def supply(self, network: Network, physics: Backend, seed: int) -> Supply:
        """It refuses a network or a physics that it makes no sense with."""

    def bounds(self, network: Network, physics: Backend) -> Bounds | None:
        """For the ceiling. None if paths make their own pairs."""

    def physics_defaults(self, physics: Backend, network: Network) -> dict[str, Any]:
        """The values that this supply gives to those keys of the physics that were not given."""
        return {}
