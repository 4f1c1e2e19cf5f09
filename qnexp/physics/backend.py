"""The contract of a physics, and the sampler that its hooks add up to."""

import math
from abc import abstractmethod
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from itertools import accumulate, takewhile
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from qnexp.causes import LOW_FIDELITY, NO_CAUSE, UNKNOWN
from qnexp.compiled import lazy
from qnexp.errors import InputError
from qnexp.network.network import Floats, Integers, Network
from qnexp.physics import key
from qnexp.physics.chain import Chain, Costs, Failures, PathLaw, Swapping, Yield, memories_for
from qnexp.physics.delivery import NOTHING, Advanced, Circuit, Delivery, summed, together
from qnexp.physics.states import FIDELITY_TOLERANCE, Decay, State, fidelity_of, figures_of
from qnexp.settings import Integer, NonNegative, Number, Settings

Microseconds = Annotated[NonNegative, Field(le=1e12)]
Hertz = Annotated[NonNegative, Field(le=1e12)]
SlotLength = Annotated[Number, Field(ge=1e-6, le=1e12)]

Compiler = Callable[[Sequence[int], Sequence[int]], "Sampler"]
"""From a path's node and link numbers to its model."""
OutcomeSampler = Callable[[float], tuple[float, float, int]]
"""From a uniform number in [0, 1), which is all the chance that it may use, to one slot of a path:
when its pair is confirmed (µs), its fidelity, and 0 or else the cause of its failure."""
PairSampler = Callable[[float], tuple[float, float, int, float, float]]
"""The same, and then the pair's `error_x` and `error_z`."""
Pair = tuple[float, ...]
"""When a pair is confirmed (µs), its fidelity, `error_x` and `error_z`."""
StreamSampler = Callable[[float, int], tuple[list[Pair], int]]
"""From a uniform number and the most pairs wanted to the pairs, and the cause if there is none."""

_MODEL = ("law", "outcome_sampler", "pair_sampler")
_DERIVED_FROM = {
    **dict.fromkeys(("outcome_sampler", "error_rates"), ("law",)),
    **dict.fromkeys(("failure_causes", "fixed_pairs_held"), ("law",)),
    "pair_sampler": ("law", "outcome_sampler", "error_rates"),
    "stream_sampler": (*_MODEL, "error_rates", "repeat_until_success"),
    "swapping": (*_MODEL, "error_rates", "compile"),
    "compile": (*_MODEL, "error_rates", "stream_sampler", "repeat_until_success"),
    "has_circuits": (*_MODEL, "error_rates", "stream_sampler"),
}
"""The methods that each hook is derived from. Any other is derived from all of `_MODEL`."""
_COST_UNIT, _ALL_PAIRS, _Z_99 = 1e-6, 10**9, 2.576


