"""What stored and reserved pairs share: links make pairs on their own, and paths join them."""

import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from statistics import median
from typing import TYPE_CHECKING, Any

import numpy as np

from qnexp.causes import LINKS_BUSY, LOW_FIDELITY, NO_CAUSE, NO_PAIRS, PHOTONS_LOST, SWAP_FAILED
from qnexp.errors import InputError
from qnexp.limits import MAX_STORED_PAIRS
from qnexp.network.network import Floats, Integers, Network
from qnexp.physics.backend import Backend, PathLaw, Swapping
from qnexp.physics.key import key_fraction_of
from qnexp.supply.base import Delivery, Offer, Supply
from qnexp.supply.stock import Stock

if TYPE_CHECKING:
    from qnexp.routing.path import Path

_State = tuple[float, float, float]
"""A fidelity, and the error rates in the X and Z bases."""


def check_link_pairs(name: str, network: Network, physics: Backend) -> None:
    """Refuse what makes no sense under `pairs=name`."""
    physics.check_link_pairs(name)
    if network.duplex:
        raise InputError(
            f"topology.duplex=true: under pairs={name} a link holds pairs, and a pair has no "
            "direction; set topology.duplex=false, and topology.channels for more pairs"
        )
    check_room("topology.channels", name, int(network.channels.sum()))


def check_room(key: str, name: str, pairs: int) -> None:
    if pairs > MAX_STORED_PAIRS:
        raise InputError(
            f"{key}: under pairs={name} the links would hold {pairs:,} pairs, and the limit is "
            f"{MAX_STORED_PAIRS:,}"
        )


def path_yield(path: "Path") -> float:
    """The most that a path delivers from one pair of each link."""
    swapping = path.context.physics.swapping(path.chain)
    return swapping.chance * (swapping.state([0] * path.hops)[0] >= swapping.least_fidelity)


class _Joining(Offer):
    """A path's figures, given the chance that its links have pairs and the state that they give."""

    filters_paths = True

    def __init__(self, stock: Stock, physics: Backend, is_reserved: bool) -> None:
        self._stock, self._physics, self.is_reserved = stock, physics, is_reserved

    @abstractmethod
    def _outlook(self, path: "Path") -> tuple[float, _State | None]:
        """The chance that each link has a pair, and the state that the swaps would then give."""

    def usable(self, network: Network) -> Integers:
        """No path leads over a link that never makes a pair."""
        return network.channels * (self._physics.pair_chances(network) > 0)

    def limits(self, network: Network, usable: Integers) -> Integers:
        return network.channels

    def pair_ages(self, link: int) -> tuple[int, ...]:
        return self._stock.ages(link)

    def pair_counts(self, network: Network) -> Integers:
        return self._stock.counts.copy()

    def prepare(self, path: "Path") -> Swapping:
        return path.context.physics.swapping(path.chain)

    def can_deliver(self, path: "Path") -> bool:
        swapping: Swapping = path._prepared
        return swapping.state([0] * path.hops)[0] >= swapping.least_fidelity

    def law(self, path: "Path") -> PathLaw:
        if not (chance := self.success_probability(path)):
            return PathLaw()
        return PathLaw((path._prepared.time_us,), (chance,), (self.fidelity(path) or 0.0,))

    def success_probability(self, path: "Path") -> float:
        swapping: Swapping = path._prepared
        chance, state = self._outlook(path)
        return chance * swapping.chance if state and state[0] >= swapping.least_fidelity else 0.0

    def fidelity(self, path: "Path") -> float | None:
        """What it would deliver, good enough or not; None while one of its links has no pair."""
        _, state = self._outlook(path)
        return state[0] if state else None

    def swap_probability(self, path: "Path") -> float:
        return float(path._prepared.chance)

    def expected_yield(self, path: "Path") -> tuple[float, float]:
        chance, (_, state) = self.success_probability(path), self._outlook(path)
        return chance, chance * key_fraction_of(*state[1:]) if state else 0.0


