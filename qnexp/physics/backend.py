"""The contract of a physics, and the sampler that its hooks add up to."""

import math
from abc import abstractmethod
from bisect import bisect_right
from collections.abc import Callable, Sequence
from functools import cache
from itertools import accumulate, compress, takewhile
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field

from qnexp.causes import LOW_FIDELITY, NO_CAUSE, UNKNOWN
from qnexp.errors import InputError
from qnexp.network.network import Floats, Integers, Network
from qnexp.physics import key
from qnexp.physics.chain import Chain, Costs, Failures, PathLaw, Swapping, Yield
from qnexp.physics.sampler import (
    NOTHING,
    Advanced,
    Delivery,
    Sampler,
    lazy,
    memories_for,
    summed,
    top_of_interval,
)
from qnexp.physics.states import FIDELITY_TOLERANCE, Decay, State, fidelity_of, figures_of
from qnexp.settings import Integer, NonNegative, Number, Settings

Microseconds = Hertz = Annotated[NonNegative, Field(le=1e12)]
SlotLength = Annotated[Number, Field(ge=1e-6, le=1e12)]

Compiler = Callable[[Sequence[int], Sequence[int]], Sampler]
"""From a path's node and link numbers to its model."""
OutcomeSampler = Callable[[float], tuple[float, float, int]]
"""From a uniform number in [0, 1), which is all the chance that it may use, to one slot of a path:
when its pair is confirmed (µs), its fidelity, and 0 or else the cause of its failure."""
PairSampler = Callable[[float], tuple[float, float, int, float, float]]
"""The same, and then the pair's `error_x` and `error_z`."""
StreamSampler = Callable[[float, int], tuple[list[tuple[float, ...]], int]]
"""From a uniform number and the most pairs wanted to the pairs, and the cause if there is none. A
pair is when it is confirmed (µs), its fidelity, `error_x` and `error_z`."""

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
_COST_UNIT, _ALL_PAIRS = 1e-6, 10**9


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

    def __init__(self, **values: Any) -> None:
        super().__init__(**values)
        if self.overrides("expected_yield", Backend):
            raise InputError(
                f"{type(self).__name__}.expected_yield would have no effect, since a run asks the "
                "Sampler that compile(chain) returns; override compile instead"
            )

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

    def compile(self, chain: Chain) -> Sampler:
        """The model of this path, which routing, the supply and the ceiling ask."""
        return HookSampler(self, chain)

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
        return Sampler.failures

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
        raise _lacks_memory("stored")

    def swapping(self, chain: Chain) -> Swapping:
        """What one existing pair on each of the chain's links is swapped into."""
        raise _lacks_memory("stored")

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
        if not (self.overrides("swapping", Backend) and self.overrides("pair_chances", Backend)):
            raise _lacks_memory(supply_name)
        if not self.holds("swapping"):
            raise InputError(
                f"pairs={supply_name}: {self._who('swapping')} describes whole paths, but this "
                "supply makes pairs link by link and would ignore that. Use pairs=on_demand, or "
                "write the class's own `swapping` method"
            )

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


def _lacks_memory(supply_name: str) -> InputError:
    return InputError(
        f"pairs={supply_name} needs hardware with memory: add physics=repeater, a preset of it "
        "such as physics=trapped_ion, or physics=one_shot. A class of your own needs the "
        "methods `pair_chances` and `swapping`"
    )


