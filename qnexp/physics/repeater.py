"""Repeaters with memory: a link keeps its pair while the others go on trying."""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise
from operator import mul
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, ValidationError, WrapValidator

from qnexp.errors import InputError
from qnexp.network.network import Floats, Integers, Network
from qnexp.physics import backend, states
from qnexp.physics.backend import Compiler, Microseconds, Sampler, SlotLength, while_it_holds
from qnexp.physics.chain import Chain, Costs, PathLaw, Swapping, minus_log
from qnexp.physics.circuit import DEAD, CircuitSampler, Purify
from qnexp.physics.hardware import Hardware
from qnexp.physics.outlook import Link, Node, Setup, Spec
from qnexp.physics.states import FIDELITY_TOLERANCE, Decay, Figures, State, werner_weight
from qnexp.settings import Count, Probability

MAX_WIDTH = 10_000

_MOST_COST = 1e4
_TIME_BUDGET_NS = 5e7
_NOISE_BUDGET = -math.log(werner_weight(0.95))
"""A link costs its share of these two: 50 ms, and the noise that about halves a pair's key."""
_AGES = [1.05**step - 1 for step in range(600)]
"""In slots. Under `for_key`, stored pairs count up to the last of these that gives key."""
_OF_A_SWAP = ("swap_success", "swap_us", "swap_error")
_OF_A_WHOLE_PATH = ("compile", "fresh_weight", "flight_us", "swap_ranks")
_ON_DEMAND_ONLY = {
    "streaming": "each listed path delivers at most one pair",
    "delays": "time passes in whole slots, and no message takes a part of one",
    "ends": "links keep their pairs before any path is chosen",
    "swap_order": "a path's pairs all exist already, and are swapped at once",
    "purification_rounds": "links do not purify the pairs that they keep",
    "cutoff_us": "pairs age by whole slots, and stored pairs have pairs.cutoff_slots",
}


def _in_one_message(value: Any, check: Callable[[Any], Any]) -> Any:
    try:
        return check(value)
    except ValidationError:
        raise ValueError("must be a number from 0 to 1, or for_key") from None


Threshold = Annotated[Probability | Literal["for_key"], WrapValidator(_in_one_message)]


