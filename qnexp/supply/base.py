"""What the router and the slot loop ask of any supply of pairs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from functools import partial
from operator import itemgetter
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from qnexp.errors import InputError
from qnexp.network.network import Floats, Integers, Network
from qnexp.physics.backend import Backend, PathLaw
from qnexp.physics.key import key_fraction
from qnexp.randomness import Replayable, Stream, generator, uniforms
from qnexp.settings import Settings

if TYPE_CHECKING:
    from qnexp.routing.path import Path, Request

Served = Collection[tuple["Request", Sequence["Path"]]]


class Delivery(NamedTuple):
    """One pair, or all the pairs that one route gave a flow in a slot."""

    time_us: float
    """When the first was confirmed, from the start of the slot."""
    count: int  # type: ignore[assignment]
    fidelity: float
    error_x: float
    error_z: float
    route: tuple[int, ...]


class Advanced(NamedTuple):
    """What one slot brought a request."""

    deliveries: Sequence[Delivery]
    cause: int
    worked: Sequence[bool]


class Want(NamedTuple):
    """What a request still wants."""

    pairs: float = 1
    owner: Hashable = None
    waits: bool = False


_request = itemgetter(0)


def totals(
    delivered: Iterable[Any], secret_bits: float = 0.0
) -> tuple[int, float, float, float, float]:
    """The pairs, the sums of their fidelities and error rates, and their bits with those given."""
    pairs, fidelities, errors_x, errors_z = 0, 0.0, 0.0, 0.0
    for _, fidelity, error_x, error_z, *of_flow in delivered:
        count, bits = of_flow or (1, key_fraction(fidelity))
        pairs += count
        fidelities += count * fidelity
        errors_x += count * error_x
        errors_z += count * error_z
        secret_bits += bits
    return pairs, fidelities, errors_x, errors_z, secret_bits


class Offer(ABC):
    """What a scheduler may take at one point of a slot, and what a path would deliver there."""

    pairs_exist: ClassVar[bool] = False
    """Whether it offers pairs that were made already. A path's figures then change with them."""
    filters_paths: ClassVar[bool] = False
    """Whether routing always leaves out the paths that could never meet the threshold."""
    is_reserved: bool = False
    """Whether its pairs are reserved for one slot."""
    admits: Callable[["Path", Sequence[int]], bool] | None = None
    """Whether a path could succeed with what each link has left, where room alone does not say."""

    def usable(self, network: Network) -> Integers:
        """The channels over which paths are looked for: by link, or under duplex by direction."""
        return np.repeat(network.channels, 2 if network.duplex else 1)

    def free(self, usable: Integers) -> Integers:
        """How many paths each of those can carry now."""
        return usable

    def limits(self, network: Network, usable: Integers) -> Integers:
        """How many an allocation may ask of each, without being faulty."""
        return usable

    def pair_ages(self, link: int) -> tuple[int, ...]:
        return ()

    def pair_counts(self, network: Network) -> Integers:
        return np.zeros(len(network.links), np.int64)

    @abstractmethod
    def prepare(self, path: "Path") -> Any:
        """What it needs each time that it is asked about the path, which keeps this for it."""

    @abstractmethod
    def can_deliver(self, path: "Path") -> bool:
        """Whether the path could ever deliver a pair that is good enough."""

    @abstractmethod
    def law(self, path: "Path") -> PathLaw: ...

    def rough_probability(self, path: "Path") -> float:
        return self.success_probability(path)

    @abstractmethod
    def success_probability(self, path: "Path") -> float: ...

    @abstractmethod
    def fidelity(self, path: "Path") -> float | None: ...

    @abstractmethod
    def swap_probability(self, path: "Path") -> float: ...

    @abstractmethod
    def expected_yield(self, path: "Path") -> tuple[float, float]:
        """Pairs and key bits in one slot."""

    def obstacle(self, path: "Path") -> int | None:
        """What keeps a path from fitting, where free channels and memories do not tell."""
        return None


