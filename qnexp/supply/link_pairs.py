"""What stored and reserved pairs share: links make pairs on their own, and paths join them."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qnexp.causes import LINKS_BUSY, LOW_FIDELITY, NO_CAUSE, NO_PAIRS, PHOTONS_LOST, SWAP_FAILED
from qnexp.errors import InputError
from qnexp.limits import MAX_STORED_PAIRS
from qnexp.messages import quoted
from qnexp.network.network import Floats, Integers, Network
from qnexp.physics.backend import Backend
from qnexp.physics.chain import Chain, Failures, PathLaw, Yield, joined
from qnexp.physics.sampler import NOTHING, Sampler, lazy, memories_for, together
from qnexp.physics.states import Decay
from qnexp.supply.base import (
    Advanced,
    Compiler,
    Delivery,
    Offer,
    Pairs,
    Route,
    Served,
    Supply,
    Want,
)
from qnexp.supply.stock import Stock

_Figures = tuple[float, float, float]
"""A fidelity, and the error rates in the X and Z bases."""


class Spans:
    """The fibres that passive nodes patch into one link. One of them, the leader, stands for all.

    Raises:
        InputError: If a passive node has more than two links.
    """

    def __init__(self, name: str, network: Network) -> None:
        self.leaders = np.arange(len(network.links))
        """By link, the leader of its span."""
        self._spans, self._ends = [[link] for link in self.leaders.tolist()], network.links.tolist()
        links_at = defaultdict(list)
        for link, ends in enumerate(self._ends if network.passive is not None else ()):
            for node in filter(network.passive.item, ends):  # type: ignore[union-attr]
                links_at[node].append(link)
        for node, links in links_at.items():
            if len(links) > 2:
                raise InputError(
                    f"pairs={name}: the passive node {quoted(network.nodes[node])} has "
                    f"{len(links)} links, but pairs are made before a path says which two of them "
                    "to patch. Give the node a repeater, or use pairs=on_demand"
                )
            kept, other = self.leaders[links[0]], self.leaders[links[-1]]
            if kept != other:
                self.leaders[self._spans[other]] = kept
                self._spans[kept] = self._spans[kept] + self._spans[other]
                self._ends[kept].remove(node)
                self._ends[kept] += [end for end in self._ends[other] if end != node][:1]

    def merged(self, network: Network) -> Network:
        """With each span in its leader's place, and no channel on the other fibres."""
        if network.passive is None:
            return network
        merged = joined(network, self._spans, self._ends)
        leads = self.leaders == np.arange(len(self.leaders))
        return replace(merged, channels=merged.channels * leads)

    def along(self, links: Sequence[int]) -> list[int]:
        """The leaders of a path's spans, in order."""
        return list(dict.fromkeys(map(self.leaders.item, links)))


class LinkPairs(Pairs):
    """The options under which links make their pairs on their own."""

    def physics_defaults(self, physics: Backend, network: Network) -> dict[str, Any]:
        """A channel makes at most one pair in a slot, so a longer slot would only waste time."""
        network = Spans(self.name, network).merged(network)
        slot_us = physics.slowest_attempt_us(network)
        return {"slot_us": slot_us} if slot_us else {}

    def checked_spans(self, network: Network, physics: Backend) -> Spans:
        """It first refuses what makes no sense under this supply."""
        physics.check_link_pairs(self.name)
        if network.duplex:
            raise InputError(
                f"topology.duplex=true: under pairs={self.name} a link holds pairs, and a pair has "
                "no direction; set topology.duplex=false, and topology.channels for more pairs"
            )
        self.check_room("topology.channels", network.channels)
        return Spans(self.name, network)

    def check_room(self, key: str, room: Integers) -> None:
        if (pairs := int(room.sum())) > MAX_STORED_PAIRS:
            raise InputError(
                f"{key}: under pairs={self.name} the links would hold {pairs:,} pairs, and the "
                f"limit is {MAX_STORED_PAIRS:,}"
            )


class Joining(Sampler):
    """A path that swaps one pair of each link. Its figures are those before the links attempt."""

    def __init__(
        self, physics: Backend, chain: Chain, links: list[int], stock: Stock, chances: Floats
    ) -> None:
        """`links` are its spans' leaders, and `chances` those of all links' channels."""
        self._physics, self._chain, self.links, self._stock = physics, chain, links, stock
        self.swapping, self._chances = physics.swapping_above_floor(chain), chances.take(links)

    def _outlook(self) -> _Figures | None:
        """What the swaps would give; None while one of its links has no pair."""
        return self._fresh

    @lazy
    def _chance(self) -> float:
        """That each of its links has a pair."""
        return float(self._chances.prod())

    @lazy
    def _fresh(self) -> _Figures:
        return self.swapping.state([0] * len(self.links))

    @lazy
    def decay(self) -> Decay:  # type: ignore[override]
        return self._physics.memory_decay(self._chain)

    @property
    def memories(self) -> tuple[int, ...]:
        return memories_for([1] * len(self.links))

    @property
    def can_deliver(self) -> bool:
        return self._fresh[0] >= self.swapping.least_fidelity

    @property
    def failures(self) -> Failures:
        return [(PHOTONS_LOST if self.can_deliver else LOW_FIDELITY, 1.0)]

    @property
    def success_probability(self) -> float:
        swapping, state = self.swapping, self._outlook()
        passes = state and state[0] >= swapping.least_fidelity
        return self._chance * swapping.chance if passes else 0.0

    @property
    def fidelity(self) -> float | None:
        """What it would deliver, good enough or not."""
        return state[0] if (state := self._outlook()) else None

    @property
    def law(self) -> PathLaw:
        if not (chance := self.success_probability):
            return PathLaw()
        return PathLaw((self.swapping.time_us,), (chance,), (self.fidelity or 0.0,))

    def rate(self, width: int = 1, precision: float = 0.05, restart_us: float = math.inf) -> Yield:
        if not (state := self._outlook()):
            return Yield()
        return self._physics.yield_of(width * self.success_probability, *state[1:])

    def passes(self, left: Sequence[int]) -> bool:
        """Whether it could succeed with the next pairs, given how many each link has left."""
        ages, swapping = self._stock.next_ages(self.links, left), self.swapping
        return bool(ages and swapping.chance and swapping.state(ages)[0] >= swapping.least_fidelity)

    def draw(self, uniform: float) -> Advanced:
        """It uses up the next pair of each link."""
        if not (ages := self._stock.use(self.links)):
            return NOTHING[PHOTONS_LOST]
        swapping = self.swapping
        if uniform >= swapping.chance:
            return NOTHING[SWAP_FAILED]
        fidelity, error_x, error_z = swapping.state(ages)
        if fidelity < swapping.least_fidelity:
            return NOTHING[LOW_FIDELITY]
        delivery = Delivery(swapping.time_us, 1, fidelity, error_x, error_z, self.route)
        return Advanced((delivery,), NO_CAUSE, (True,))