class HookSampler(Sampler):
    """A path as the hooks of a `Backend` describe it. Each listing starts afresh in each slot."""

    def __init__(self, physics: Backend, chain: Chain) -> None:
        self.physics, self.chain = physics, chain

    @lazy
    def _whole_law(self) -> PathLaw:
        return self.physics.law(self.chain)

    @lazy
    def law(self) -> PathLaw:  # type: ignore[override]
        law = self._whole_law
        if not self.physics.fidelity_floor or all(good := list(map(self._passes, law.fidelities))):
            return law
        columns: list[Any] = [law.times_us, law.chances, law.fidelities, law.states]
        times_us, chances, fidelities, states = (tuple(compress(each, good)) for each in columns)
        return PathLaw(times_us, tuple(accumulate(chances)), fidelities, law.pairs_held, states)

    @lazy
    def memories(self) -> tuple[int, ...]:  # type: ignore[override]
        return memories_for([self._whole_law.pairs_held] * len(self.chain.length_km))

    @lazy
    def decay(self) -> Decay:  # type: ignore[override]
        return self.physics.memory_decay(self.chain)

    @lazy
    def failures(self) -> Failures:  # type: ignore[override]
        failures: Failures = self.physics.ask("failure_causes", self.chain, self._whole_law)
        if not (too_poor := self._whole_law.success_probability - self.success_probability):
            return failures
        return [(LOW_FIDELITY, too_poor), *failures] if self.can_deliver else [(LOW_FIDELITY, 1.0)]

    @lazy
    def _first(self) -> Any:
        return self.physics.ask("pair_sampler", self.chain)

    @lazy
    def _stream(self) -> Any:
        return self.physics.ask("stream_sampler", self.chain)

    @lazy
    def _outcomes(self) -> tuple[Sequence[float], list[Advanced | None]]:
        """The law's bounds, and the successes below them that have been drawn already."""
        bounds = () if self._first else self.law.cumulative
        return bounds, [None] * (len(bounds) + 1)

    def draw(self, uniform: float) -> Advanced:
        bounds, known = self._outcomes
        if success := known[place := bisect_right(bounds, uniform)]:
            return success
        if self._first:
            time_us, fidelity, cause, *errors = self._first(uniform)
            is_good = not cause and self._passes(fidelity)
            return (
                self.one_pair(time_us, fidelity, *errors)
                if is_good
                else NOTHING[cause or LOW_FIDELITY]
            )
        if place == len(bounds):
            return NOTHING[self.cause_at(uniform)]
        known[place] = success = self.one_pair(*self.pair_at(place))
        return success

    def pair_at(self, outcome: int) -> tuple[float, ...]:
        """The time, fidelity and error rates of one of the law's outcomes."""
        law, physics = self.law, self.physics
        time_us, fidelity = law.times_us[outcome], law.fidelities[outcome]
        # A subclass may have changed the fidelities of its parent's law, and not its states.
        has_state = law.states and math.isclose(fidelity_of(law.states[outcome]), fidelity)
        if has_state and not physics.overrides("error_rates", Backend):
            return time_us, fidelity, *figures_of(law.states[outcome])[1:]
        return time_us, fidelity, *physics.ask("error_rates", self.chain, fidelity)

    def cause_at(self, uniform: float) -> int:
        """The cause of a draw that lies beyond the law's chance of success."""
        uniform -= self.success_probability
        for cause, chance in self.failures:
            if (uniform := uniform - chance) < 0:
                return cause
        return cause

    def stream(self, uniform: float, most: float, width: int) -> Advanced:
        if not ((most > width or self.physics.streams_requests) and self._stream):
            return self.draw(uniform)
        wanted = _ALL_PAIRS if self.physics.fidelity_floor else int(min(most, _ALL_PAIRS))
        pairs, cause = self._stream(uniform, wanted)
        if good := [
            Delivery(at, 1, *own, self.route) for at, *own in pairs if self._passes(own[0])
        ]:
            return Advanced(good, NO_CAUSE, (True,))
        return NOTHING[LOW_FIDELITY if pairs else cause or UNKNOWN]

    def rate(self, width: int = 1, precision: float = 0.05, restart_us: float = math.inf) -> Yield:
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
            totals += summed(got := self.stream(uniform, math.inf, 1).deliveries)
            slots, pairs, squares = slots + 1, pairs + len(got), squares + len(got) ** 2
            if slots >= 100 and squares - pairs**2 / slots < (precision / 2.5 * pairs) ** 2:
                break
        return self.physics.yield_of(pairs / slots, *summed(totals)[0][3:5]) if pairs else Yield()

    def chance_at_most(self, draws: int, slots: int = 1) -> float:
        if not self._first:
            return self.success_probability
        uniforms = np.random.default_rng(0).random(draws).tolist()
        return top_of_interval(sum(not self.draw(each).cause for each in uniforms), draws)

    def _passes(self, fidelity: float) -> bool:
        if not (floor := self.physics.fidelity_floor):
            return True
        if math.isnan(fidelity):
            raise InputError(f"min_fidelity={floor:g}: this physics gives its pairs no fidelity")
        return fidelity >= floor