class Supply(ABC):
    """The pairs of one run. In each slot the loop calls these methods in the order below."""

    can_stream: ClassVar[bool] = False
    """Whether a path can deliver more than one pair in a slot."""
    offer: Offer
    """What a scheduler without `reserve` chooses from."""
    in_stock: int | None = None
    """The pairs that links held in this slot, where the table of slots records them."""

    def open_slot(self, network: Network, to_reserve: bool) -> Offer:
        """With `to_reserve`, no link attempts before `reserve` is called."""
        if to_reserve:
            raise cannot_reserve()
        return self.offer

    def reserve(self, channels: Integers) -> Offer:
        """Let that many channels of each link attempt, and offer the pairs that then exist."""
        raise cannot_reserve()

    def in_turn(self, served: Served) -> list[tuple["Request", Sequence["Path"]]]:
        """What is tried of a checked allocation, in the order in which it is."""
        return sorted(served, key=_request)

    @abstractmethod
    def deliver(self, path: "Path", uniform: float, most: float) -> tuple[Sequence[Any], int]:
        """Up to `most` pairs in order of time, or else none and the cause.

        `uniform` lies in [0, 1), and `most` is infinite for a flow.
        """

    streams = False

    def seeded(self, seed: int, physics: Backend) -> "Supply":
        self._draws = Replayable(partial(_draws, seed))
        self.streams = self.can_stream and physics.streams_requests
        return self

    def advance(self, served: Served, wants: Mapping[int, Want] | None) -> list[Advanced]:
        """Run the allocation for one slot."""
        results = []
        for request, paths in served:
            want = wants.get(request.id, Want()) if wants else Want()
            is_flow = want.pairs == np.inf and not want.waits
            most = 10**6 if want.waits else want.pairs
            got, worked, furthest = [], [], 0
            for path in paths:
                streams = self.can_stream and (is_flow or self.streams)
                pairs, cause = self.deliver(path, next(self._draws.items), most if streams else 1)
                got += [
                    Delivery(t, n[0] if n else 1, f, x, z, path.nodes) for t, f, x, z, *n in pairs
                ]
                worked.append(not cause)
                furthest = max(furthest, cause)
            got.sort()
            results.append(
                Advanced(got if is_flow else got[: int(most)], 0 if got else furthest, worked)
            )
        return results

    def close_slot(self) -> None:  # noqa: B027 - most supplies have nothing to do
        pass

    def statistics(self) -> dict[str, Any]:
        """Figures for the summary."""
        return {}

    def warnings_before(self, paths: Iterable["Path"], slots: int) -> Iterable[str]:
        """`paths` are the cheapest between sampled nodes, and are found only as they are read."""
        return ()

    def warnings_after(self, summary: dict[str, Any]) -> Iterable[str]:
        return ()

    def remedy(self, cause: int) -> str | None:
        """The keys that help against this cause, where the supply is what matters."""
        return None


def _draws(seed: int) -> Any:
    return uniforms(generator(seed, Stream.PHYSICS))


def cannot_reserve() -> InputError:
    return InputError(
        "this scheduler has reserve(slot), but under pairs=on_demand no link makes a pair before "
        "its path is chosen; set pairs=reserved, with physics=one_shot or physics=repeater"
    )


class Bounds(NamedTuple):
    """What no scheduler can get more of from links that make their pairs on their own."""

    pairs_per_slot: Floats
    """By link, what its channels make on average."""
    memories_per_pair: Floats | None
    """By link, the memories that each of those pairs takes at each end, if that bounds them."""
    path_yield: Callable[["Path"], float]
    """The most that one use of a path delivers."""
    most_per_slot: Callable[["Path"], float]
    """How often a path can be used in a slot, on average."""
    mean_held: Floats | None = None
    """By link, the most pairs that a scheduler finds there on average, if pairs are kept."""
    notes: Sequence[str] = ()
    """What these bounds leave out."""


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
        return None

    def physics_defaults(self, physics: Backend, network: Network) -> dict[str, Any]:
        """The values that this supply gives to the keys of the physics that are not typed."""
        return {}