class RepeaterPhysics(Hardware):
    """Links herald pairs on their own and keep them, and repeaters swap them.

    On demand, a route is a circuit that goes on from slot to slot, and each node acts only on news
    that has reached it. A path's figures are estimates. A value that a node or link of the network
    states wins over the argument of the same name.

    Args:
        slot_us: The length of a slot, in µs.
        link_efficiency: An attempt's chance without fibre loss: coupling, detectors and the Bell
            measurement.
        detection_efficiency: The chance η that a node's photon is emitted, coupled and detected,
            without fibre loss. It is another way to set `link_efficiency`, which is η²/2.
        dark_count: The chance of a false click, for each detector and attempt.
        visibility: The two photons' Hong–Ou–Mandel visibility.
        bright_state: With this chance that a node sends a photon, a link heralds on a single
            click. None heralds on two.
        modes: The attempts that a link makes at once, in a multimode memory.
        prepare_us: An attempt's time without flight, in µs.
        light_us_per_km: The time that light takes in fibre, in µs/km.
        source_fidelity: A fresh pair's state is multiplied by the Werner weight of this fidelity.
        depolarizing_rate_hz: The rate at which each stored qubit depolarizes, in Hz. None is 1,
            or 0 for a memory that states a time.
        memory_dephasing_rate_hz: The rate at which each stored qubit dephases, 1/T2, in Hz.
        t2_ms: T2 in ms, as another way to set `memory_dephasing_rate_hz`.
        t1_ms: T1 in ms. T2 is then at most twice that, and just so unless it is stated.
        swap_success: The chance that a swap works.
        swap_error: Each swap multiplies the state by 1 - `swap_error`.
        swap_us: The time that a swap takes, in µs.
        swap_order: Which repeaters wait for which: "asap", "sequential" or "nested".
        cutoff_us: The age at which a pair is discarded, in µs.
        fidelity_threshold: The least fidelity that counts as a delivery. With "for_key", each
            route takes the one of a few values that gives it the most key.
        ends: Whether the ends "keep" their qubits until they have heard of every swap, or
            "measure" them at once, as in key distribution.
        delays: Whether news takes time to travel, and a pair decays during its attempt.
        streaming: Whether a path of a request for several pairs goes on after a delivery.
        purification_rounds: The most rounds of DEJMPS on a link.
        purify: Whether every link "always" does that many rounds, or each path chooses its links'
            rounds for the most pairs, "as_needed", or the most key, "for_key".
        purification_error: A round multiplies both its input states by 1 - `purification_error`.

    >>> chain = Chain("ABC", [25, 25], [0.2, 0.2])
    >>> round(RepeaterPhysics(slot_us=1e6).expected_yield(chain, precision=0.01).pairs, -1)
    630.0
    """

    slot_us: SlotLength = 50_000.0
    swap_order: Literal["asap", "sequential", "nested"] = "asap"
    cutoff_us: Microseconds | None = None
    fidelity_threshold: Threshold = 0.83
    ends: Literal["keep", "measure"] = "keep"
    delays: bool = True
    streaming: bool = True
    purification_rounds: Annotated[Count, Field(le=13)] = 0
    purify: Purify = "as_needed"
    purification_error: Probability = 0.0

    has_circuits = while_it_holds("has_circuits")
    follows_costs = while_it_holds("follows_costs")

    def idle_keys(self) -> dict[str, str]:
        unused = () if self.purification_rounds else ("purify", "purification_error")
        idle = dict.fromkeys(unused, "physics.purification_rounds is 0")
        if self.detection_efficiency is not None:
            idle["link_efficiency"] = "physics.detection_efficiency is another way to set it"
        return idle

    def idle_keys_on(self, network: Network, supply_name: str) -> dict[str, str]:
        # With the value false, `delays` and `streaming` only say what such a supply does anyway.
        return self.idle_keys() | {
            key: f"under pairs={supply_name}, {reason}"
            for key, reason in _ON_DEMAND_ONLY.items()
            if supply_name != "on_demand" and getattr(self, key) is not False
        }

    # The protocol. Everything goes through these methods, so a subclass may override them.

    def fresh_weight(self, chain: Chain) -> float:
        """The Werner weight that the links' sources and the swaps leave an end-to-end pair."""
        sources = map(werner_weight, chain.by_link("fidelity", self.source_fidelity))
        swaps = (1 - error for error in chain.by_node("swap_error", self.swap_error)[1:-1])
        return math.prod([*sources, *swaps])

    def flight_us(self, chain: Chain) -> float:
        """Until a delivery is confirmed. A single link's herald says it all.

        A circuit's news takes its own time. What an override adds to this delays each delivery.
        """
        return self.light_us_per_km * math.fsum(chain.length_km) * (len(chain.length_km) > 1)

    def passes(self, fidelity: float) -> bool:
        """Whether a pair is good enough. If one is, every better pair must be."""
        least = self.fidelity_threshold
        return least == "for_key" or fidelity >= least - FIDELITY_TOLERANCE

    def swap_ranks(self, chain: Chain) -> Sequence[float]:
        """A rank for each repeater, from the source on. The two ends outrank them all.

        A repeater swaps once it knows that both its pairs reach nodes of at least its own rank.

        >>> RepeaterPhysics(swap_order="nested").swap_ranks(Chain("ABCDEF", [9] * 5, [0.2] * 5))
        [0, 1, 2, 0]
        """
        return _ranks(self.swap_order, len(chain.length_km))

    @property
    def least_fidelity(self) -> float:
        least = 0.0 if self.fidelity_threshold == "for_key" else self.fidelity_threshold
        if self.overrides("passes", RepeaterPhysics):
            least = bisect_left(range(2**51), True, key=lambda n: self.passes(n / 2**50)) / 2**50
        return max(least - FIDELITY_TOLERANCE, self.fidelity_floor)

    def _parts(self, fibres: Chain | Network) -> Spec:
        """Every node and link as the numbers that a circuit runs on, with no purification."""
        setup = Setup(
            swaps_weight=1.0,
            cutoff_ns=math.inf if self.cutoff_us is None else round(self.cutoff_us * 1000),
            threshold=self.least_fidelity,
            most_rounds=self.purification_rounds,
            purification_weight=1 - self.purification_error,
            delays=self.delays,
            measures=self.ends == "measure",
        )
        success, us, error = (self.own(fibres.node_attributes, key) for key in _OF_A_SWAP)
        xy_hz, z_hz = self.decay_hz(fibres.node_attributes)
        by_node = xy_hz * 1e-9, z_hz * 1e-9, success, np.rint(us * 1000), 1 - error
        ns_per_km = 1000 * self.light_us_per_km if self.delays else 0
        by_link = *self.links_of(fibres)[:5], np.rint(np.multiply(fibres.length_km, ns_per_km))
        nodes = map(Node, *(np.full(len(fibres.nodes), column).tolist() for column in by_node))
        links = map(Link, *(np.full(len(fibres.length_km), column).tolist() for column in by_link))
        return Spec(setup, tuple(nodes), tuple(links))

    def _spec(self, chain: Chain) -> Spec:
        """With all that a subclass says of the path as a whole."""
        links, ranks = len(chain.length_km), self.swap_ranks(chain)
        if np.shape(ranks) != (links - 1,) or not all(map(math.isfinite, ranks)):
            raise InputError(
                f"{type(self).__name__}.swap_ranks gave {ranks!r}; it must give one finite number "
                f"for each repeater, and this path has {links - 1}"
            )
        spec = self._parts(chain).along(range(links + 1), range(links), ranks)
        gain = self.fresh_weight(chain) / (RepeaterPhysics.fresh_weight(self, chain) or 1)
        late_ns = round(1000 * (self.flight_us(chain) - RepeaterPhysics.flight_us(self, chain)))
        return spec.with_setup(swaps_weight=gain * spec.setup.swaps_weight, confirmation_ns=late_ns)

    # What a path delivers on demand. The hooks are for subclasses to build on.

    def _circuit(self, chain: Chain) -> CircuitSampler:
        return self._sampler(self._spec(chain), chain.memories)

    def _sampler(self, spec: Spec, room: Sequence[int] | None) -> CircuitSampler:
        key_of = self.key_of if self.fidelity_threshold == "for_key" else None
        return CircuitSampler(self, spec, self.purify, key_of, room)

    def compile(self, chain: Chain) -> Sampler:
        return self._circuit(chain) if self.has_circuits else super().compile(chain)

    def compiler(self, network: Network) -> Compiler:
        """Its paths share their nodes and links, unless a subclass judges each as a whole."""
        judges_paths = any(self.overrides(name, RepeaterPhysics) for name in _OF_A_WHOLE_PATH)
        if judges_paths or not self.has_circuits or network.passive is not None:
            return super().compiler(network)
        parts, order = self._parts(network), self.swap_order

        def compile_path(nodes: Sequence[int], links: Sequence[int]) -> Sampler:
            room = list(map(network.memories.item, nodes)) if network.limits_memory else None
            return self._sampler(parts.along(nodes, links, _ranks(order, len(links))), room)

        return compile_path

    def law(self, chain: Chain) -> PathLaw:
        return self._circuit(chain).law

    def outcome_sampler(self, chain: Chain) -> backend.OutcomeSampler:
        first_pair = self._circuit(chain).first_pair
        return lambda uniform: first_pair(uniform)[:3]

    def pair_sampler(self, chain: Chain) -> backend.PairSampler:
        return self._circuit(chain).first_pair

    def stream_sampler(self, chain: Chain) -> backend.StreamSampler:
        return self._circuit(chain).pairs

    def memory_decay(self, chain: Chain) -> Decay:
        return self._circuit(chain).decay

    @property
    def streams_requests(self) -> bool:  # type: ignore[override]
        return self.streaming and self.holds("stream_sampler")

    @property
    def fixed_pairs_held(self) -> int | None:  # type: ignore[override]
        chooses = self.purification_rounds and self.purify != "always"
        return None if chooses else self.purification_rounds + 1

    @property
    def is_symmetric(self) -> bool:  # type: ignore[override]
        ordered = self.swap_order != "asap" or self.overrides("swap_ranks", RepeaterPhysics)
        return self.has_circuits and not ordered and bool(self.fixed_pairs_held)

    # Routing.

    def routing_costs(self, network: Network) -> Costs:
        """A link costs its time to a pair and its noise, and a repeater its losses and noise."""
        time_ns, noise = self._times_and_noise(network)
        links = time_ns / _TIME_BUDGET_NS + noise / _NOISE_BUDGET
        success, _, error = (self.own(network.node_attributes, key) for key in _OF_A_SWAP)
        repeaters = minus_log(success) + minus_log(1 - error) / _NOISE_BUDGET
        # As fine as lets the router add up the dearest path in 64 bits.
        unit = max(1e-9, _MOST_COST * len(network.nodes) ** 2 / 4e18)
        links, repeaters = (np.minimum(each, _MOST_COST) / unit for each in (links, repeaters))
        return Costs(links, repeaters if repeaters.ndim else float(repeaters), unit)

    def noise_by_link(self, network: Network) -> Any:
        swaps = minus_log(1 - self.own(network.node_attributes, "swap_error"))
        return self._times_and_noise(network)[1] + _at_both_ends(network, swaps) / 2

    def link_rates(self, network: Network) -> Floats:
        return 1000 * self.slot_us / self._times_and_noise(network)[0]

    def _times_and_noise(self, network: Network) -> tuple[Floats, Floats]:
        """By link, its mean time to a pair, and -ln of the weight of a pair after one wait."""
        links, (xy_hz, z_hz) = self.links_of(network), self.decay_hz(network.node_attributes)
        wait_ns = links.period_ns / np.maximum(-np.expm1(links.log_failure), 1e-100)
        decay = _at_both_ends(network, (2 * xy_hz + z_hz) / 3) * 1e-9 * wait_ns
        noise = np.minimum(minus_log((links.x + links.y + links.z) / 3) + decay, 50)
        return wait_ns * 2 ** (self.purification_rounds if self.purify == "always" else 0), noise

    # Stored and reserved pairs.

    def slowest_attempt_us(self, network: Network) -> float:
        return float(self.links_of(network).period_ns.max()) / 1000

    def pair_chances(self, network: Network) -> Floats:
        period_ns, log_failure, *_ = self.links_of(network)
        chances = -np.expm1(round(self.slot_us * 1000) // period_ns * log_failure)
        return np.where(log_failure > DEAD, 0.0, chances)

    def swap_chances(self, network: Network) -> Floats:
        return np.full(len(network.nodes), self.own(network.node_attributes, "swap_success"))

    def pair_lifetimes(self, network: Network, most: int) -> Integers:
        @cache
        def lifetime(link: Spec) -> int:
            *_, least, figures = self._swapping(link, flight_us=0)
            return bisect_left(range(most), True, key=lambda age: figures([age])[0] < least)

        parts, links = self._parts(network), enumerate(network.links.tolist())
        return np.array([lifetime(parts.along(ends, [link], ())) for link, ends in links])

    def swapping(self, chain: Chain) -> Swapping:
        return self._swapping(self._spec(chain), self.flight_us(chain))

    def _swapping(self, spec: Spec, flight_us: float) -> Swapping:
        """A pair of age 0 has decayed from the start of its attempt to the end of its slot."""
        (setup, nodes, links), slot_ns = spec, self.slot_us * 1000
        xy_rates = [left.xy_rate + right.xy_rate for left, right in pairwise(nodes)]
        z_rates = [left.z_rate + right.z_rate for left, right in pairwise(nodes)]
        fresh: State = (setup.swaps_weight,) * 3
        for link, node, *rates in zip(links, nodes[1:], xy_rates, z_rates, strict=True):
            shares = (_left_at_the_end(link, rate, slot_ns) for rate in rates)
            fresh = states.swapped(fresh, states.shrunk(link[2:5], *shares))
            fresh = states.decayed(fresh, node.xy_rate, node.z_rate, 2 * node.swap_ns)

        def figures(ages: Sequence[float]) -> Figures:
            xy, z = sum(map(mul, xy_rates, ages)), sum(map(mul, z_rates, ages))
            return states.figures_of(states.decayed(fresh, xy, z, slot_ns))

        def gives_no_key(age: float) -> bool:
            return not self.key_fraction(*figures([age] * len(links))[1:])

        least = setup.threshold
        if self.fidelity_threshold == "for_key" and not gives_no_key(0):
            oldest = _AGES[bisect_left(_AGES, True, key=gives_no_key) - 1]
            least = max(least, figures([oldest] * len(links))[0] - FIDELITY_TOLERANCE)
        time_us = self.slot_us + max(node.swap_ns for node in nodes) / 1000 + flight_us
        return Swapping(math.prod(node.swap_success for node in nodes), time_us, least, figures)

    # Checks.

    def check_network(self, network: Network) -> None:
        super().check_network(network)
        if (widest := int(network.channels.max())) > MAX_WIDTH:
            raise InputError(
                f"topology.channels: a link has {widest:,} channels, and under physics=repeater a "
                f"circuit may be at most {MAX_WIDTH:,} wide; physics.modes multiplexes a link"
            )
        rounds, room = self.purification_rounds, network.memories[network.links].min(axis=1).max()
        if rounds and self.purify == "always" and room <= rounds:
            raise InputError(
                f"physics.purification_rounds={rounds} with physics.purify=always takes "
                f"{rounds + 1} memories at each end of a link, and no link has more than {room} at "
                f"both; lower it, or set topology.memories={2 * rounds + 2}, which a repeater needs"
            )

    def check_link_pairs(self, supply_name: str) -> None:
        super().check_link_pairs(supply_name)
        changed = {
            f"physics.{key}={getattr(self, key)}": key
            for key in ("cutoff_us", "swap_order", "purification_rounds")
            if getattr(self, key) != RepeaterPhysics.model_fields[key].default
        }
        if self.overrides("swap_ranks", RepeaterPhysics):
            changed[f"{type(self).__name__}.swap_ranks"] = "swap_order"
        for setting, key in changed.items():
            raise InputError(
                f"{setting} cannot apply under pairs={supply_name}, where {_ON_DEMAND_ONLY[key]}; "
                "leave it out, or use pairs=on_demand"
            )


def _left_at_the_end(link: Link, rate: float, slot_ns: float) -> float:
    """The mean of exp(-rate·t), where t runs from the slot's first good attempt to its end."""
    attempts = max(slot_ns // link.period_ns, 1)

    def log_series(step: float) -> float:
        """The log of the sum of exp(step·k) over the attempts k, from 0 on."""
        size, largest = max(abs(step), 1e-300), max(step, 0) * (attempts - 1)
        return largest + math.log(math.expm1(-size * attempts) / math.expm1(-size))

    weighted = log_series(link.log_failure + rate * link.period_ns)
    return math.exp(min(weighted - log_series(link.log_failure) - rate * slot_ns, 0))


def _ranks(order: str, links: int) -> list[int]:
    if order != "nested" or links < 2:
        return [0] * (links - 1) if order == "asap" else list(range(links - 1))
    near, far = _ranks(order, (links + 1) // 2), _ranks(order, links // 2)
    return [*near, max(near + far, default=-1) + 1, *far]


def _at_both_ends(network: Network, by_node: Any) -> Any:
    return by_node[network.links].sum(axis=1) if np.ndim(by_node) else 2 * by_node
