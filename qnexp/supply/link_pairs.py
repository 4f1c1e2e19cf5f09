"""The supply of stored and reserved pairs: links make pairs on their own, and paths join them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qnexp.causes import LINKS_BUSY, LOW_FIDELITY, NO_PAIRS, PHOTONS_LOST, SWAP_FAILED
from qnexp.network.network import Floats, Integers, Network
from qnexp.physics.backend import Backend, Compiler
from qnexp.physics.chain import Chain, PathLaw, Yield
from qnexp.physics.sampler import NOTHING, Advanced, Sampler, lazy, memories_for, together
from qnexp.physics.states import Decay, Figures
from qnexp.randomness import Stream, generator
from qnexp.supply.base import Offer, Route, Served, Supply, Want
from qnexp.supply.stock import Stock


class Joining(Sampler):
    """A path that swaps one pair of each link. Its figures are those before the links attempt."""

    def __init__(
        self, physics: Backend, chain: Chain, links: Sequence[int], stock: Stock, chances: Floats
    ) -> None:
        """`links` are its fibres, and `chances` those of all links' channels."""
        self._physics, self._chain, self._stock = physics, chain, stock
        self._links = stock.leaders_along(links)
        self._chances = chances.take(self._links).tolist()
        self.swap_chance, self._time_us, least, self._figures = physics.swapping(chain)
        self._least = max(least, physics.fidelity_floor)
        self._fresh = self._figures([0] * len(self._links))
        self.failures = [(PHOTONS_LOST if self.can_deliver else LOW_FIDELITY, 1.0)]
        self.memories = memories_for([1] * len(self._links))

    def _outlook(self) -> tuple[float, Figures | None]:
        """The chance that each of its links has a pair, and what the swaps would make of them."""
        return math.prod(self._chances), self._fresh

    @lazy
    def decay(self) -> Decay:  # type: ignore[override]
        return self._physics.memory_decay(self._chain)

    @property
    def can_deliver(self) -> bool:
        return self._fresh[0] >= self._least

    @property
    def success_probability(self) -> float:
        chance, figures = self._outlook()
        return chance * self.swap_chance if figures and figures[0] >= self._least else 0.0

    @property
    def fidelity(self) -> float | None:
        """What it would deliver, good enough or not."""
        return figures[0] if (figures := self._outlook()[1]) else None

    @property
    def law(self) -> PathLaw:  # type: ignore[override]
        chance = self.success_probability
        return PathLaw((self._time_us,), (chance,), (self.fidelity or 0,)) if chance else PathLaw()

    def rate(self, width: int = 1, precision: float = 0.05, restart_us: float = math.inf) -> Yield:
        if not (figures := self._outlook()[1]):
            return Yield()
        return self._physics.yield_of(width * self.success_probability, *figures[1:])

    def passes(self, left: Sequence[int] | None) -> bool:
        """Whether it could succeed with the next pairs, given how many each link has left."""
        ages = self._stock.next_ages(self._links, left)
        return bool(ages and self.swap_chance and self._figures(ages)[0] >= self._least)

    def draw(self, uniform: float) -> Advanced:
        """It uses up the next pair of each link."""
        if not (ages := self._stock.use(self._links)):
            return NOTHING[PHOTONS_LOST]
        if uniform >= self.swap_chance:
            return NOTHING[SWAP_FAILED]
        if (figures := self._figures(ages))[0] < self._least:
            return NOTHING[LOW_FIDELITY]
        return self.one_pair(self._time_us, *figures)


class _JoiningHeld(Joining):
    """Its figures are those of the pairs that its links would hand out next."""

    def _outlook(self) -> tuple[float, Figures | None]:
        ages = self._stock.next_ages(self._links, None)
        return 1.0, self._figures(ages) if ages else None

    @lazy
    def rough_yield(self) -> Yield:
        """Whatever is in stock now: fresh pairs, at the pace of its slowest link."""
        pairs = min(self._chances) * self.swap_chance if self.can_deliver else 0.0
        return self._physics.yield_of(pairs, *self._fresh[1:])


