"""The routing literature's model: one attempt a slot, and perfect pairs."""

import math
from typing import ClassVar

import numpy as np

from qnexp.causes import PHOTONS_LOST, SWAP_FAILED
from qnexp.network.network import Floats, Network
from qnexp.physics.backend import Backend, while_it_holds
from qnexp.physics.chain import Chain, Costs, Failures, PathLaw, Swapping, minus_log, own_or
from qnexp.settings import Probability

_COST_UNIT = 1e-7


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
    fixed_pairs_held: ClassVar[int] = 1
    follows_costs, is_symmetric = while_it_holds("follows_costs"), while_it_holds("is_symmetric")

    def law(self, chain: Chain) -> PathLaw:
        chance = math.prod(self.pair_chances(chain).tolist()) * self._swaps_work(chain)
        return PathLaw((self.slot_us,), (chance,), (1.0,)) if chance else PathLaw()

    def failure_causes(self, chain: Chain, law: PathLaw) -> Failures:
        return [(PHOTONS_LOST, 1 - math.prod(self.pair_chances(chain))), (SWAP_FAILED, 1.0)]

    def pair_chances(self, network: Network | Chain) -> Floats:
        transmission = 10 ** (np.multiply(network.length_km, network.attenuation_db_km) / -10)
        usual = transmission if self.link_success is None else self.link_success
        chances = own_or(network.link_attributes, "success_probability", usual)
        return np.full(len(transmission), chances)

    def swap_chances(self, network: Network) -> Floats:
        chances = own_or(network.node_attributes, "swap_success", self.swap_success)
        return np.full(len(network.nodes), chances)

    def _swaps_work(self, chain: Chain) -> float:
        return math.prod(chain.by_node("swap_success", self.swap_success)[1:-1])

    def swapping(self, chain: Chain) -> Swapping:
        return Swapping(self._swaps_work(chain), self.slot_us, 0.0, lambda ages: (1.0, 0.0, 0.0))

    def routing_costs(self, network: Network) -> Costs:
        """A path costs -ln of its chance."""
        links = minus_log(self.pair_chances(network)) / _COST_UNIT
        nodes = minus_log(self.swap_chances(network)) / _COST_UNIT
        return Costs(links, nodes if np.ptp(nodes) else float(nodes[0]), _COST_UNIT)

    def check_streaming(self) -> None:
        """With one attempt in a slot, a stream is at most one pair, whatever the law."""

    def idle_keys(self) -> dict[str, str]:
        why = "this physics' pairs are perfect, and have no errors to correct"
        return {"error_correction": why} if self.holds("idle_keys") else {}

    def ignores_fibre(self, network: Network) -> str | None:
        if self.link_success is None or "success_probability" in network.link_attributes:
            return None
        return f"physics.link_success={self.link_success:g} takes the place of every link's loss"