class Backend(Settings):
    """The base class of every physics. A subclass needs only `law`.

    Its fields become `physics.*` keys. No method may vary between calls, because answers are
    cached; one that samples should seed itself.

    qnexp asks a physics for one thing about a path: `compile`, which gives a `Sampler`. The default
    builds that from `law` and from those of these hooks that the class has:

    - simulated outcomes: `outcome_sampler`, or `pair_sampler` to give error rates too;
    - flows on demand: `stream_sampler`. Without it they are refused;
    - pairs that decay while they wait at the ends: `memory_decay`;
    - explanations: `failure_causes`, `warnings` and `remedy`.

    Other hooks are about a whole network. `routing_costs` and `noise_by_link` give better routes,
    and stored and reserved pairs need `pair_chances` and `swapping`.

    A subclass that overrides `law` or a sampler loses the hooks that its parent derived from its
    own model; see `holds`. So it is heeded everywhere, or refused where it cannot be.

    Args:
        slot_us: The length of a slot, in µs.
        error_correction: What correcting a key's errors reveals, over the Shannon limit of 1.
        key_block_pairs: The pairs from which one block of key is made. None is the limit of long
            blocks.

    >>> class Coin(Backend):
    ...     def law(self, chain):
    ...         return PathLaw([self.slot_us], [0.5 ** len(chain.length_km)], [0.95])
    >>> Coin().compile(Chain("ABC", [8, 6], [0.2, 0.2])).success_probability
    0.25
    """

    slot_us: SlotLength = 1000.0
    error_correction: Annotated[Number, Field(ge=1, le=100)] = 1.16
    key_block_pairs: Annotated[Integer, Field(ge=4, le=10**18)] | None = None

    # What is true of all its paths. A subclass may make any of these a property.
    uses_link_fidelity: ClassVar[bool] = False
    """Whether it reads `Chain.fidelity`. If not, a network that states any gets a warning."""
    used_attributes: ClassVar[frozenset[str]] = frozenset()
    """The same for the names in `Chain.node_attributes` and `Chain.link_attributes`."""
    fidelity_floor: ClassVar[float] = 0.0
    """What `for_min_fidelity` has set on a copy. Its samplers count no pair below it."""
    has_circuits: ClassVar[bool] = False
    """Whether its paths go on from slot to slot, and parallel ones pool their pairs."""
    streams_requests: ClassVar[bool] = False
    """Whether requests for several pairs stream, as flows always do."""
    fixed_pairs_held: ClassVar[int | None] = None
    """`PathLaw.pairs_held`, if it is the same for every chain."""
    follows_costs: ClassVar[bool] = False
    """Whether searches by `routing_costs` and `noise_by_link` find the best paths."""
    is_symmetric: ClassVar[bool] = False
    """Whether every path does as well backwards."""

    @model_validator(mode="after")
    def _refuse_an_override_that_no_run_asks(self) -> Self:
        if self.overrides("expected_yield", Backend):
            raise ValueError("a run never calls expected_yield; override `compile` instead")
        return self

    def holds(self, hook: str) -> bool:
        """Whether a hook is still true of this class.

        It is unless a subclass has overridden a method from which the hook's author derived it.
        A subclass keeps such a hook by naming it again, as in `swapping = Parent.swapping`.
        """
        return not _overridden_since(type(self), hook)

    def ask(self, hook: str, *arguments: Any) -> Any:
        """The answer of that method if it `holds`, and otherwise the default answer."""
        return getattr(type(self) if self.holds(hook) else Backend, hook)(self, *arguments)

    def overrides(self, method: str, parent: type) -> bool:
        """Whether this class has another version of a method than its `parent` has."""
        return getattr(type(self), method) is not getattr(parent, method)

    # One path.

    @abstractmethod
    def law(self, chain: Chain) -> PathLaw:
        """The law of the chain's first pair in a slot. Beside a sampler, it may be an estimate."""

    def compile(self, chain: Chain) -> "Sampler":
        """The model of this path, which routing, the supply and the ceiling ask."""
        return Sampler(self, chain)

    def outcome_sampler(self, chain: Chain) -> OutcomeSampler | None:
        """What the chain's outcomes are drawn from. None draws them from `law`."""

    def pair_sampler(self, chain: Chain) -> PairSampler | None:
        """As `outcome_sampler`, with the pair's `error_x` and `error_z` after the cause."""

        def draw(uniform: float) -> tuple[float, float, int, float, float]:
            time_us, fidelity, cause = outcome(uniform)
            errors = (math.nan, math.nan) if cause else self.ask("error_rates", chain, fidelity)
            return time_us, fidelity, cause, *errors

        return draw if (outcome := self.ask("outcome_sampler", chain)) else None

    def stream_sampler(self, chain: Chain) -> StreamSampler | None:
        """What one slot is drawn from, pair by pair, if the path goes on after a delivery."""

    def error_rates(self, chain: Chain, fidelity: float) -> tuple[float, float]:
        """BB84's error rates in the X and Z bases for an outcome. By default, a Werner state's."""
        return 2 * (1 - fidelity) / 3, 2 * (1 - fidelity) / 3

    def failure_causes(self, chain: Chain, law: PathLaw) -> Failures:
        """Why a draw from `law`, which is the chain's, fails."""
        return [(UNKNOWN, 1.0)]

    def memory_decay(self, chain: Chain) -> Decay:
        """Per µs, the rates at which a delivered pair decays while it waits at the two ends."""
        return Decay()

    def expected_yield(self, chain: Chain, precision: float = 0.05) -> Yield:
        """What the chain delivers in a slot in the long run, within about `precision` of itself."""
        return self.compile(chain).rate(1, precision)

    @property
    def samples_chances(self) -> bool:
        """Whether outcomes come from a simulation, so that a path's figures are estimates."""
        return self._has("outcome_sampler") or self._has("pair_sampler")

    def known_paths(self) -> Sequence[Sequence[str]] | None:
        """The nodes of the only paths that it can judge, on a network that never changes."""

    # What a pair is worth.

    def for_min_fidelity(self, min_fidelity: float) -> Self:
        """The same hardware, whose samplers count only pairs of this fidelity."""
        floor = max(self.fidelity_floor, min_fidelity - FIDELITY_TOLERANCE)
        return self.model_copy(update={"fidelity_floor": floor})

    @property
    def least_fidelity(self) -> float:
        """No sampler of it delivers a pair below this fidelity."""
        return self.fidelity_floor

    def key_fraction(self, error_x: float, error_z: float) -> float:
        """The secret bits for each pair of a route with these mean error rates."""
        return key.key_fraction(error_x, error_z, self.error_correction, self.key_block_pairs)

    def key_of(self, state: State) -> float:
        """The same for a route whose pairs have this mean state."""
        return self.key_fraction(*figures_of(state)[1:])

    def yield_of(self, pairs: float, error_x: float, error_z: float) -> Yield:
        """The yield of that many pairs a slot, with these mean error rates."""
        return Yield(pairs, pairs * self.key_fraction(error_x, error_z), error_x, error_z)

    # A whole network.

    def routing_costs(self, network: Network) -> Costs:
        """What routes minimize. By default, -ln of the fibre's transmission, and then hops."""
        loss = network.length_km * network.attenuation_db_km * math.log(10) / 10
        return Costs(np.minimum(loss, 1e4) / _COST_UNIT, 0.0, _COST_UNIT)

    def noise_by_link(self, network: Network) -> Floats:
        """By link, what it adds to a path's noise, in any unit."""
        return np.ones(len(network.links))

    def compiler(self, network: Network) -> Compiler:
        """`compile` for paths of this network, from their node and link numbers."""
        return lambda nodes, links: self.compile(Chain.of(network, nodes, links))

    def link_rates(self, network: Network) -> Floats | None:
        """By link, about the pairs that one lane makes in a slot on its own, if that is known."""

    # Stored and reserved pairs: links make pairs, and a path swaps those that exist.

    def pair_chances(self, network: Network) -> Floats:
        """By link, the chance that one channel makes a pair within a slot."""
        raise self._lacks_memory("stored")

    def swapping(self, chain: Chain) -> Swapping:
        """What one existing pair on each of the chain's links is swapped into."""
        raise self._lacks_memory("stored")

    def swap_chances(self, network: Network) -> Floats:
        """By node, the chance that a swap works."""
        return np.ones(len(network.nodes))

    def pair_lifetimes(self, network: Network, most: int) -> Integers:
        """By link, the age in slots at which a pair is of no more use, up to `most`."""
        return np.full(len(network.links), most)

    def slowest_attempt_us(self, network: Network) -> float | None:
        """The longest that a link's attempt takes, if attempts take a time of their own."""

    # Checks and explanations.

    def check_network(self, network: Network) -> None:
        """Raise an `InputError` that says why, if it cannot simulate this network."""

    def check_streaming(self) -> None:
        """Raise an `InputError` that says why, unless its paths can stream."""
        if not (self._has("stream_sampler") or self._has("compile")):
            raise InputError(
                f"{self._who('stream_sampler')} cannot stream: it says what becomes of a path's "
                "first pair in a slot, and not how many more follow. Flows need physics=repeater, "
                "paper, ensemble or one_shot, or a `stream_sampler` method in a class of your own"
            )

    def check_link_pairs(self, supply_name: str) -> None:
        """Raise an `InputError` that says why, unless it works under `pairs=supply_name`."""
        if not (self._has("swapping") and self.overrides("pair_chances", Backend)):
            raise self._lacks_memory(supply_name)

    def idle_keys_on(self, network: Network, supply_name: str) -> dict[str, str]:
        """`idle_keys`, and the keys that have no effect under `pairs=supply_name`."""
        return self.idle_keys()

    def ignores_fibre(self, network: Network) -> str | None:
        """Why no link's loss matters, if none does."""

    def warnings(self) -> list[str]:
        """What to tell the user about these settings before a run."""
        return []

    def remedy(self, cause: int, chains: Sequence[Chain]) -> str | None:
        """The keys that would help against the cause for which these chains failed."""

    def describe(self) -> dict[str, Any]:
        idle = self.idle_keys()
        return {name: value for name, value in super().describe().items() if name not in idle}

    def _lacks_memory(self, supply_name: str) -> InputError:
        return InputError(
            f"pairs={supply_name} needs hardware with memory, and {self._who('swapping')} "
            "describes only whole paths. Add physics=repeater, a preset of it, or physics="
            "one_shot. A class of your own needs the methods `pair_chances` and `swapping`"
        )

    def _has(self, hook: str) -> bool:
        return self.overrides(hook, Backend) and self.holds(hook)

    def _who(self, hook: str) -> str:
        """Its name, and why it does not have its parent's hook."""
        name, reasons = type(self).__name__, " and ".join(_overridden_since(type(self), hook))
        return f"{name}, which overrides {reasons}," if self.overrides(hook, Backend) else name


