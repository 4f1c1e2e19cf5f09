"""Repeaters with memory: a link keeps its pair while the others go on trying."""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import pairwise
from operator import mul
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, ValidationError, WrapValidator

from qnexp.errors import InputError
from qnexp.network.network import Floats, Integers, Network
from qnexp.physics import states
from qnexp.physics.backend import (
    Microseconds,
    OutcomeSampler,
    PairSampler,
    SlotLength,
    StreamSampler,
)
from qnexp.physics.chain import Chain, Costs, PathLaw, Swapping, own_or
from qnexp.physics.circuit import DEAD, CircuitSampler, Purify
from qnexp.physics.circuit_kernel import Link, Node, Setup
from qnexp.physics.hardware import Hardware
from qnexp.physics.outlook import Plan
from qnexp.physics.sampler import Circuit, Sampler
from qnexp.physics.states import FIDELITY_TOLERANCE, Decay, State, werner_weight
from qnexp.randomness import uniforms_from
from qnexp.settings import Count, Probability

MAX_WIDTH, MOST_ROUNDS = 10_000, 13

_MOST_COST, _LEAST = 1e4, 1e-300
_TIME_BUDGET_NS = 5e7
_NOISE_BUDGET = -math.log(werner_weight(0.95))
"""A link costs its share of these two: 50 ms, and the noise that about halves a pair's key."""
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
    purification_rounds: Annotated[Count, Field(le=MOST_ROUNDS)] = 0
    purify: Purify = "as_needed"
    purification_error: Probability = 0.0

    def idle_keys(self) -> dict[str, str]:
        unused = () if self.purification_rounds else ("purify", "purification_error")
        return super().idle_keys() | dict.fromkeys(unused, "physics.purification_rounds is 0")

    def idle_keys_on(self, network: Network, supply_name: str) -> dict[str, str]:
        if supply_name == "on_demand":
            return self.idle_keys()
        # With the value false, `delays` and `streaming` only say what such a supply does anyway.
        return self.idle_keys() | {
            key: f"under pairs={supply_name}, {reason}"
            for key, reason in _ON_DEMAND_ONLY.items()
            if getattr(self, key) is not False
        }

    # The protocol. Everything goes through these methods, so a subclass may override them.

    def fresh_weight(self, chain: Chain) -> float:
        """The Werner weight that the links' sources and the swaps leave an end-to-end pair."""
        errors = chain.by_node("swap_error", self.swap_error)[1:-1]
        return self._sources_weight(chain) * math.prod(sorted(1 - error for error in errors))

    def flight_us(self, chain: Chain) -> float:
        """Until a delivery is confirmed. A single link's herald says it all.

        A circuit's news takes its own time. What an override adds to this delays each delivery.
        """
        return self.light_us_per_km * math.fsum(chain.length_km) * (len(chain.length_km) > 1)

    def passes(self, fidelity: float) -> bool:
        """Whether a pair is good enough. If one is, every better pair must be."""
        return fidelity >= self._threshold - FIDELITY_TOLERANCE

    def swap_ranks(self, chain: Chain) -> Sequence[float]:
        """A rank for each repeater, from the source on. The two ends outrank them all.

        A repeater swaps once it knows that both its pairs reach nodes of at least its own rank.

        >>> RepeaterPhysics(swap_order="nested").swap_ranks(Chain("ABCDEF", [9] * 5, [0.2] * 5))
        [0, 1, 2, 0]
        """
        return _RANKS[self.swap_order](len(chain.length_km))

    @property
    def _threshold(self) -> float:
        return 0.0 if self.fidelity_threshold == "for_key" else self.fidelity_threshold

    @property
    def least_fidelity(self) -> float:
        least = self._threshold - FIDELITY_TOLERANCE
        if self.overrides("passes", RepeaterPhysics):
            steps = 2**50
            least = bisect_left(range(steps + 1), True, key=lambda n: self.passes(n / steps))
            least /= steps
        return max(least, self.fidelity_floor - FIDELITY_TOLERANCE)

    def _sources_weight(self, chain: Chain) -> float:
        fidelities = sorted(chain.by_link("fidelity", self.source_fidelity))
        return float(math.prod(map(werner_weight, fidelities)))

    def _ranks(self, chain: Chain) -> tuple[float, ...]:
        ranks, repeaters = self.swap_ranks(chain), len(chain.length_km) - 1
        try:
            numbers = tuple(map(float, ranks))
        except (TypeError, ValueError):
            numbers = (math.nan,)
        if len(numbers) != repeaters or not all(map(math.isfinite, numbers)):
            raise InputError(
                f"{type(self).__name__}.swap_ranks gave {ranks!r}; it must give one finite number "
                f"for each repeater, and this path has {repeaters}"
            )
        return numbers

    def _parts(self, fibres: Chain | Network) -> Plan:
        """Every node and link as the numbers that a circuit runs on, with no purification."""
        stated, nodes, links = fibres.node_attributes, len(fibres.nodes), len(fibres.length_km)
        setup = Setup(
            swaps_weight=1.0,
            cutoff_ns=math.inf if self.cutoff_us is None else round(self.cutoff_us * 1000),
            threshold=self.least_fidelity,
            most_rounds=self.purification_rounds,
            purification_weight=1 - self.purification_error,
            delays=self.delays,
            measures=self.ends == "measure",
            confirmation_ns=0,
        )
        success, us, error = (own_or(stated, name, getattr(self, name)) for name in _OF_A_SWAP)
        xy_hz, z_hz = self.decay_hz(stated)
        by_node = xy_hz * 1e-9, z_hz * 1e-9, success, np.round(us * 1000), 1 - error, 0
        flight_ns = np.multiply(fibres.length_km, 1000 * self.light_us_per_km * self.delays).round()
        by_link = *self.links_of(fibres), flight_ns, 0
        return Plan(
            setup,
            tuple(map(Node, *(_listed(column, nodes) for column in by_node))),
            tuple(map(Link, *(_listed(column, links) for column in by_link))),
        )

    def _plan(self, chain: Chain) -> Plan:
        links, sources = len(chain.length_km), self._sources_weight(chain)
        late_us = self.flight_us(chain) - RepeaterPhysics.flight_us(self, chain)
        plan = self._parts(chain).along(range(links + 1), range(links), self._ranks(chain))
        weight = self.fresh_weight(chain) / sources if sources else 0.0
        return plan.with_setup(swaps_weight=weight, confirmation_ns=round(late_us * 1000))

    # What a path delivers on demand.

    def compile(self, chain: Chain) -> Sampler:
        return self._circuit(chain) if self.has_circuits else super().compile(chain)

    def compiler(self, network: Network) -> Callable[[Sequence[int], Sequence[int]], Sampler]:
        """Its paths share their nodes and links, unless a subclass judges each as a whole."""
        judges_paths = any(self.overrides(name, RepeaterPhysics) for name in _OF_A_WHOLE_PATH)
        if judges_paths or not self.has_circuits or network.passive is not None:
            return super().compiler(network)
        parts, ranks = self._parts(network), _RANKS[self.swap_order]

        def compile_path(nodes: Sequence[int], links: Sequence[int]) -> Sampler:
            room = list(map(network.memories.item, nodes)) if network.limits_memory else None
            return self._sampler(parts.along(nodes, links, ranks(len(links))), room)

        return compile_path

    def _circuit(self, chain: Chain) -> Sampler:
        return self._sampler(self._plan(chain), chain.memories)

    def _sampler(self, plan: Plan, room: Sequence[int] | None) -> Sampler:
        return CircuitSampler(self, plan, self.purify, self.fidelity_threshold == "for_key", room)

    def law(self, chain: Chain) -> PathLaw:
        return self._circuit(chain).law

    def outcome_sampler(self, chain: Chain) -> OutcomeSampler | None:
        draw = partial(_first_pair, self._circuit(chain))
        return lambda uniform: draw(uniform)[:3]

    def pair_sampler(self, chain: Chain) -> PairSampler | None:
        return partial(_first_pair, self._circuit(chain))

    def stream_sampler(self, chain: Chain) -> StreamSampler | None:
        return partial(_pairs, self._circuit(chain))

    def memory_decay(self, chain: Chain) -> Decay:
        rates = self.decay_hz(chain.node_attributes)
        return Decay(*(1e-6 * (each[0] + each[-1]) for each in (_listed(r, 2) for r in rates)))

    @property
    def has_circuits(self) -> bool:
        return self.holds("has_circuits")

    @property
    def streams_requests(self) -> bool:
        return self.streaming and self.holds("stream_sampler")

    @property
    def fixed_pairs_held(self) -> int | None:
        chooses = self.purification_rounds and self.purify != "always"
        is_fixed = self.holds("fixed_pairs_held") and not chooses
        return self.purification_rounds + 1 if is_fixed else None

    @property
    def follows_costs(self) -> bool:
        return self.holds("follows_costs")

    @property
    def is_symmetric(self) -> bool:
        ordered = self.swap_order != "asap" or self.overrides("swap_ranks", RepeaterPhysics)
        return self.has_circuits and not ordered and bool(self.fixed_pairs_held)

    # Routing.

    def routing_costs(self, network: Network) -> Costs:
        """A link costs its time to a pair and its noise, and a repeater its losses and noise."""
        wait_ns, noise = self._waits_and_noise(network)
        links = wait_ns * self._pairs_for_one / _TIME_BUDGET_NS + noise / _NOISE_BUDGET
        success, error = (
            own_or(network.node_attributes, name, getattr(self, name))
            for name in ("swap_success", "swap_error")
        )
        repeaters = _minus_log(success) + _minus_log(1 - error) / _NOISE_BUDGET
        # As fine as lets the router add up the dearest path in 64 bits.
        unit = max(1e-9, _MOST_COST * len(network.nodes) ** 2 / 4e18)
        links, repeaters = (np.minimum(each, _MOST_COST) / unit for each in (links, repeaters))
        return Costs(links, repeaters if repeaters.ndim else float(repeaters), unit)

    def noise_by_link(self, network: Network) -> Floats:
        error = own_or(network.node_attributes, "swap_error", self.swap_error)
        swaps: Floats = _at_both_ends(network, _minus_log(1 - error)) / 2
        return self._waits_and_noise(network)[1] + swaps

    def _waits_and_noise(self, network: Network) -> tuple[Floats, Floats]:
        """By link, its mean time to a pair, and -ln of the weight of a pair that waits as long."""
        period_ns, log_failure, x, y, z = self.links_of(network)
        wait_ns = period_ns / np.maximum(-np.expm1(log_failure), 1e-100)
        xy_hz, z_hz = self.decay_hz(network.node_attributes)
        decay = _at_both_ends(network, (2 * xy_hz + z_hz) / 3) * 1e-9 * wait_ns
        return wait_ns, np.minimum(_minus_log((x + y + z) / 3) + decay, 50)

    @property
    def _pairs_for_one(self) -> int:
        return 1 << (self.purification_rounds if self.purify == "always" else 0)

    def link_rates(self, network: Network) -> Floats:
        return 1000 * self.slot_us / self._pairs_for_one / self._waits_and_noise(network)[0]

    def filters_paths(self, network: Network) -> bool:
        return self.least_fidelity > 0

    # Stored and reserved pairs.

    def slowest_attempt_us(self, network: Network) -> float:
        return float(self.links_of(network).period_ns.max()) / 1000

    def pair_chances(self, network: Network) -> Floats:
        period_ns, log_failure, *_ = self.links_of(network)
        attempts = round(self.slot_us * 1000) // period_ns
        chances = -np.expm1(attempts * np.maximum(log_failure, -1e3))
        return np.where(log_failure > DEAD, 0.0, chances)

    def swap_chances(self, network: Network) -> Floats:
        chances = own_or(network.node_attributes, "swap_success", self.swap_success)
        return np.full(len(network.nodes), chances)

    def pair_lifetimes(self, network: Network, most: int) -> Integers:
        count, least = len(network.links), self.least_fidelity
        rates = (_at_both_ends(network, hz) * 1e-9 for hz in self.decay_hz(network.node_attributes))
        columns = [np.broadcast_to(each, count) for each in (*self.links_of(network), *rates)]
        distinct, place = np.unique(np.column_stack(columns), axis=0, return_inverse=True)

        def lifetime(row: list[float]) -> int:
            pairs = _Stored([Link._make([*row[:5], 0, 0])], [Decay(*row[5:])], self.slot_us * 1000)
            least_of_link = max(least, self._least_for_key(pairs))
            return bisect_left(range(most), True, key=lambda age: pairs([age])[0] < least_of_link)

        return np.array([lifetime(row) for row in distinct.tolist()])[place.ravel()]

    def swapping(self, chain: Chain) -> Swapping:
        setup, nodes, links = self._plan(chain)
        decays = [Decay(a[0] + b[0], a[1] + b[1]) for a, b in pairwise(nodes)]
        swaps: State = (setup.swaps_weight,) * 3
        for node in nodes:
            swaps = states.decayed(swaps, node.xy_rate, node.z_rate, 2 * node.swap_ns)
        pairs = _Stored(links, decays, self.slot_us * 1000, swaps)
        time_us = self.slot_us + max(node.swap_ns for node in nodes) / 1000 + self.flight_us(chain)
        least = max(setup.threshold, self._least_for_key(pairs))
        return Swapping(math.prod(node.swap_success for node in nodes), time_us, least, pairs)

    def _least_for_key(self, pairs: "_Stored") -> float:
        """Under `for_key`, the fidelity at which these pairs have grown too old to give key."""

        def aged(step: int) -> tuple[float, float, float]:
            return pairs([1.05**step - 1] * len(pairs.decays))

        if self.fidelity_threshold != "for_key":
            return 0.0
        step = bisect_left(range(600), True, key=lambda n: not self.key_fraction(*aged(n)[1:]))
        return aged(step - 1)[0] - FIDELITY_TOLERANCE if step else 0.0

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
        for key in ("cutoff_us", "swap_order", "purification_rounds"):
            if (value := getattr(self, key)) != RepeaterPhysics.model_fields[key].default:
                raise InputError(
                    f"physics.{key}={value} cannot apply under pairs={supply_name}, where "
                    f"{_ON_DEMAND_ONLY[key]}; leave it out, or use pairs=on_demand"
                )
        if self.overrides("swap_ranks", RepeaterPhysics):
            raise InputError(
                f"{type(self).__name__}.swap_ranks cannot apply under pairs={supply_name}, where "
                f"{_ON_DEMAND_ONLY['swap_order']}; use pairs=on_demand"
            )


