"""The paper's hardware, which has no memory: its timing, its losses and its path cost."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cache, partial
from operator import mul
from random import Random
from types import FunctionType
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, model_validator

from qnexp.causes import LOW_FIDELITY, NO_CAUSE, OUT_OF_TIME, PHOTONS_LOST, SWAP_FAILED
from qnexp.network.network import Floats, Network
from qnexp.physics.backend import (
    Backend,
    Hertz,
    HookSampler,
    Microseconds,
    Pair,
    SlotLength,
    StreamSampler,
    cause_at,
)
from qnexp.physics.chain import Chain, Costs, Failures, PathLaw, Yield
from qnexp.physics.sampler import Sampler
from qnexp.physics.states import Decay, State, fidelity_of, shrunk, werner_weight
from qnexp.settings import PositiveCount, Probability

_COST_OF_A_MICRODECIBEL = math.log(10) / 10 * 1e-6
_MOST_MICRODECIBELS = 1e10

# Keeps an attempt that ends exactly with the slot from being lost to rounding.
TIME_TOLERANCE_US = 1e-9


class Physics(Backend):
    """The hardware of a chain without memory, on which a subclass builds its `law`.

    Args:
        slot_us: The length of a slot, in µs.
        attempts: The most attempts that a path makes in a slot.
        attempt_mode: Whether the attempts follow each other or are all made at once.
        source_fidelity: The fidelity of each link's fresh pair, a Werner state.
        fidelity_threshold: The least fidelity that counts as a success.
        depolarizing_rate_hz: The rate at which the source's stored qubit depolarizes, in Hz.
        dephasing_rate_hz: The rate at which swaps and gates dephase, in Hz.
        light_us_per_km: The time that light takes in fibre, in µs/km.
        swap_us: The time that a swap takes, in µs.
        gate_us: The time that a correction gate takes, in µs.
        coupling_loss: The chance, for each link, that a photon is lost outside the fibre.
        swap_success: The chance that a swap works. It always enters the path cost.
        swaps_can_fail: Whether `swap_success` applies to attempts too. Unless this is set, it does
            if you give `swap_success`. The paper's own 0.8 is only a cost.

    On a path of m links, each with a length d and an attenuation a:

    - The flight takes f = `light_us_per_km` · Σd. An attempt lasts T = f + (m − 1) · `swap_us`,
      plus two correction gates if m > 1. Attempt j is confirmed at j · T + f, and parallel
      attempts all at T + f. The next attempt neither waits for that nor needs more memory.
    - Each link passes its photon with the chance 10^(−d·a/10) · (1 − `coupling_loss`).
    - The source node's qubit is replaced by the mixed state with the chance 1 − e^(−rT), where r
      is `depolarizing_rate_hz`. It suffers no noise during the confirmation. Each swap and gate
      applies Z with the chance 1 − e^(−rt), where r is `dephasing_rate_hz` and t its duration.
      These are Pauli channels, so the delivered state is Bell-diagonal and is computed exactly.
    - A path takes one qubit at each end and two at each repeater for every pair that it holds.
      It holds one pair, or `attempts` pairs in parallel mode.

    A subclass's `law` can build on `attempt_us`, `arrival_probability` and `repeat_until_success`.

    >>> class Noiseless(Physics):
    ...     def law(self, chain):
    ...         return self.repeat_until_success(chain, self.arrival_probability(chain), 1.0)
    >>> round(Noiseless(attempts=1).law(Chain("AB", [10], [0.2])).success_probability, 3)
    0.631
    """

    slot_us: SlotLength = 800.0
    attempts: Annotated[PositiveCount, Field(le=10_000)] = 5
    attempt_mode: Literal["sequential", "parallel"] = "sequential"
    source_fidelity: Probability = 0.9
    fidelity_threshold: Probability = 0.83
    depolarizing_rate_hz: Hertz = 1e3
    dephasing_rate_hz: Hertz = 1e5
    light_us_per_km: Microseconds = 5.0
    swap_us: Microseconds = 0.5
    gate_us: Microseconds = 0.01
    coupling_loss: Annotated[Probability, Field(lt=1)] = 0.0
    swap_success: Annotated[Probability, Field(gt=0)] = 0.8
    swaps_can_fail: bool = False

    @model_validator(mode="before")
    @classmethod
    def _let_a_given_chance_apply(cls, values: Any) -> Any:
        return {"swaps_can_fail": True} | values if "swap_success" in values else values

    def memory_decay(self, chain: Chain) -> Decay:
        rate = 2e-6 * self.depolarizing_rate_hz
        return Decay(rate, rate)

    @property
    def coupling_cost(self) -> float:
        """What each link adds to the path cost, besides its fibre loss."""
        return -math.log1p(-self.coupling_loss)

    @property
    def repeater_cost(self) -> float:
        """The paper's c_mem + c_swap."""
        noise_rate_hz = self.depolarizing_rate_hz + self.dephasing_rate_hz
        return noise_rate_hz * self.swap_us * 1e-6 - math.log(self.swap_success)

    def routing_costs(self, network: Network) -> Costs:
        """In millionths of a decibel, to which routing rounds, so that equal paths tie exactly."""
        unit, most = _COST_OF_A_MICRODECIBEL, _MOST_MICRODECIBELS
        links = network.length_km * network.attenuation_db_km * 1e6 + self.coupling_cost / unit
        return Costs(np.minimum(links, most), min(self.repeater_cost / unit, most), unit)

    def noise_by_link(self, network: Network) -> Floats:
        source = -math.log(max(werner_weight(self.source_fidelity), 1e-9))
        swap = (self.depolarizing_rate_hz + 4 / 3 * self.dephasing_rate_hz) * self.swap_us
        flight = self.depolarizing_rate_hz * self.light_us_per_km * network.length_km
        return source + (swap + flight) * 1e-6

    def _attempt_failures(self, chain: Chain, batches: int, otherwise: int) -> Failures:
        """By how far the best attempt got. `otherwise` is the cause if one delivered a pair."""
        if not (attempts := batches * self.attempts_at_once):
            return [(OUT_OF_TIME, 1.0)]
        delivery = self.arrival_probability(chain)
        swaps_work = self.swap_success ** (len(chain.length_km) - 1) if self.swaps_can_fail else 1
        no_photons = max(1 - delivery / swaps_work, 0.0) ** attempts if delivery else 1.0
        no_pair = (1 - delivery) ** attempts
        failures = [(PHOTONS_LOST, no_photons), (SWAP_FAILED, no_pair - no_photons), (otherwise, 1)]
        return [(cause, chance) for cause, chance in failures if chance > 0]

    @property
    def attempts_at_once(self) -> int:
        return self.attempts if self.attempt_mode == "parallel" else 1

    def flight_us(self, chain: Chain) -> float:
        return self.light_us_per_km * sum(chain.length_km)

    def attempt_us(self, chain: Chain) -> float:
        """One attempt: the flight, the swaps, and two correction gates if there was a swap."""
        swaps = len(chain.length_km) - 1
        return self.flight_us(chain) + (swaps * self.swap_us + 2 * self.gate_us if swaps else 0)

    def fits_slot(self, time_us: float) -> bool:
        return time_us <= self.slot_us + TIME_TOLERANCE_US

    def confirmation_times_us(self, chain: Chain) -> list[float]:
        """When each batch of `attempts_at_once` attempts is confirmed, if within the slot."""
        attempt_us, flight_us = self.attempt_us(chain), self.flight_us(chain)
        latest_us, times_us = self.slot_us + TIME_TOLERANCE_US, []
        for batch in range(1, self.attempts // self.attempts_at_once + 1):
            if (time_us := batch * attempt_us + flight_us) > latest_us:
                break
            times_us.append(time_us)
        return times_us

    def arrival_probability(self, chain: Chain) -> float:
        """The chance that one attempt delivers a pair, of whatever quality."""
        links = len(chain.length_km)
        loss_db: float = sum(map(mul, chain.length_km, chain.attenuation_db_km))
        swaps_work = self.swap_success ** (links - 1) if self.swaps_can_fail else 1.0
        return math.pow(10, -loss_db / 10) * (1 - self.coupling_loss) ** links * swaps_work

    def repeat_until_success(self, chain: Chain, per_attempt: float, fidelity: float) -> PathLaw:
        """The law of independent attempts that each succeed with probability `per_attempt`."""
        times_us = self.confirmation_times_us(chain)
        held = self.attempts_at_once
        batch_fails = (1 - per_attempt) ** held
        cumulative = [1 - batch_fails**batch for batch in range(1, len(times_us) + 1)]
        return PathLaw(tuple(times_us), tuple(cumulative), (fidelity,) * len(times_us), held)


def delivered_state(physics: Physics, chain: Chain) -> State:
    """The mean state of a pair that one attempt delivers."""
    intact = survival(physics.depolarizing_rate_hz, physics.attempt_us(chain))
    return shrunk(_state_of_links(physics, len(chain.length_km)), intact, intact)


def _state_of_links(physics: Physics, links: int) -> State:
    """What sources, swaps and gates leave, however long the links are."""
    weight = werner_weight(physics.source_fidelity) ** links
    per_swap, per_gate = coherence(physics, physics.swap_us), coherence(physics, physics.gate_us)
    kept = per_swap ** (links - 1) * per_gate**2 if links > 1 else 1.0
    return shrunk((weight, weight, weight), kept, 1.0)


def coherence(physics: Physics, time_us: float) -> float:
    """What an operation of this duration leaves of a state's x and y."""
    return 2 * survival(physics.dephasing_rate_hz, time_us) - 1


def survival(rate_hz: float, time_us: float) -> float:
    """The chance that noise of this rate does not strike."""
    return math.exp(-rate_hz * time_us * 1e-6)


class AttemptPhysics(Physics):
    """What follows for a physics whose attempts each deliver `delivered_state`, or nothing."""

    @abstractmethod
    def attempt_chance(self, chain: Chain, fidelity: float) -> float:
        """The chance that an attempt succeeds, given the fidelity of its mean state."""

    def law(self, chain: Chain) -> PathLaw:
        return self._law_given(chain, delivered_state(self, chain))

    def _law_given(self, chain: Chain, state: State) -> PathLaw:
        fidelity = fidelity_of(state)
        law = self.repeat_until_success(chain, self.attempt_chance(chain, fidelity), fidelity)
        return PathLaw(*law[:4], (state,) * len(law.times_us))

    def compile(self, chain: Chain) -> Sampler:
        return (_Attempts if self.holds("compile") else HookSampler)(self, chain)

    @property
    def follows_costs(self) -> bool:
        return self.holds("follows_costs")

    @property
    def is_symmetric(self) -> bool:
        return self.holds("is_symmetric")

    def stream_sampler(self, chain: Chain) -> StreamSampler | None:
        """Every attempt that fits the slot can deliver a pair."""
        first, at_once = HookSampler(self, chain), self.attempts_at_once
        law, failures = first.law, first.failures
        if not law.success_probability:
            return lambda uniform, most: ([], cause_at(failures, uniform))
        figures = (law.fidelities[0], *first.errors_of(0))
        outcomes = [(time_us, *figures) for time_us in law.times_us]
        chance, attempts = self.attempt_chance(chain, figures[0]), len(outcomes) * at_once
        log_failure = math.log1p(-chance) if chance < 1 else -math.inf

        def draw(uniform: float, most: int) -> tuple[list[Pair], int]:
            if uniform >= law.success_probability:
                return [], cause_at(failures, uniform - law.success_probability)
            attempt = min(int(math.log1p(-uniform) / log_failure), attempts - 1)
            pairs: list[Pair] = []
            later = Random(uniform).random
            while attempt < attempts and len(pairs) < most:
                pairs.append(outcomes[attempt // at_once])
                attempt += 1 + int(math.log1p(-later()) / log_failure)
            return pairs, NO_CAUSE

        return draw


class _Attempts(HookSampler):
    """Its rate has a closed form."""

    physics: AttemptPhysics

    def rate(self, width: int = 1, precision: float = 0.05, restart_us: float = math.inf) -> Yield:
        physics, law = self.physics, self.law
        if not (law.success_probability and self._stream):
            return super().rate(width, precision)
        attempts = width * len(law.times_us) * physics.attempts_at_once
        pairs = attempts * physics.attempt_chance(self.chain, law.fidelities[0])
        return physics.yield_of(pairs, *self.errors_of(0))


class PaperPhysics(AttemptPhysics):
    """An attempt delivers one Bell state, and succeeds if it is the target.

    That state has fidelity 1 or 0, so it passes with probability equal to the mean fidelity,
    whatever `fidelity_threshold` is. The arguments are those of `Physics`.

    >>> law = PaperPhysics().law(Chain("AB", [10], [0.2]))
    >>> round(law.success_probability, 4)
    0.9811
    """

    def idle_keys(self) -> dict[str, str]:
        why = (
            "this physics judges single trajectories, whose fidelity is 1 or 0. physics=ensemble "
            "applies the threshold to the mean state"
        )
        return {"fidelity_threshold": why} if self.holds("idle_keys") else {}

    def attempt_chance(self, chain: Chain, fidelity: float) -> float:
        return self.arrival_probability(chain) * fidelity

    def failure_causes(self, chain: Chain, law: PathLaw) -> Failures:
        return self._attempt_failures(chain, len(law.times_us), otherwise=LOW_FIDELITY)

    @property
    def fixed_pairs_held(self) -> int | None:
        return self.attempts_at_once if self.holds("fixed_pairs_held") else None

    def quick_chances(self, network: Network) -> Callable[[Sequence[int]], float] | None:
        is_changed = any(self.overrides(name, PaperPhysics) for name in _PARTS_OF_THE_LAW)
        return None if is_changed else chances_on(network, self)


_PARTS_OF_THE_LAW = [
    name for each in (Physics, AttemptPhysics) for name, member in vars(each).items()
    if isinstance(member, FunctionType | property) and not name.startswith(("_", "model_"))
]  # fmt: skip


def chances_on(network: Network, physics: PaperPhysics) -> Callable[[Sequence[int]], float]:
    """From a path's links to `law(chain).success_probability`, to the last bit.

    It takes a quarter of the time, for schedulers that weigh many more paths than they use.
    """
    length_km = network.length_km.astype(float)
    km = length_km.data.__getitem__
    loss_db = (length_km * network.attenuation_db_km).data.__getitem__
    noise, at_once = cache(partial(_state_of_links, physics)), physics.attempts_at_once
    most_batches, latest_us = physics.attempts // at_once, physics.slot_us + TIME_TOLERANCE_US
    per_swap = physics.swap_success if physics.swaps_can_fail else 1.0

    def chance(links: Sequence[int]) -> float:
        hops, flight_us = len(links), physics.light_us_per_km * sum(map(km, links))
        attempt_us = flight_us + ((hops - 1) * physics.swap_us + 2 * physics.gate_us) * (hops > 1)
        batches = 0
        while batches < most_batches and (batches + 1) * attempt_us + flight_us <= latest_us:
            batches += 1
        intact = survival(physics.depolarizing_rate_hz, attempt_us)
        fidelity = fidelity_of(shrunk(noise(hops), intact, intact))
        photons = math.pow(10, -sum(map(loss_db, links)) / 10) * (1 - physics.coupling_loss) ** hops
        return 1 - ((1 - photons * per_swap ** (hops - 1) * fidelity) ** at_once) ** batches

    return chance