def while_it_holds(hook: str) -> Any:
    """The property of that name, which is true until a subclass changes the model."""
    return property(lambda physics: physics.holds(hook))


@cache
def _overridden_since(kind: type, hook: str) -> list[str]:
    """The hook's sources that a class between `kind` and the hook's author defines."""
    later = list(takewhile(lambda each: hook not in vars(each), kind.__mro__))
    return [name for name in _DERIVED_FROM.get(hook, _MODEL) if any(name in vars(c) for c in later)]


class Sampler:
    """All that there is to know of one path under one physics. Its answers never change.

    This class asks the physics' hooks, and each of its lanes starts afresh in each slot.
    """

    route: tuple[int, ...] = ()
    """What its deliveries name as their route. The path that asks for the sampler sets it."""
    _bounds: Sequence[float] = ()
    _outcomes: Any = (None,)
    """Between those bounds on a uniform number, the outcomes that have been drawn already."""

    def __init__(self, physics: Backend, chain: Chain) -> None:
        self.physics, self.chain = physics, chain

    # Running it.

    def advance(
        self, circuit: Circuit, most: float, singly: bool, uniforms: Iterator[float]
    ) -> Advanced:
        """Run the circuit for one slot, or until it has delivered `most` pairs.

        Unless they are wanted `singly`, all its pairs come as one delivery.
        """
        streams = (most > circuit.width or self.physics.streams_requests) and self._stream
        lane = partial(self._streamed, most=most) if streams else self.draw
        whole = together([lane(next(uniforms)) for _ in range(circuit.width)], most)
        return whole if singly else whole._replace(deliveries=summed(whole.deliveries))

    def draw(self, uniform: float) -> Advanced:
        """One slot of one lane, from a cold start to its first pair."""
        return self._outcomes[bisect_right(self._bounds, uniform)] or self._draw_anew(uniform)

    def _draw_anew(self, uniform: float) -> Advanced:
        """Simulate it, or else enter its outcome of the law, or all the failures, in the table."""
        if self._first:
            time_us, fidelity, cause, *errors = self._first(uniform)
            if cause or not self._passes(fidelity):
                return NOTHING[cause or LOW_FIDELITY]
            return self._delivered((time_us, fidelity, *errors))
        bounds = self.law.cumulative
        if not self._bounds:
            self._bounds, self._outcomes = bounds, [None] * (len(bounds) + 1)
        if (place := bisect_right(bounds, uniform)) < len(bounds):
            self._outcomes[place] = self._delivered(self.pair_at(place))
        else:
            causes, chances = zip(*self.failures, strict=True)
            beyond = (self.success_probability + each for each in accumulate(chances[:-1]))
            self._bounds = (*bounds, *beyond)
            self._outcomes[place:] = [NOTHING[cause] for cause in causes]
        return self.draw(uniform)

    def _streamed(self, uniform: float, most: float) -> Advanced:
        wanted = _ALL_PAIRS if self.physics.fidelity_floor else int(min(most, _ALL_PAIRS))
        pairs, cause = self._stream(uniform, wanted)
        if good := [pair for pair in pairs if self._passes(pair[1])]:
            return self._delivered(*good)
        return NOTHING[LOW_FIDELITY if pairs else cause or UNKNOWN]

    def _delivered(self, *pairs: Pair) -> Advanced:
        deliveries = [Delivery(us, 1, fidelity, x, z, self.route) for us, fidelity, x, z in pairs]
        return Advanced(deliveries, NO_CAUSE, (True,))

    def _passes(self, fidelity: float) -> bool:
        floor = self.physics.fidelity_floor
        if floor and math.isnan(fidelity):
            raise InputError(f"min_fidelity={floor:g}: this physics gives its pairs no fidelity")
        return not fidelity < floor

    def pair_at(self, outcome: int) -> Pair:
        """One of the law's outcomes."""
        law, physics = self.law, self.physics
        time_us, fidelity = law.times_us[outcome], law.fidelities[outcome]
        # A subclass may have changed the fidelities of its parent's law, and not its states.
        has_state = law.states and math.isclose(fidelity_of(law.states[outcome]), fidelity)
        if has_state and not physics.overrides("error_rates", Backend):
            return time_us, fidelity, *figures_of(law.states[outcome])[1:]
        return time_us, fidelity, *physics.ask("error_rates", self.chain, fidelity)

    @lazy
    def _first(self) -> Any:
        return self.physics.ask("pair_sampler", self.chain)

    @lazy
    def _stream(self) -> Any:
        return self.physics.ask("stream_sampler", self.chain)

    # What is known beforehand.

    @lazy
    def law(self) -> PathLaw:
        """The first pair of one slot, at width 1 and from a cold start. It may be an estimate."""
        law = self._whole_law = self.physics.law(self.chain)
        return law.only(self._passes) if self.physics.fidelity_floor else law

    @lazy
    def failures(self) -> Failures:
        """Why a draw fails, as far as that is known without drawing."""
        chance = self.success_probability
        failures: Failures = self.physics.ask("failure_causes", self.chain, self._whole_law)
        if not (too_poor := self._whole_law.success_probability - chance):
            return failures
        return [(LOW_FIDELITY, too_poor), *failures] if chance else [(LOW_FIDELITY, 1.0)]

    @property
    def memories(self) -> tuple[int, ...]:
        """The memories that one lane takes at each node of the chain."""
        return memories_for([self.law.pairs_held] * len(self.chain.length_km))

    @lazy
    def decay(self) -> Decay:
        """Per µs, of a delivered pair that waits at the two ends."""
        return self.physics.memory_decay(self.chain)

    @property
    def success_probability(self) -> float:
        return self.law.success_probability

    @property
    def fidelity(self) -> float | None:
        """The mean of `law`, or None if that has no outcome."""
        return self.law.mean(self.law.fidelities) if self.law.success_probability else None

    @property
    def rough_probability(self) -> float:
        """`success_probability`, or a rougher estimate that is much quicker."""
        return self.success_probability

    @property
    def rough_yield(self) -> Yield:
        """`rate()`, or a rougher estimate that is much quicker."""
        return self.rate()

    @property
    def guessed_yield(self) -> Yield:
        """As `rough_yield`, but quick even where few pairs pass the threshold, and rougher."""
        return self.rough_yield

    @property
    def can_deliver(self) -> bool:
        """Whether a pair could ever be good enough."""
        return self.success_probability > 0

    @property
    def keeping(self) -> "Sampler":
        """The same path with ends that keep their qubits."""
        return self

    def lane_bound(self, widest: int, precision: float = 0.05) -> Yield:
        """The most that one lane yields in a circuit of any width up to `widest`."""
        return self.rate(1, precision)

    def rate(self, width: int = 1, precision: float = 0.05, restart_us: float = math.inf) -> Yield:
        """What a circuit delivers in a slot in the long run, within about `precision` of itself.

        With `restart_us`, the circuit is emptied that often.
        """
        if self._stream:
            return self._sampled_rate(precision).times(width)
        if not (law := self.law).success_probability:
            return Yield()
        _, _, *errors = zip(*map(self.pair_at, range(len(law.cumulative))), strict=True)
        return self.physics.yield_of(width * law.success_probability, *map(law.mean, errors))

    def _sampled_rate(self, precision: float) -> Yield:
        totals: list[Delivery] = []
        slots = pairs = squares = 0
        for uniform in np.random.default_rng(0).random(round(25 / precision**2)).tolist():
            totals += summed(got := self._streamed(uniform, math.inf).deliveries)
            slots, pairs, squares = slots + 1, pairs + len(got), squares + len(got) ** 2
            if slots >= 100 and squares - pairs**2 / slots < (precision / 2.5 * pairs) ** 2:
                break
        return self.physics.yield_of(pairs / slots, *summed(totals)[0][3:5]) if pairs else Yield()

    def chance_at_most(self, draws: int, slots: int = 1) -> float:
        """A bound on `success_probability`: itself, or the top of a 99% interval of draws.

        For a circuit that goes on, it bounds the chance of a first pair within that many `slots`.
        """
        if not self._first:
            return self.success_probability
        uniforms = np.random.default_rng(0).random(draws).tolist()
        return top_of_interval(sum(not self.draw(each).cause for each in uniforms), draws)


def top_of_interval(won: int, draws: int) -> float:
    """The top of Wilson's 99% interval for a chance of success."""
    spread = _Z_99 * math.sqrt(won * (1 - won / draws) + _Z_99**2 / 4)
    return min((won + _Z_99**2 / 2 + spread) / (draws + _Z_99**2), 1.0)
