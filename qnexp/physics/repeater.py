"""Repeaters with memory: a link keeps its pair while the others go on trying."""

import math
from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import accumulate, pairwise
from operator import mul
from typing import Annotated, Any, ClassVar, Literal, Self, cast

import numpy as np
from pydantic import Field, model_validator

from qnexp.errors import InputError
from qnexp.network.hardware import kept_names
from qnexp.network.network import Floats, Integers, Network
from qnexp.physics import repeater_advice as advice
from qnexp.physics import repeater_kernel as kernel
from qnexp.physics.backend import (
    FIDELITY_TOLERANCE,
    STREAM_MODEL,
    Backend,
    Hertz,
    Microseconds,
    SlotLength,
    heeded,
    own_or,
)
from qnexp.physics.chain import (
    Chain,
    Costs,
    FlowSampler,
    Pair,
    PairSampler,
    PathLaw,
    Sampler,
    Streamed,
    StreamSampler,
    Swapping,
    Yield,
)
from qnexp.physics.overriding import overridden, own_keys, stands_for
from qnexp.physics.repeater_chain import (
    RepeaterChain,
    aged,
    aged_unevenly,
    best_purified,
    estimated_law,
    estimated_yield,
    memories_for,
    purified_chains,
    rough_chance,
)
from qnexp.settings import Count, Number, PositiveCount, Probability

_MOST_COST = 1e4
_LEAST_CHANCE = 1e-300
_DECAY = ("depolarizing_rate_hz", "memory_dephasing_rate_hz")
_ADDED_KEYS = {
    "t2_ms": None,
    "streaming": False,
    "swap_order": "asap",
    "purification_rounds": 0,
    "purify": "as_needed",
    "purification_error": 0.0,
    "delays": False,
}
_OLD_METHODS = {
    *("__init__", "law", "outcome_sampler", "period_ns", "periods_ns", "log_failure"),
    *("link_weights", "fresh_weight", "flight_us", "passes"),
}
"""What a subclass could override in release 0.2.0, which had none of those keys."""