class ChannelOffer(_Joining):
    """Channels and memories, before the links attempt. A path's figures are those of width 1."""

    def _outlook(self, path: "Path") -> tuple[float, _State | None]:
        chances = path.context.pair_chances
        return math.prod(map(chances.item, path.links)), path._prepared.state([0] * path.hops)


class PairOffer(_Joining):
    """The pairs that links hold. A path's figures are those of the pairs that it would get next."""

    pairs_exist = True

    def _outlook(self, path: "Path") -> tuple[float, _State | None]:
        ages = self._stock.next_ages(path.links, self._stock.held)
        return 1.0, path._prepared.state(ages) if ages else None

    def free(self, usable: Integers) -> Integers:
        return self._stock.counts

    def limits(self, network: Network, usable: Integers) -> Integers:
        return np.maximum(network.channels, self._stock.room)

    def admits(self, path: "Path", left: Sequence[int]) -> bool:
        """A path whose chance reads 0 never fits, though younger pairs may lie behind the next."""
        stock = self._stock
        return self._passes(path, left) and (stock.newest_first or self._passes(path, stock.held))

    def _passes(self, path: "Path", left: Sequence[int]) -> bool:
        if not (ages := self._stock.next_ages(path.links, left)):
            return False
        swapping: Swapping = path._prepared
        return swapping.state(ages)[0] >= swapping.least_fidelity and swapping.chance > 0

    def obstacle(self, path: "Path") -> int | None:
        if self.success_probability(path):
            return LINKS_BUSY
        return NO_PAIRS if self.fidelity(path) is None else LOW_FIDELITY


class LinkSupply(Supply):
    """A subclass says which offer an ordinary scheduler gets, and when the links attempt."""

    def __init__(self, stock: Stock, network: Network, physics: Backend, is_reserved: bool) -> None:
        self._stock, self._physics, self._intact = stock, physics, network
        self._channels = ChannelOffer(stock, physics, is_reserved)
        self._pairs = PairOffer(stock, physics, is_reserved)
        self._network, self._chances = network, physics.pair_chances(network)

    def _follow(self, network: Network) -> None:
        if network is not self._network:
            self._network, self._chances = network, self._physics.pair_chances(network)
        self._stock.follow(network)

    def deliver(self, path: "Path", uniform: float, most: float) -> tuple[Sequence[Delivery], int]:
        if not (ages := self._stock.use(path.links)):
            return (), PHOTONS_LOST
        swapping: Swapping = path._prepared
        if uniform >= swapping.chance:
            return (), SWAP_FAILED
        state = swapping.state(ages)
        if state[0] < swapping.least_fidelity:
            return (), LOW_FIDELITY
        return ((swapping.time_us, *state),), NO_CAUSE

    def close_slot(self) -> None:
        self._stock.grow_older()

    def statistics(self) -> dict[str, Any]:
        stock = self._stock
        return {
            "pairs_made": stock.made,
            "pairs_used": stock.used,
            "pairs_expired": stock.expired,
            "pairs_lost": stock.lost,
            "pairs_left": int(stock.counts.sum()),
        }

    def warnings_before(self, paths: Iterable["Path"], slots: int) -> Iterator[str]:
        chances: Floats = self._physics.pair_chances(self._intact)
        if never := int((chances == 0).sum()):
            yield (
                f"{never:,} of {len(chances):,} links never make a pair"
                + self._advice(
                    f", since no attempt of theirs fits physics.slot_us={self._physics.slot_us:g}; "
                    "lengthen it, or set topology.repeater_spacing_km"
                )
            )
            return
        slowest = [chances[list(path.links)].min() for path in islice(paths, 20)]
        if slowest and (chance := median(slowest)) * max(slots, 100) < 1:
            yield (
                "hardly any path can succeed: a typical one has a link that makes a pair in "
                f"{chance:.1g} of its slots"
                + self._advice(
                    ". topology.repeater_spacing_km=60 splits long links, and physics.modes=100 "
                    "multiplexes them"
                )
            )

    def _advice(self, text: str) -> str:
        """It suits only hardware that makes many attempts in a slot."""
        return text if "modes" in self._physics.used_attributes else ""