class _Stored:
    """From the ages in slots of a pair on each link to the fidelity and error rates of their join.

    A pair of age 0 has decayed from the start of its attempt to the end of its slot. Which attempt
    that was is not drawn, so the state is the mean over them.
    """

    def __init__(
        self,
        links: Sequence[Link],
        decays: Sequence[Decay],
        slot_ns: float,
        swaps: State = states.PERFECT,
    ) -> None:
        self.decays = decays
        fresh = (
            states.shrunk(
                (link.x, link.y, link.z), *(_left_at_the_end(link, r, slot_ns) for r in decay)
            )
            for link, decay in zip(links, decays, strict=True)
        )
        self._fresh = reduce(states.swapped, fresh, swaps)
        self._xy, self._z = (
            [rate * slot_ns for rate in each] for each in zip(*decays, strict=True)
        )

    def __call__(self, ages: Sequence[float]) -> tuple[float, float, float]:
        xy, z = sum(map(mul, self._xy, ages)), sum(map(mul, self._z, ages))
        state = states.decayed(self._fresh, xy, z, 1.0)
        return states.fidelity_of(state), *states.error_rates_of(state)


def _left_at_the_end(link: Link, rate: float, slot_ns: float) -> float:
    """The mean of exp(-rate·t), where t runs from the slot's first good attempt to its end."""
    attempts, log_failure = max(slot_ns // link.period_ns, 1), max(link.log_failure, -1e3)

    def log_series(step: float) -> float:
        """The log of the sum of exp(step·k) over the attempts k, from 0 on."""
        size, largest = max(abs(step), _LEAST), max(step, 0) * (attempts - 1)
        return largest + math.log(math.expm1(-size * attempts) / math.expm1(-size))

    weighted = log_series(log_failure + rate * link.period_ns)
    return math.exp(min(weighted - log_series(log_failure) - rate * slot_ns, 0))


def _nested_ranks(links: int) -> list[int]:
    if links < 2:
        return []
    near, far = _nested_ranks((links + 1) // 2), _nested_ranks(links // 2)
    return [*near, max(near + far, default=-1) + 1, *far]


_RANKS: dict[str, Callable[[int], list[int]]] = {
    "asap": lambda links: [0] * (links - 1),
    "sequential": lambda links: list(range(links - 1)),
    "nested": _nested_ranks,
}


def _listed(values: Any, count: int) -> list[Any]:
    """From an array, or from one number for all."""
    plain = values.tolist() if isinstance(values, np.ndarray | np.generic) else values
    return plain if isinstance(plain, list) else [plain] * count


def _at_both_ends(network: Network, by_node: Any) -> Any:
    return by_node[network.links].sum(axis=1) if np.ndim(by_node) else 2 * by_node


def _minus_log(share: Any) -> Any:
    return -np.log(np.maximum(share, _LEAST))


def _pairs(sampler: Sampler, uniform: float, most: int) -> tuple[list[Any], int]:
    deliveries, cause, _ = sampler.advance(Circuit(), most, True, uniforms_from(uniform))
    return [(each.time_us, each.fidelity, each.error_x, each.error_z) for each in deliveries], cause


def _first_pair(sampler: Sampler, uniform: float) -> tuple[float, float, int, float, float]:
    pairs, cause = _pairs(sampler, uniform, 1)
    time_us, fidelity, error_x, error_z = pairs[0] if pairs else (math.inf, *[math.nan] * 3)
    return time_us, fidelity, cause, error_x, error_z
