"""The routing literature's model: one attempt a slot, and perfect pairs."""

import math
from collections.abc import Sequence
from statistics import median
from typing import ClassVar

import numpy as np

from qnexp.causes import NO_CAUSE, PHOTONS_LOST, SWAP_FAILED
from qnexp.network.network import Floats, Network
from qnexp.physics.backend import Backend, cause_at, own_or, yield_of
from qnexp.physics.chain import (
    Chain,
    Costs,
    Failures,
    Pair,
    PathLaw,
    StreamSampler,
    Swapping,
    Yield,
)
from qnexp.settings import Probability

_COST_UNIT, _LEAST_CHANCE = 1e-7, 1e-300


class OneShotPhysics(Backend):
    """Each channel makes one attempt in a slot. Pairs are perfect and never decay.

    Args:
        slot_us: The length of a slot, in µs. It only turns pairs a slot into pairs a second.
        link_success: The chance that an attempt succeeds, the literature's p. With None it is the
            fibre's transmission. A link's own `success_probability` wins over both.
        swap_success: The chance that a swap works, the literature's q. A node's own value wins.

    >>> chain = Chain("ABC", [10, 10], [0.2, 0.2])
    >>> round(OneShotPhysics(link_success=0.6).law(chain).success_probability, 3)
    0.324
    """

    link_success: Probability | None = None
    swap_success: Probability = 0.9

    used_attributes: ClassVar[frozenset[str]] = frozenset({"success_probability", "swap_success"})

    def law(self, chain: Chain) -> PathLaw:
        chance = math.prod(self._link_chances(chain)) * self._swaps_work(chain)
        return PathLaw((self.slot_us,), (chance,), (1.0,)) if chance else PathLaw()

    def _link_chances(self, chain: Chain) -> list[float]:
        usual = math.nan if self.link_success is None else self.link_success
        stated = chain.by_link("success_probability", usual)
        return [
            10 ** (-km * db_km / 10) if math.isnan(chance) else chance
            for chance, km, db_km in zip(stated, *chain[1:], strict=True)
        ]

    def _swaps_work(self, chain: Chain) -> float:
        return math.prod(chain.by_node("swap_success", self.swap_success)[1:-1])

    def failure_causes(self, chain: Chain, law: PathLaw) -> Failures:
        return [(PHOTONS_LOST, 1 - math.prod(self._link_chances(chain))), (SWAP_FAILED, 1.0)]

    def routing_costs(self, network: Network) -> Costs:
        """A path costs -ln of its chance."""
        links, nodes = (
            -np.log(np.maximum(chances, _LEAST_CHANCE)) / _COST_UNIT
            for chances in (self.pair_chances(network), self.swap_chances(network))
        )
        return Costs(links, nodes if np.ptp(nodes) else float(nodes[0]), _COST_UNIT)

    @property
    def fixed_pairs_held(self) -> int | None:
        return 1

    @property
    def follows_costs(self) -> bool:
        return True

    @property
    def is_symmetric(self) -> bool:
        return True

    def stream_sampler(self, chain: Chain) -> StreamSampler:
        """With one attempt in a slot, a stream is at most one pair."""
        law = self.law(chain)
        chance, failures = law.success_probability, self.failure_causes(chain, law)

        def draw(uniform: float, most: int) -> tuple[list[Pair], int]:
            if uniform < chance:
                return [(self.slot_us, 1.0, 0.0, 0.0)], NO_CAUSE
            return [], cause_at(failures, uniform - chance)

        return draw

    def expected_yield(self, chain: Chain, precision: float = 0.05) -> Yield:
        return yield_of(self.law(chain).success_probability, 0.0, 0.0)

    def pair_chances(self, network: Network) -> Floats:
        transmission = 10 ** (-network.length_km * network.attenuation_db_km / 10)
        usual = transmission if self.link_success is None else self.link_success
        return own_or(network.link_attributes, "success_probability", usual, len(network.links))

    def swap_chances(self, network: Network) -> Floats:
        nodes = len(network.nodes)
        return own_or(network.node_attributes, "swap_success", self.swap_success, nodes)

    def swapping(self, chain: Chain) -> Swapping:
        return Swapping(self._swaps_work(chain), self.slot_us, 0.0, _perfect)

    def warnings_on(self, network: Network, chains: Sequence[Chain], supply_name: str) -> list[str]:
        warnings = super().warnings_on(network, chains, supply_name)
        stated = network.link_attributes.get("success_probability")
        if self.link_success is not None and stated is not None and not np.isnan(stated).any():
            warnings.append(
                f"physics.link_success={self.link_success:g} has no effect: every link states its "
                "own success_probability"
            )
        return warnings

    def why_hopeless(self, network: Network, chains: Sequence[Chain], cause: int) -> str | None:
        links = median(len(chain.length_km) for chain in chains)
        if cause == SWAP_FAILED:
            chance = median(map(self._swaps_work, chains))
            return (
                f"the swaps of a typical path of {links:g} links all work with probability "
                f"{chance:.2g}; see {self.remedy(cause, chains)}"
            )
        chance = median(math.prod(self._link_chances(chain)) for chain in chains)
        return (
            f"the {links:g} links of a typical path all succeed at once with probability "
            f"{chance:.2g}; see {self.remedy(PHOTONS_LOST, chains)}. Under pairs=stored a link "
            "keeps its pair for later slots"
        )

    def remedy(self, cause: int, chains: Sequence[Chain]) -> str | None:
        if cause == SWAP_FAILED:
            own = all("swap_success" in chain.node_attributes for chain in chains)
            return "the nodes' own swap_success" if chains and own else "physics.swap_success"
        if cause == PHOTONS_LOST:
            own = all("success_probability" in chain.link_attributes for chain in chains)
            return (
                "the links' own success_probability" if chains and own else "physics.link_success"
            )
        return None


def _perfect(ages: Sequence[int]) -> tuple[float, float, float]:
    return 1.0, 0.0, 0.0