class _JoiningHeld(Joining):
    """Its figures are those of the pairs that its links would hand out next."""

    _chance = 1.0

    @property
    def rough_yield(self) -> Yield:
        """Whatever is in stock now: fresh pairs, at the pace of its slowest link."""
        pairs = float(self._chances.min()) * self.swapping.chance * self.can_deliver
        return self._physics.yield_of(pairs, *self._fresh[1:])

    def _outlook(self) -> _Figures | None:
        ages = self._stock.next_ages(self.links, self._stock.held)
        return self.swapping.state(ages) if ages else None


class ChannelOffer(Offer):
    """Channels and memories, before the links attempt."""

    filters_paths = True

    def __init__(self, stock: Stock, spans: Spans, physics: Backend, is_reserved: bool) -> None:
        self._stock, self._spans, self._physics = stock, spans, physics
        self.is_reserved = is_reserved
        self._chances: tuple[Network, Floats] | None = None

    def compiler(self, network: Network, physics: Backend) -> Compiler:
        kind = _JoiningHeld if self.pairs_exist else Joining
        chances = self.pair_chances(network, physics)
        return lambda nodes, links: kind(
            physics, Chain.of(network, nodes, links), self._spans.along(links), self._stock, chances
        )

    def pair_chances(self, network: Network, physics: Backend) -> Floats:
        """Each fibre of a span has the span's chance."""
        if not self._chances or self._chances[0] is not network:
            chances = physics.pair_chances(self._spans.merged(network))
            self._chances = network, chances[self._spans.leaders]
        return self._chances[1]

    def usable(self, network: Network) -> Integers:
        """No path leads over a link that never makes a pair."""
        return network.channels * (self.pair_chances(network, self._physics) > 0)

    def limits(self, network: Network, usable: Integers) -> Integers:
        return network.channels

    def pair_ages(self, link: int) -> tuple[int, ...]:
        return self._stock.ages(self._spans.leaders[link])

    def pair_counts(self, network: Network) -> Integers:
        return self._stock.counts[self._spans.leaders]


class PairOffer(ChannelOffer):
    """The pairs that links hold."""

    pairs_exist = True

    def free(self, usable: Integers) -> Integers:
        return self._stock.counts[self._spans.leaders]

    def limits(self, network: Network, usable: Integers) -> Integers:
        return np.maximum(network.channels, self._stock.room[self._spans.leaders])

    def admits(self, path: Any, left: Sequence[int]) -> bool:
        """A path whose chance reads 0 never fits, though younger pairs may lie behind the next."""
        joining: Joining = path.sampler
        return joining.passes(left) and (
            self._stock.newest_first or joining.passes(self._stock.held)
        )

    def obstacle(self, path: Route) -> int | None:
        if path.sampler.success_probability:
            return LINKS_BUSY
        return NO_PAIRS if path.sampler.fidelity is None else LOW_FIDELITY


class LinkSupply(Supply):
    """A subclass says which offer an ordinary scheduler gets, and when the links attempt."""

    def __init__(
        self, stock: Stock, spans: Spans, physics: Backend, seed: int, is_reserved: bool
    ) -> None:
        super().__init__(seed)
        self._stock, self._spans, self._physics = stock, spans, physics
        self._channels = ChannelOffer(stock, spans, physics, is_reserved)
        self._pairs = PairOffer(stock, spans, physics, is_reserved)
        self._network: Network | None = None

    def _follow(self, network: Network) -> None:
        if network is not self._network:
            self._network = network
            self._chances = self._channels.pair_chances(network, self._physics)
            self._stock.follow(self._spans.merged(network))

    def _attempt(self, reserved: Integers | None) -> int:
        """Returns the pairs in stock. A span has the channels that all its fibres have reserved."""
        if reserved is not None and self._network and self._network.passive is not None:
            by_fibre, reserved = reserved, reserved.copy()
            np.minimum.at(reserved, self._spans.leaders, by_fibre)
        return self._stock.attempt(self._chances, reserved, self.held)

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
        stock = self._stock
        return {
            "pairs_made": stock.made,
            "pairs_used": stock.used,
            "pairs_expired": stock.expired,
            "pairs_lost": stock.lost,
            "pairs_left": int(stock.counts.sum()),
        }
