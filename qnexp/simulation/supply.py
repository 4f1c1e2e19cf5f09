"""How links supply the pairs that paths use."""

from abc import abstractmethod
from collections.abc import Sequence
from operator import itemgetter
from typing import Any, Literal

from qnexp.errors import InputError
from qnexp.limits import MAX_STORED_PAIRS
from qnexp.network.network import Network
from qnexp.physics.backend import Backend
from qnexp.physics.repeater import RepeaterPhysics
from qnexp.physics.stock import Stock
from qnexp.randomness import Stream, generator
from qnexp.routing.path import Path, Request
from qnexp.settings import Count, Settings
from qnexp.simulation.check import Served
from qnexp.simulation.recording import Recorder

_request = itemgetter(0)


class Supply:
    """The part of one run that the slot loop calls. As it stands, it stores nothing."""

    stock: Stock | None = None

    def open_slot(self, network: Network, recorder: Recorder) -> None:
        pass

    def in_turn(self, served: Served) -> list[tuple[Request, Sequence[Path]]]:
        """What can be carried out, in the order in which it is."""
        return sorted(served, key=_request)

    def close_slot(self) -> None:
        pass

    def statistics(self) -> dict[str, Any]:
        return {}


class _StoringSupply(Supply):
    stock: Stock

    def __init__(self, stock: Stock) -> None:
        self.stock = stock

    def open_slot(self, network: Network, recorder: Recorder) -> None:
        recorder.stock.append(self.stock.refill(network))

    def in_turn(self, served: Served) -> list[tuple[Request, Sequence[Path]]]:
        """Paths take their pairs as the allocation lists them. One with a gap is left out."""
        left = self.stock.counts.copy().data

        def take(path: Path) -> bool:
            if not all(map(left.__getitem__, path.links)):
                return False
            for link in path.links:
                left[link] -= 1
            return True

        return [(each, whole) for each, paths in served if (whole := list(filter(take, paths)))]

    def close_slot(self) -> None:
        self.stock.grow_older()

    def statistics(self) -> dict[str, Any]:
        stock = self.stock
        return {
            "pairs_made": stock.made,
            "pairs_used": stock.used,
            "pairs_expired": stock.expired,
            "pairs_lost": stock.lost,
            "pairs_left": int(stock.counts.sum()),
            "mean_pair_age_slots": stock.age_used / stock.used if stock.used else None,
        }


class Pairs(Settings):
    @abstractmethod
    def supply(self, network: Network, physics: Backend, seed: int) -> Supply:
        """It refuses a network or a physics that it makes no sense with."""


class OnDemand(Pairs):
    """An allocated path makes its own pairs, and nothing outlives its slot."""

    def supply(self, network: Network, physics: Backend, seed: int) -> Supply:
        return Supply()


class StoredPairs(Pairs):
    """Links make pairs all the time and keep them, and the scheduler hands out what is there."""

    cutoff_slots: Count | None = None
    """The age at which a pair is discarded. With 0, it can be used only in its own slot."""
    use: Literal["newest", "oldest"] = "newest"

    def supply(self, network: Network, physics: Backend, seed: int) -> Supply:
        if not isinstance(physics, RepeaterPhysics):
            raise InputError(
                "pairs=stored needs hardware with memory: add physics=repeater, or a preset of it "
                "such as physics=trapped_ion"
            )
        if physics.cutoff_us is not None:
            raise InputError(
                f"physics.cutoff_us={physics.cutoff_us:g}: under pairs=stored, pairs age by whole "
                "slots; set pairs.cutoff_slots instead"
            )
        if network.duplex:
            raise InputError(
                "topology.duplex=true: under pairs=stored a link holds pairs, and a pair has no "
                "direction; set topology.duplex=false, and topology.channels for more pairs"
            )
        if (room := int(network.channels.sum())) > MAX_STORED_PAIRS:
            raise InputError(
                f"topology.channels: under pairs=stored the links would hold {room:,} pairs, and "
                f"the limit is {MAX_STORED_PAIRS:,}"
            )
        rng = generator(seed, Stream.STOCK)
        return _StoringSupply(Stock(network, physics, self.cutoff_slots, self.use == "newest", rng))