class ChannelOffer(Offer):
    """Channels and memories, before the links attempt."""

    filters_paths = True

    def __init__(self, stock: Stock, is_reserved: bool) -> None:
        self._stock, self.is_reserved = stock, is_reserved

    def compiler(self, network: Network, physics: Backend) -> Compiler:
        kind, chances = _JoiningHeld if self.pairs_exist else Joining, self._stock.chances(network)
        return lambda nodes, links: kind(
            physics, Chain.of(network, nodes, links), links, self._stock, chances
        )

    def pair_chances(self, network: Network, physics: Backend) -> Floats:
        return self._stock.chances(network)

    def usable(self, network: Network) -> Integers:
        """No path leads over a link that never makes a pair."""
        return network.channels * (self._stock.chances(network) > 0)

    def limits(self, network: Network, usable: Integers) -> Integers:
        room = self._stock.by_fibre("room") if self.pairs_exist else 0
        return np.maximum(network.channels, room)

    def pair_ages(self, link: int) -> tuple[int, ...]:
        return self._stock.ages(self._stock.leaders[link])

    def pair_counts(self, network: Network) -> Integers:
        return self._stock.by_fibre("count")


class PairOffer(ChannelOffer):
    """The pairs that links hold."""

    pairs_exist = True

    def free(self, usable: Integers) -> Integers:
        return self._stock.by_fibre("count")

    def admits(self, path: Any, left: Sequence[int]) -> bool:
        """A path whose chance reads 0 never fits, though younger pairs may lie behind the next."""
        joining: Joining = path.sampler
        return joining.passes(left) and (self._stock.newest_first or joining.passes(None))

    def obstacle(self, path: Route) -> int | None:
        if path.sampler.success_probability:
            return LINKS_BUSY
        return NO_PAIRS if path.sampler.fidelity is None else LOW_FIDELITY


class LinkSupply(Supply):
    """Where it `keeps` pairs, links attempt before an ordinary scheduler looks, and else after."""

    def __init__(self, stock: Stock, seed: int, keeps: bool) -> None:
        super().__init__(seed)
        self._stock, self._keeps, self._rng = stock, keeps, generator(seed, Stream.STOCK)
        self._channels, self._pairs = ChannelOffer(stock, not keeps), PairOffer(stock, not keeps)
        self.offer, self.in_stock = (self._pairs, 0) if keeps else (self._channels, None)

    def open_slot(self, network: Network, to_reserve: bool) -> Offer:
        self._stock.follow(network)
        self._has_attempted = False
        return self.reserve(None) if self._keeps and not to_reserve else self._channels

    def reserve(self, channels: Integers | None) -> Offer:
        held = self._stock.attempt(channels, self.held, self._rng)
        self.in_stock, self._has_attempted = held if self._keeps else None, True
        return self._pairs

    def in_turn(self, served: Served) -> list[tuple[Any, Sequence[Any]]]:
        """Paths take pairs as they are listed. One with a gap waits if pairs are kept, or fails."""
        if not self._has_attempted:  # Without a reservation, the paths are that too.
            links = [link for _, paths in served for path in paths for link in path.links]
            self.reserve(np.bincount(np.array(links, int), minlength=len(self._stock.links)))
        if not self._keeps:
            return list(served)
        left = self._stock.by_fibre("count").data

        def take(path: Route) -> bool:
            if is_whole := all(map(left.__getitem__, path.links)):
                for link in path.links:
                    left[link] -= 1
            return is_whole

        return [(each, whole) for each, paths in served if (whole := list(filter(take, paths)))]

    def advance(self, served: Served, wants: Mapping[int, Want] | None) -> list[Advanced]:
        uniforms, results = self._uniforms.items, []
        for request, paths in served:
            parts = [path.sampler.draw(next(uniforms)) for path in paths]
            if len(parts) > 1:
                pairs, _, waits = (wants or {}).get(request.id, Want())
                parts = [together(parts, math.inf if waits else pairs)]
            results += parts
        return results

    def close_slot(self) -> None:
        self._stock.grow_older()

    def statistics(self) -> dict[str, Any]:
        stock, fates = self._stock, ("made", "used", "expired", "lost")
        figures = {f"pairs_{fate}": getattr(stock, fate) for fate in fates}
        figures["pairs_left"] = int(stock.links["count"].sum())
        if self._keeps:
            figures["mean_pair_age_slots"] = stock.age_used / stock.used if stock.used else None
        return figures