class RepeaterPhysics(Backend):
    """Links herald pairs on their own and keep them, and repeaters swap them.

    Every allocated path is simulated afresh. `law` is an estimate, within about 0.05. A value that
    a node or link of the network states wins over the argument of the same name.

    Args:
        slot_us: The length of a slot, in µs.
        link_efficiency: An attempt's chance without fibre loss: coupling, detectors and the Bell
            measurement.
        modes: The attempts that a link makes at once, in a multimode memory.
        prepare_us: An attempt's time without flight, in µs.
        light_us_per_km: The time that light takes in fibre, in µs/km.
        source_fidelity: The fidelity of a link's fresh pair, a Werner state.
        depolarizing_rate_hz: The rate at which each stored qubit depolarizes, in Hz.
        memory_dephasing_rate_hz: The rate at which each stored qubit dephases, 1/T2, in Hz.
        t2_ms: T2 in ms, as another way to set `memory_dephasing_rate_hz`.
        swap_success: The chance that a swap works.
        swap_error: Each swap multiplies the state's weight by 1 - `swap_error`.
        cutoff_us: The age at which a pair is discarded, in µs.
        fidelity_threshold: The least fidelity that counts as a delivery.
        streaming: Whether a path of a request for several pairs goes on after a delivery.
        swap_order: Which repeaters wait for which; see `swap_ranks`.
        purification_rounds: The most rounds of DEJMPS on a link.
        purify: Whether every link does that many rounds, or each path chooses its links' rounds
            for the most pairs or the most key.
        purification_error: A round multiplies both its input states by 1 - `purification_error`.
        delays: Whether heralds, and news of swaps and of purification, take time to travel.

    >>> round(RepeaterPhysics().law(Chain("ABC", [25, 60], [0.2, 0.2])).success_probability, 1)
    1.0
    """

    slot_us: SlotLength = 50_000.0
    link_efficiency: Probability = 0.4
    modes: Annotated[PositiveCount, Field(le=10**12)] = 1
    prepare_us: Microseconds = 1.0
    light_us_per_km: Microseconds = 5.0
    source_fidelity: Probability = 0.99
    depolarizing_rate_hz: Hertz = 1.0
    memory_dephasing_rate_hz: Hertz = 0.0
    swap_success: Probability = 1.0
    swap_error: Probability = 0.0
    cutoff_us: Microseconds | None = None
    fidelity_threshold: Probability = 0.83
    t2_ms: Annotated[Number, Field(ge=1e-9)] | None = None
    streaming: bool = False
    swap_order: Literal["asap", "sequential", "nested"] = "asap"
    purification_rounds: Annotated[Count, Field(le=kernel.MOST_ROUNDS)] = 0
    purify: Literal["as_needed", "always", "for_key"] = "as_needed"
    purification_error: Probability = 0.0
    delays: bool = False

    uses_link_fidelity: ClassVar[bool] = True
    used_attributes: ClassVar[frozenset[str]] = frozenset(kept_names("node") + kept_names("link"))

    _own_keys: ClassVar[frozenset[str]] = frozenset()
    """The added keys whose names a subclass uses for something that its own code acts on."""

    def __init_subclass__(cls, **options: Any) -> None:
        cls._own_keys = cls._own_keys | own_keys(cls, _ADDED_KEYS, _OLD_METHODS)
        super().__init_subclass__(**options)

    @model_validator(mode="before")
    @classmethod
    def _leave_own_keys_alone(cls, values: Any) -> Any:
        """The config of `physics=repeater` states every key, also for a subclass."""
        for key in cls._own_keys:
            ours, field = _ADDED_KEYS[key], cls.model_fields.get(key)
            may_be_meant = field and (field.is_required() or type(field.default) is type(ours))
            if values.get(key, ...) == ours and not may_be_meant:
                values = {name: each for name, each in values.items() if name != key}
        return values

    @model_validator(mode="after")
    def _check_attempts_take_time(self) -> Self:
        if not self.light_us_per_km and not self.period_ns(0):
            raise ValueError(
                f"prepare_us={self.prepare_us:g}: with physics.light_us_per_km=0, an attempt would "
                "take no time; it must take at least 0.001 µs"
            )
        return self

    @model_validator(mode="after")
    def _check_one_dephasing_rate(self) -> Self:
        if self._added("t2_ms") and self.memory_dephasing_rate_hz:
            raise ValueError(
                f"t2_ms={self.t2_ms:g}: it is another way to set physics.memory_dephasing_rate_hz, "
                f"which is {self.memory_dephasing_rate_hz:g} already. Leave t2_ms out, or add "
                "physics.memory_dephasing_rate_hz=0"
            )
        return self

    def _added(self, key: str) -> Any:
        return _ADDED_KEYS[key] if key in self._own_keys else getattr(self, key)

    def _overrides(self, *methods: str) -> bool:
        return type(self) is not RepeaterPhysics and bool(
            overridden(type(self), RepeaterPhysics, methods)
        )

    @classmethod
    def _hooks(cls) -> set[str]:
        return super()._hooks() - {"chance_at_most"} | {"swap_ranks"}

    def describe(self) -> dict[str, Any]:
        unused = set() if self._added("purification_rounds") else {"purify", "purification_error"}
        unused -= self._own_keys
        values = {key: each for key, each in super().describe().items() if key not in unused}
        return values

    # The hardware. Everything below goes through these methods, so a subclass may override them.

    def period_ns(self, length_km: float) -> float:
        """From one herald of a link to the next."""
        return float(round((self.prepare_us + self.light_us_per_km * length_km) * 1000))

    def periods_ns(self, network: Network) -> Floats:
        """The same for every link, with the hardware that it states."""
        stated, links = network.link_attributes, len(network.links)
        prepare_us = own_or(stated, "prepare_us", self.prepare_us, links)
        arm_km = own_or(stated, "longer_arm_km", network.length_km / 2, links)
        return np.round((prepare_us + self.light_us_per_km * (2 * arm_km)) * 1000)

    def log_failure(self, loss_db: Floats) -> Floats:
        """The logarithm of the chance that all modes of an attempt fail."""
        return _log_failure(self.link_efficiency * 10 ** (-loss_db / 10), self.modes)

    def link_weights(self, network: Network) -> Floats:
        """The Werner weight of each link's fresh pairs."""
        stated = {} if network.fidelity is None else {"fidelity": network.fidelity}
        return (4 * own_or(stated, "fidelity", self.source_fidelity, len(network.links)) - 1) / 3

    def fresh_weight(self, chain: Chain) -> float:
        """The Werner weight of an end-to-end pair whose parts never waited or were purified."""
        weights = math.prod(sorted(self._weights(chain)))
        if "swap_error" in chain.node_attributes:
            errors = chain.by_node("swap_error", self.swap_error)[1:-1]
            return weights * math.prod(1 - error for error in errors)
        return weights * (1 - self.swap_error) ** (len(chain.length_km) - 1)

    def flight_us(self, chain: Chain) -> float:
        """Until a delivery is confirmed. A single link's herald says it all."""
        return self.light_us_per_km * math.fsum(chain.length_km) * (len(chain.length_km) > 1)

    def passes(self, fidelity: float) -> bool:
        """Whether a pair is good enough. If one is, every better pair must be."""
        return fidelity >= self.fidelity_threshold - FIDELITY_TOLERANCE

    def swap_ranks(self, chain: Chain) -> Sequence[float]:
        """A rank for each repeater, from the source on. The two ends outrank them all.

        A repeater swaps once the far ends of both its pairs have at least its own rank.

        >>> RepeaterPhysics(swap_order="nested").swap_ranks(Chain("ABCDEF", [9] * 5, [0.2] * 5))
        [0, 1, 2, 0]
        """
        order, links = self._added("swap_order"), len(chain.length_km)
        if order == "asap":
            return [0] * (links - 1)
        return list(range(links - 1)) if order == "sequential" else _nested_ranks(links)

    def _weights(self, chain: Chain) -> list[float]:
        return [(4 * each - 1) / 3 for each in chain.by_link("fidelity", self.source_fidelity)]

    def _decay_hz(self) -> dict[str, float]:
        t2_ms = self._added("t2_ms")
        dephasing_hz = 1000 / t2_ms if t2_ms else self.memory_dephasing_rate_hz
        return dict(zip(_DECAY, (self.depolarizing_rate_hz, dephasing_hz), strict=True))

    def _least_fidelity(self) -> float:
        if self._overrides("passes"):
            return bisect_left(range(2**50 + 1), True, key=lambda n: self.passes(n / 2**50)) / 2**50
        return self.fidelity_threshold - FIDELITY_TOLERANCE

    def _periods_ns(self, length_km: Sequence[float], stated: Mapping[str, Any]) -> list[float]:
        """The station between a link's ends hears from the longer arm last, and answers."""
        if not stated:
            return list(map(self.period_ns, length_km))
        arm_km = own_or(stated, "longer_arm_km", np.divide(length_km, 2), len(length_km))
        slower_us = own_or(stated, "prepare_us", self.prepare_us, len(length_km)) - self.prepare_us
        links = zip(arm_km.tolist(), slower_us.tolist(), strict=True)
        return [self.period_ns(2 * km) + round(us * 1000) for km, us in links]

    def _attempts(self, loss_db: Floats, stated: Mapping[str, Any]) -> tuple[Floats, Any]:
        """By link, the log chance that an attempt fails, and whether none can ever succeed."""
        logs, links = self.log_failure(loss_db), len(loss_db)
        if not stated:
            return logs, not self.link_efficiency
        efficiency = own_or(stated, "link_efficiency", self.link_efficiency, links)
        modes = own_or(stated, "modes", self.modes, links)
        whole = own_or(stated, "success_probability", np.nan, links)
        is_usual = (efficiency == self.link_efficiency) & (modes == self.modes)
        logs = np.where(is_usual, logs, _log_failure(efficiency * 10 ** (-loss_db / 10), modes))
        unstated = np.isnan(whole)
        logs = np.where(unstated, logs, _log_failure(whole, 1))
        return logs, np.where(unstated, efficiency, whole) == 0

    def _attempts_along(self, chain: Chain) -> tuple[list[float], bool]:
        losses_db, efficiency = list(map(mul, *chain[1:])), self.link_efficiency
        if chain.link_attributes or efficiency == 1 or self._overrides("log_failure"):
            logs, is_dead = self._attempts(np.array(losses_db, float), chain.link_attributes)
            return logs.tolist(), bool(np.any(is_dead))
        # The same without NumPy, which is slow on so few numbers.
        chances = [max(efficiency * 10 ** (-db / 10), _LEAST_CHANCE) for db in losses_db]
        return [self.modes * math.log1p(-chance) for chance in chances], not efficiency

    def _attempts_on(self, network: Network) -> tuple[Floats, Any]:
        loss_db = network.length_km * network.attenuation_db_km
        return self._attempts(loss_db, network.link_attributes)

    def _ranks(self, chain: Chain) -> tuple[float, ...]:
        ranks, repeaters = cast(Self, heeded(self)).swap_ranks(chain), len(chain.length_km) - 1
        try:
            numbers = tuple(map(float, ranks))
        except (TypeError, ValueError):
            numbers = (math.nan,)
        if len(numbers) != repeaters or not all(map(math.isfinite, numbers)):
            raise InputError(
                f"{type(self).__name__}.swap_ranks gave {ranks!r}; it must give one finite number "
                f"for each repeater, and this path has {repeaters}"
            )
        return (math.inf, *numbers, math.inf)

    def _unpurified(self, chain: Chain) -> RepeaterChain:
        periods_ns = self._periods_ns(chain.length_km, chain.link_attributes)
        advice.check_attempts(self, chain, periods_ns)
        log_failure, has_dead_link = self._attempts_along(chain)
        (depolarizing_hz, depolarizing), (dephasing_hz, dephasing) = (
            _relative(chain, name, usual) for name, usual in self._decay_hz().items()
        )
        ranks = self._ranks(chain)
        setup = kernel.Setup(
            slot_ns=round(self.slot_us * 1000),
            flight_ns=round(self.flight_us(chain) * 1000),
            cutoff_ns=kernel.NEVER if self.cutoff_us is None else round(self.cutoff_us * 1000),
            threshold=self._least_fidelity(),
            fresh_weight=self.fresh_weight(chain),
            depolarizing_per_ns=depolarizing_hz * 1e-9,
            dephasing_per_ns=dephasing_hz * 1e-9,
            delays=float(self._added("delays")),
            purification_weight=1.0 - self._added("purification_error"),
            has_order=float(len(set(ranks[1:-1])) > 1),
        )
        light_ns = (0.0,) * len(dephasing)
        if setup.delays:
            flights_ns = (round(self.light_us_per_km * km * 1000, 0) for km in chain.length_km)
            light_ns = tuple(accumulate(flights_ns, initial=0.0))
        return RepeaterChain(
            setup,
            depolarizing,
            dephasing,
            swap_success=tuple(chain.by_node("swap_success", self.swap_success)),
            ranks=ranks,
            light_ns=light_ns,
            period_ns=tuple(periods_ns),
            log_failure=tuple(log_failure),
            weights=tuple(self._weights(chain)),
            rounds=(0,) * len(periods_ns),
            has_dead_link=has_dead_link,
        )

    def _numbers(self, chain: Chain) -> RepeaterChain:
        """The chain as it is run, with its links' rounds of purification."""
        plain, most = self._unpurified(chain), self._added("purification_rounds")
        if not most:
            return plain
        if (purify := self._added("purify")) == "always":
            return plain._replace(rounds=(most,) * len(plain.rounds))
        memories = tuple(chain.memories) if chain.memories else None
        return best_purified(plain, most, memories, purify == "for_key")

    def _numbers_to_estimate(self, chain: Chain) -> RepeaterChain:
        """Both directions get the same estimate, where both behave alike."""
        links = list(zip(chain.length_km, chain.attenuation_db_km, strict=True))
        backwards = links[::-1] < links and self._is_reversible()
        return self._numbers(chain.backwards() if backwards else chain)

    def _is_reversible(self) -> bool:
        ordered = self._added("swap_order") != "asap" or self._overrides("swap_ranks")
        return not (ordered or self._chooses_rounds())

    def _chooses_rounds(self) -> bool:
        return bool(self._added("purification_rounds")) and self._added("purify") != "always"

    # What a path delivers on demand.

    def law(self, chain: Chain) -> PathLaw:
        return estimated_law(self._numbers_to_estimate(chain))

    def rough_chance(self, chain: Chain) -> float | None:
        return rough_chance(self._numbers_to_estimate(chain))

    def outcome_sampler(self, chain: Chain) -> Sampler | None:
        sampler = RepeaterPhysics.pair_sampler(self, chain)
        return sampler and (lambda uniform: sampler(uniform)[:3])

    def pair_sampler(self, chain: Chain) -> PairSampler | None:
        if self._has_own_law_only() and not self.law(chain).success_probability:
            return None
        if obstacle := (numbers := self._numbers(chain)).obstacle():
            return partial(_always, (math.inf, math.nan, obstacle, math.nan, math.nan))
        return partial(kernel.draw, *numbers.packed())

    def _has_own_law_only(self) -> bool:
        """Then its law is taken as an estimate, which is 0 only where a path cannot succeed."""
        return self._overrides("law") and not self._overrides("outcome_sampler", "pair_sampler")

    def stream_sampler(self, chain: Chain) -> StreamSampler:
        if obstacle := (numbers := self._numbers(chain)).obstacle():
            return lambda uniform, most: ([], obstacle)
        return partial(_stream, *numbers.packed(), int(min(numbers.attempts())))

    def flow_sampler(self, chain: Chain) -> FlowSampler:
        if obstacle := (numbers := self._numbers(chain)).obstacle():
            return partial(_always, Streamed(0, math.inf, 0.0, 0.0, 0.0, 0.0, obstacle))
        return partial(_flow, *numbers.packed())

    def expected_yield(self, chain: Chain, precision: float = 0.05) -> Yield:
        return estimated_yield(self._numbers_to_estimate(chain), precision)

    def chance_at_most(self, chain: Chain, draws: int) -> float:
        return self._numbers(chain).chance_at_most(draws)

    @property
    def streams_requests(self) -> bool:
        return bool(self._added("streaming"))

    @property
    def streaming_key(self) -> str | None:
        return None if "streaming" in self._own_keys else "physics.streaming"

    @stands_for()
    def for_min_fidelity(self, min_fidelity: float) -> Backend:
        threshold = max(self.fidelity_threshold, min_fidelity)
        stricter = self.model_copy(update={"fidelity_threshold": threshold})
        if self._overrides(*STREAM_MODEL, "swapping", "passes"):  # They may ignore the threshold.
            return Backend.for_min_fidelity(stricter, min_fidelity)
        return stricter

    # Routing.

    def routing_costs(self, network: Network) -> Costs:
        """A link costs the share of a slot that it needs on average, and a repeater its losses."""
        chance = -np.expm1(self._attempts_on(network)[0])
        share = self.periods_ns(network) / 1000 / self.slot_us
        shares = share / np.maximum(chance, share / _MOST_COST)
        links = np.minimum(shares * 2 ** ((self._fixed_pairs_held() or 1) - 1), _MOST_COST)
        # As fine as lets the router add up the dearest path in 64 bits.
        unit = max(1e-9, _MOST_COST * len(network.nodes) ** 2 / 4e18)
        if not network.node_attributes:
            repeater = -math.log(max(self.swap_success * (1 - self.swap_error), _LEAST_CHANCE))
            return Costs(links / unit, repeater / unit, unit)
        kept = self._at_nodes(network, "swap_success") * (1 - self._at_nodes(network, "swap_error"))
        repeaters = self._own_decay(network) - np.log(np.maximum(kept, _LEAST_CHANCE))
        return Costs(links / unit, np.minimum(repeaters, _MOST_COST) / unit, unit)

    def _at_nodes(self, network: Network, name: str) -> Floats:
        usual = self._decay_hz()[name] if name in _DECAY else getattr(self, name)
        return own_or(network.node_attributes, name, usual, len(network.nodes))

    def _own_decay(self, network: Network) -> Floats:
        """For a node that states a decay, its two rates times its links' mean time to a pair."""
        stated, ends, nodes = network.node_attributes, network.links.ravel(), len(network.nodes)
        chance = np.maximum(-np.expm1(self._attempts_on(network)[0]), 1e-100)
        wait_s = (self.periods_ns(network) * 1e-9 / chance).repeat(2)
        mean_s = np.bincount(ends, wait_s, nodes) / np.bincount(ends, minlength=nodes).clip(1)
        states = sum(~np.isnan(stated[name]) for name in _DECAY if name in stated)
        rates = sum(self._at_nodes(network, name) for name in _DECAY)
        return np.where(states, rates * mean_s, 0.0)

    def noise_by_link(self, network: Network) -> Floats:
        weights = self.link_weights(network) * (1 - self.swap_error)
        at_ends: Floats | float = 0.0
        if network.node_attributes:
            swaps = (1 - self._at_nodes(network, "swap_error"))[network.links]
            weights = self.link_weights(network) * np.sqrt(swaps.prod(axis=1))
            at_ends = np.minimum(self._own_decay(network), 20)[network.links].sum(axis=1)
        noise: Floats = at_ends - np.log(np.maximum(weights, 1e-9))
        return noise

    def can_deliver(self, chain: Chain, law: Callable[[], PathLaw]) -> bool:
        """Whether a pair would pass if every attempt worked, with the rounds that fit."""
        most = self._added("purification_rounds")
        if not (most or self._added("delays")):
            return self.passes((1 + 3 * self.fresh_weight(chain)) / 4)
        if self._chooses_rounds():
            options = purified_chains(self._unpurified(chain), most, chain.memories)
            return any(self.passes(each.best_fidelity()) for each in options)
        return self.passes(self._numbers(chain).best_fidelity())

    def filters_paths(self, network: Network) -> bool:
        """Unless a path over the network's worst links and repeaters would still pass."""
        if self._overrides("fresh_weight", "can_deliver") or self._added("delays"):
            return True
        if self._added("purification_rounds"):
            return True
        weights = self.link_weights(network)
        if weights.min() <= 0:
            return not self.passes(0.0)
        # A path takes a link to a dead end only as its first or its last.
        degrees = np.bincount(network.links.ravel())
        is_outer = (degrees[network.links] == 1).any(axis=1)
        usable = np.concatenate([np.sort(weights[is_outer])[:2], weights[~is_outer]])
        links = np.sort(usable)[: int((degrees > 1).sum()) + 1]
        swaps = np.sort(1 - self._at_nodes(network, "swap_error"))[: len(links) - 1]
        return not self.passes((1 + 3 * float(links.prod() * swaps.prod())) / 4)

    def _fixed_pairs_held(self) -> int | None:
        return None if self._chooses_rounds() else int(self._added("purification_rounds")) + 1

    @property
    def fixed_pairs_held(self) -> int | None:
        return self._fixed_pairs_held()

    def memories_taken(self, chain: Chain, law: Callable[[], PathLaw]) -> tuple[int, ...]:
        return memories_for(self._numbers(chain).rounds)

    @property
    def follows_costs(self) -> bool:
        return True

    @property
    def is_symmetric(self) -> bool:
        return self._is_reversible()

    # Stored and reserved pairs.

    def check_link_pairs(self, supply_name: str) -> None:
        advice.check_link_pairs(self, supply_name)

    def _attempts_per_slot(self, network: Network) -> Floats:
        periods_ns = self.periods_ns(network)
        if self._overrides("period_ns") and not self._overrides("periods_ns"):
            periods_ns = np.array(
                self._periods_ns(network.length_km.tolist(), network.link_attributes)
            )
        attempts: Floats = round(self.slot_us * 1000) // periods_ns
        return attempts

    def pair_chances(self, network: Network) -> Floats:
        log_failure, is_dead = self._attempts_on(network)
        chances = -np.expm1(self._attempts_per_slot(network) * np.maximum(log_failure, -1e3))
        return np.where(is_dead, 0.0, chances)

    def heralds_per_slot(self, network: Network) -> Floats:
        heralds: Floats = self._attempts_per_slot(network) * -np.expm1(
            self._attempts_on(network)[0]
        )
        return heralds

    def pair_lifetimes(self, network: Network, most: int) -> Integers:
        slot_s = self.slot_us * 1e-6

        def lifetime(weight: float, depolarizing_hz: float, dephasing_hz: float) -> int:
            def spoilt(age: int) -> bool:
                state = aged(weight, depolarizing_hz * slot_s, dephasing_hz * slot_s, [age])
                return not self.passes(state[0])

            return 0 if spoilt(0) else bisect_left(range(most), True, key=spoilt)

        rates_hz = (self._at_nodes(network, name)[network.links].sum(axis=1) for name in _DECAY)
        links = np.column_stack([self.link_weights(network), *rates_hz])
        distinct, place = np.unique(links, axis=0, return_inverse=True)
        return np.array([lifetime(*link) for link in distinct.tolist()])[place.ravel()]

    def swap_chances(self, network: Network) -> Floats:
        return self._at_nodes(network, "swap_success")

    def swapping(self, chain: Chain) -> Swapping:
        chance = self.swap_success ** (len(chain.length_km) - 1)
        slot_s, weight = self.slot_us * 1e-6, self.fresh_weight(chain)
        depolarizing, dephasing = (2 * rate * slot_s for rate in self._decay_hz().values())
        state = partial(aged, weight, depolarizing, dephasing)
        if chain.node_attributes:
            chance = math.prod(chain.by_node("swap_success", self.swap_success)[1:-1])
            by_node = (chain.by_node(name, usual) for name, usual in self._decay_hz().items())
            depolarizings, dephasings = (
                [(a + b) * slot_s for a, b in pairwise(rates)] for rates in by_node
            )
            state = partial(aged_unevenly, weight, depolarizings, dephasings)
        return Swapping(chance, self.slot_us + self.flight_us(chain), self._least_fidelity(), state)

    # Checks and explanations.

    def check_network(self, network: Network) -> None:
        link = int((self.periods_ns(network) + 1e-9 * network.length_km).argmin())
        chain = Chain.of(network, network.links[link].tolist(), [link])
        advice.check_attempts(self, chain, self._periods_ns(chain.length_km, chain.link_attributes))
        advice.check_memories(self, network)

    def revises_causes(self, network: Network) -> bool:
        if self.cutoff_us is None and self.swap_success == 1:
            return False
        logs = self._attempts_per_slot(network) * np.maximum(self._attempts_on(network)[0], -1e3)
        return bool((logs > kernel.SLOW).any())

    def warnings_on(self, network: Network, chains: Sequence[Chain], supply_name: str) -> list[str]:
        ours = advice.warnings_on(self, network, chains, supply_name)
        return [*super().warnings_on(network, chains, supply_name), *ours]

    def why_hopeless(self, network: Network, chains: Sequence[Chain], cause: int) -> str | None:
        return advice.why_hopeless(self, chains, cause)

    def remedy(self, cause: int, chains: Sequence[Chain]) -> str | None:
        return advice.remedy(self, cause, chains)


