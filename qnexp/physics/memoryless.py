"""The paper's hardware, which has no memory: its timing, its losses and its path cost."""

import math
from operator import mul
from random import Random
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field, model_validator

from qnexp import causes
from qnexp.network.network import Floats, Network
from qnexp.physics import backend
from qnexp.physics.backend import Backend, Hertz, Microseconds, Sampler, SlotLength, while_it_holds
from qnexp.physics.chain import Chain, Costs, Failures, PathLaw, Yield
from qnexp.physics.states import Decay, State, fidelity_of, werner_weight
from qnexp.settings import PositiveCount, Probability

_TIME_TOLERANCE_US = 1e-9
"""Keeps an attempt that ends exactly with the slot from being lost to rounding."""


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

    follows_costs, is_symmetric = while_it_holds("follows_costs"), while_it_holds("is_symmetric")

    @model_validator(mode="before")
    @classmethod
    def _let_a_given_chance_apply(cls, values: Any) -> Any:
        return {"swaps_can_fail": True} | values if "swap_success" in values else values

    def memory_decay(self, chain: Chain) -> Decay:
        rate = 2e-6 * self.depolarizing_rate_hz
        return Decay(rate, rate)

    def routing_costs(self, network: Network) -> Costs:
        """A link costs -ln of its photon's chance, and a repeater the paper's c_mem + c_swap.

        The unit is a millionth of a decibel, to which routing rounds, so that equal paths tie.
        """
        unit, most = math.log(10) / 10 * 1e-6, 1e10
        coupling = -math.log1p(-self.coupling_loss)
        links = network.length_km * network.attenuation_db_km * 1e6 + coupling / unit
        noise_rate_hz = self.depolarizing_rate_hz + self.dephasing_rate_hz
        repeater = noise_rate_hz * self.swap_us * 1e-6 - math.log(self.swap_success)
        return Costs(np.minimum(links, most), min(repeater / unit, most), unit)

    def noise_by_link(self, network: Network) -> Floats:
        source = -math.log(max(werner_weight(self.source_fidelity), 1e-9))
        swap = (self.depolarizing_rate_hz + 4 / 3 * self.dephasing_rate_hz) * self.swap_us
        flight = self.depolarizing_rate_hz * self.light_us_per_km * network.length_km
        return source + (swap + flight) * 1e-6

    @property
    def attempts_at_once(self) -> int:
        return self.attempts if self.attempt_mode == "parallel" else 1

    fixed_pairs_held: ClassVar[Any] = attempts_at_once

    def flight_us(self, chain: Chain) -> float:
        return self.light_us_per_km * sum(chain.length_km)

    def attempt_us(self, chain: Chain) -> float:
        """One attempt: the flight, the swaps, and two correction gates if there was a swap."""
        swaps = len(chain.length_km) - 1
        return self.flight_us(chain) + (swaps * self.swap_us + 2 * self.gate_us if swaps else 0)

    def fits_slot(self, time_us: Any) -> Any:
        """Whether this time, or each of these, is within the slot."""
        return time_us <= self.slot_us + _TIME_TOLERANCE_US

    def confirmation_times_us(self, chain: Chain) -> list[float]:
        """When each batch of `attempts_at_once` attempts is confirmed, if within the slot."""
        attempt_us, flight_us = self.attempt_us(chain), self.flight_us(chain)
        latest_us, times_us = self.slot_us + _TIME_TOLERANCE_US, []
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
        times_us, held = tuple(self.confirmation_times_us(chain)), self.attempts_at_once
        batch_fails = (1 - per_attempt) ** held
        cumulative = [1 - batch_fails**batch for batch in range(1, len(times_us) + 1)]
        return PathLaw(times_us, tuple(cumulative), (fidelity,) * len(times_us), held)

    # The paper's law, and what follows from it. A subclass with its own `law` has none of these.

    def attempt_chance(self, chain: Chain, fidelity: float) -> float:
        """The chance that an attempt succeeds, given the fidelity of its mean state."""
        return self.arrival_probability(chain) * fidelity

    def law(self, chain: Chain) -> PathLaw:
        return self._law_given(chain, delivered_state(self, chain))

    def _law_given(self, chain: Chain, state: State) -> PathLaw:
        fidelity = fidelity_of(state)
        law = self.repeat_until_success(chain, self.attempt_chance(chain, fidelity), fidelity)
        return PathLaw(*law[:4], (state,) * len(law.times_us))

    def compile(self, chain: Chain) -> Sampler:
        return (_Attempts if self.holds("compile") else Sampler)(self, chain)

    def stream_sampler(self, chain: Chain) -> backend.StreamSampler | None:
        """Every attempt that fits the slot can deliver a pair."""
        first, at_once = Sampler(self, chain), self.attempts_at_once
        outcomes = list(map(first.pair_at, range(len(first.law.times_us))))
        chance = self.attempt_chance(chain, outcomes[0][1]) if outcomes else 0.0
        log_failure = math.log1p(-chance) if chance < 1 else -math.inf

        def draw(uniform: float, most: int) -> tuple[list[backend.Pair], int]:
            if uniform >= first.success_probability:
                return [], first.draw(uniform).cause
            attempts, later = len(outcomes) * at_once, Random(uniform).random
            attempt = min(int(math.log1p(-uniform) / log_failure), attempts - 1)
            pairs: list[backend.Pair] = []
            while attempt < attempts and len(pairs) < most:
                pairs.append(outcomes[attempt // at_once])
                attempt += 1 + int(math.log1p(-later()) / log_failure)
            return pairs, causes.NO_CAUSE

        return draw

    def _attempt_failures(self, chain: Chain, otherwise: int) -> Failures:
        """By how far the best attempt got. `otherwise` is the cause if one delivered a pair."""
        if not (attempts := len(self.confirmation_times_us(chain)) * self.attempts_at_once):
            return [(causes.OUT_OF_TIME, 1.0)]
        delivery = self.arrival_probability(chain)
        swaps_work = self.swap_success ** (len(chain.length_km) - 1) if self.swaps_can_fail else 1
        no_photons = max(1 - delivery / swaps_work, 0.0) ** attempts if delivery else 1.0
        no_pair = (1 - delivery) ** attempts
        lost = (causes.PHOTONS_LOST, no_photons), (causes.SWAP_FAILED, no_pair - no_photons)
        return [(cause, chance) for cause, chance in (*lost, (otherwise, 1)) if chance > 0]


def delivered_state(physics: Physics, chain: Chain) -> State:
    """The mean state of a pair that one attempt delivers."""
    swaps = len(chain.length_km) - 1
    weight = werner_weight(physics.source_fidelity) ** (swaps + 1)
    per_swap, per_gate = coherence(physics, physics.swap_us), coherence(physics, physics.gate_us)
    coherent = weight * (per_swap**swaps * per_gate**2 if swaps else 1.0)
    intact = survival(physics.depolarizing_rate_hz, physics.attempt_us(chain))
    return coherent * intact, coherent * intact, weight * intact


def coherence(physics: Physics, time_us: float) -> float:
    """What an operation of this duration leaves of a state's x and y."""
    return 2 * survival(physics.dephasing_rate_hz, time_us) - 1


def survival(rate_hz: float, time_us: float) -> float:
    """The chance that noise of this rate does not strike."""
    return math.exp(-rate_hz * time_us * 1e-6)


class _Attempts(Sampler):
    """Its rate has a closed form."""

    physics: Physics

    def rate(self, width: int = 1, precision: float = 0.05, restart_us: float = math.inf) -> Yield:
        if not (self.success_probability and self._stream):
            return super().rate(width, precision)
        physics, (_, fidelity, *errors) = self.physics, self.pair_at(0)
        attempts = width * len(self.law.times_us) * physics.attempts_at_once
        return physics.yield_of(attempts * physics.attempt_chance(self.chain, fidelity), *errors)


class PaperPhysics(Physics):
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

    def failure_causes(self, chain: Chain, law: PathLaw) -> Failures:
        return self._attempt_failures(chain, otherwise=causes.LOW_FIDELITY)