def _nested_ranks(links: int) -> list[int]:
    if links < 2:
        return []
    near, far = _nested_ranks((links + 1) // 2), _nested_ranks(links // 2)
    return [*near, max(near + far, default=-1) + 1, *far]


def _log_failure(chance: Floats, modes: float | Floats) -> Floats:
    with np.errstate(divide="ignore"):
        logs: Floats = modes * np.log1p(-np.maximum(chance, _LEAST_CHANCE))
    return logs


def _relative(chain: Chain, name: str, usual: float) -> tuple[float, tuple[float, ...]]:
    """The nodes' highest rate, and each one's share of it. Equal rates then add up exactly."""
    if name not in chain.node_attributes:
        return usual, (1.0,) * (len(chain.length_km) + 1)
    highest = max(rates := chain.by_node(name, usual))
    return highest, tuple(rate / (highest or 1) for rate in rates)


def _always(outcome: Any, uniform: float) -> Any:
    return outcome


def _flow(path: Floats, shelf: kernel.Shelf, uniform: float) -> Streamed:
    return Streamed._make(kernel.stream(path, shelf, uniform, kernel.NEVER, None))


def _stream(
    path: Floats, shelf: kernel.Shelf, possible: int, uniform: float, most: int
) -> tuple[list[Pair], int]:
    rows = np.empty((max(min(most, possible), 1), 4))
    pairs, *_, cause = kernel.stream(path, shelf, uniform, len(rows), rows)
    return list(map(tuple, rows[:pairs].tolist())), cause
