"""The contract of a physics: all that routing, the slot loop and the ceiling ask of one."""

import inspect
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Annotated, Any, ClassVar, NoReturn, cast

import numpy as np
from pydantic import AfterValidator, Field

from qnexp.causes import LOW_FIDELITY, NO_CAUSE, UNKNOWN
from qnexp.errors import InputError
from qnexp.network.network import Floats, Integers, Network
from qnexp.physics.chain import (
    Chain,
    Costs,
    Draw,
    Failures,
    FlowSampler,
    PairDraw,
    PairSampler,
    PathLaw,
    Sampler,
    Streamed,
    StreamSampler,
    Swapping,
    Yield,
)
from qnexp.physics.key import key_fraction, key_fraction_for, key_fraction_of
from qnexp.physics.overriding import WithoutNamesakes, hide_hooks, namesakes, settle_shortcuts
from qnexp.settings import NonNegative, Positive, Settings

__all__ = [
    "Backend", "Chain", "Costs", "Draw", "Failures", "FlowSampler", "PairDraw", "PairSampler",
    "PathLaw", "Sampler", "StreamSampler", "Streamed", "Swapping", "Yield",
]  # fmt: skip

FIDELITY_TOLERANCE = 1e-12
"""Keeps a state that is exactly at a threshold from being lost to rounding."""


def _at_least_a_picosecond(slot_us: float) -> float:
    if slot_us < 1e-6:
        raise ValueError("must be at least 1e-06 µs")
    return slot_us


Microseconds = Annotated[NonNegative, Field(le=1e12)]
SlotLength = Annotated[Positive, Field(le=1e12), AfterValidator(_at_least_a_picosecond)]
Hertz = Annotated[NonNegative, Field(le=1e12)]

MODEL = ("law", "outcome_sampler", "pair_sampler")
"""The methods that say what a path delivers."""
STREAM_MODEL = (*MODEL, "error_rates", "stream_sampler", "flow_sampler")

_SHORTCUTS = {
    "pair_sampler": ("outcome_sampler", "error_rates"),
    "stream_sampler": (*MODEL, "error_rates"),
    "flow_sampler": (*MODEL, "error_rates", "stream_sampler"),
    **dict.fromkeys(("expected_yield", "for_min_fidelity"), STREAM_MODEL),
    **dict.fromkeys(("check_streaming", "streaming_key"), STREAM_MODEL),
    **dict.fromkeys(("swapping", "check_link_pairs"), (*MODEL, "error_rates")),
    **dict.fromkeys(("error_rates", "failure_causes", "can_deliver"), ("law",)),
    **dict.fromkeys(("memories_taken", "known_paths"), ("law",)),
    "pair_lifetimes": ("swapping",),
    "fixed_pairs_held": ("law", "memories_taken"),
    **dict.fromkeys(("quick_chances", "rough_chance", "filters_paths", "chance_at_most"), MODEL),
    **dict.fromkeys(("samples_chances", "follows_costs", "is_symmetric"), MODEL),
    **dict.fromkeys(("why_hopeless", "remedy"), MODEL),
}
"""Each shortcut, with the methods that it stands for unless it says otherwise."""

_Z_99 = 2.576
_COST_UNIT = 1e-6


class Backend(Settings):
    """The base class of every physics. A subclass needs only `law`.

    Its fields become `physics.*` keys. No method may vary between calls, because answers are
    cached; one that samples should seed itself.

    Every other method is a hook whose default is true of any physics. Override one to add:

    - simulated outcomes: `outcome_sampler`, or `pair_sampler` to give error rates too;
    - better routes: `routing_costs`, `noise_by_link`, `can_deliver` and `filters_paths`;
    - flows on demand: `stream_sampler`. Without it they are refused;
    - stored and reserved pairs: `pair_chances` and `swapping`. Without them they are refused;
    - explanations: `warnings`, `failure_causes`, `why_hopeless` and `remedy`.

    A subclass that overrides `law` or a sampler loses the hooks that its parent derived from
    its own model, and gets these defaults back. So it is heeded everywhere, or refused where it
    cannot be. A subclass that changes only the defaults of fields keeps everything.

    Args:
        slot_us: The length of a slot, in µs.

    >>> class Coin(Backend):
    ...     def law(self, chain):
    ...         return PathLaw([self.slot_us], [0.5 ** len(chain.length_km)], [0.95])
    >>> Coin().law(Chain("ABC", [8, 6], [0.2, 0.2])).success_probability
    0.25
    """

    slot_us: SlotLength = 1000.0
    error_correction: Annotated[Positive, Field(ge=1)] = 1.16
    key_block_pairs: Annotated[int, Field(ge=4)] | None = None

    uses_link_fidelity: ClassVar[bool] = False
    """Whether it reads `Chain.fidelity`. If not, a network that states any gets a warning."""
    used_attributes: ClassVar[frozenset[str]] = frozenset()
    """The same for the names in `Chain.node_attributes` and `Chain.link_attributes`."""

    _lost_shortcuts: ClassVar[Mapping[str, list[str]]] = {}
    """The hooks that it does not inherit, each with the overridden methods that are the reason."""
    _namesakes: ClassVar[frozenset[str]] = frozenset()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        hide_hooks(cls, cls._hooks() & inspect.get_annotations(cls).keys())
        settle_shortcuts(cls, Backend, _SHORTCUTS)

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        super().__pydantic_init_subclass__(**options)
        hide_hooks(cls, cls._hooks() & cls.model_fields.keys())
        cls._namesakes = namesakes(cls, cls._hooks())

    @classmethod
    def _hooks(cls) -> set[str]:
        """The names that were free for a subclass's own use up to release 0.2.0."""
        public = {name for name in vars(Backend) if not name.startswith(("_", "model_"))}
        return public - {"law", "outcome_sampler", "warnings", "uses_link_fidelity"}

    # One pair in one slot.

    @abstractmethod
    def law(self, chain: Chain) -> PathLaw:
        """The law of the chain's outcomes. Beside a sampler, it may be an estimate."""

    def outcome_sampler(self, chain: Chain) -> Sampler | None:
        """What the loop draws the chain's outcomes from. None draws them from `law`."""
        return None

    def pair_sampler(self, chain: Chain) -> PairSampler | None:
        """As `outcome_sampler`, with the pair's `error_x` and `error_z` after the cause."""
        if (sampler := self.outcome_sampler(chain)) is None:
            return None
        error_rates = heeded(self).error_rates

        def draw(uniform: float) -> PairDraw:
            time_us, fidelity, cause = sampler(uniform)
            errors = (math.nan, math.nan) if cause else error_rates(chain, fidelity)
            return time_us, fidelity, cause, *errors

        return draw

    def error_rates(self, chain: Chain, fidelity: float) -> tuple[float, float]:
        """BB84's error rates in the X and Z bases for an outcome. By default, a Werner state's."""
        return 2 * (1 - fidelity) / 3, 2 * (1 - fidelity) / 3

    def failure_causes(self, chain: Chain, law: PathLaw) -> Failures:
        """Why a draw from `law`, which is the chain's, fails."""
        return [(UNKNOWN, 1.0)]

    def quick_chances(self, network: Network) -> Callable[[Sequence[int]], float] | None:
        """From a path's link numbers to its law's chance of success, if that can be had sooner."""
        return None

    def rough_chance(self, chain: Chain) -> float | None:
        """A rough chance of success, where the chain's `law` could take long. Else None."""
        return None

    def for_min_fidelity(self, min_fidelity: float) -> "Backend":
        """The same hardware, for requests that count only pairs of this fidelity."""
        return _AtLeast(slot_us=self.slot_us, unfiltered=self, min_fidelity=min_fidelity)

    def key_fraction(self, error_x: float, error_z: float) -> float:
        """The secret bits for each pair of a route with these mean error rates."""
        return key_fraction_for(error_x, error_z, self.error_correction, self.key_block_pairs)

    def idle_keys_on(self, network: Network, supply_name: str) -> dict[str, str]:
        """The keys that have no effect under the other options, each with the reason."""
        return dict(getattr(self, "_unused", {}))

    def ignores_fibre(self, network: Network) -> str | None:
        """Why no link's loss matters, if none does."""
        return None

    # Routing.

    def routing_costs(self, network: Network) -> Costs:
        """What routes minimize. By default, -ln of the fibre's transmission, and then hops."""
        loss = network.length_km * network.attenuation_db_km * math.log(10) / 10
        return Costs(np.minimum(loss, 1e4) / _COST_UNIT, 0.0, _COST_UNIT)

    def noise_by_link(self, network: Network) -> Floats:
        """By link, what it adds to a path's noise, in any unit."""
        return np.ones(len(network.links))

    def can_deliver(self, chain: Chain, law: Callable[[], PathLaw]) -> bool:
        """Whether a pair over this chain could be good enough. `law()` is the chain's law."""
        return law().success_probability > 0

    def filters_paths(self, network: Network) -> bool:
        """Whether routing asks `can_deliver` even for requests that state no `min_fidelity`."""
        return False

    @property
    def offers_spoilt_paths(self) -> bool:
        """Whether it knows of paths that can never pass, and yet `filters_paths` is false."""
        return False

    @property
    def fixed_pairs_held(self) -> int | None:
        """`PathLaw.pairs_held`, if it is the same for every chain."""
        return None

    def memories_taken(self, chain: Chain, law: Callable[[], PathLaw]) -> tuple[int, ...]:
        """By node of the chain. It is asked only if `fixed_pairs_held` is None."""
        held = law().pairs_held
        return (held, *(2 * held,) * (len(chain.length_km) - 1), held)

    # Streaming: a path goes on after a delivery.

    @property
    def streams_requests(self) -> bool:
        """Whether requests for several pairs stream, as flows always do."""
        return False

    @property
    def streaming_key(self) -> str | None:
        """The key that turns `streams_requests` on, if there is one."""
        return None

    def check_streaming(self) -> None:
        """Raise an `InputError` that says why, unless its paths can stream."""
        if not self._has("stream_sampler"):
            self._refuse_to_stream()

    def stream_sampler(self, chain: Chain) -> StreamSampler:
        """What the loop draws one slot of a streaming path from, pair by pair."""
        self._refuse_to_stream()

    def flow_sampler(self, chain: Chain) -> FlowSampler:
        """As `stream_sampler` with no limit, but it gives only totals."""
        sampler = heeded(self).stream_sampler(chain)

        def draw(uniform: float) -> Streamed:
            pairs, cause = sampler(uniform, 10**9)
            if not pairs:
                return Streamed(0, math.inf, 0.0, 0.0, 0.0, 0.0, cause or UNKNOWN)
            times_us, fidelities, errors_x, errors_z = zip(*pairs, strict=True)
            sums = sum(fidelities), sum(errors_x), sum(errors_z), sum(map(key_fraction, fidelities))
            return Streamed(len(pairs), min(times_us), *sums, NO_CAUSE)

        return draw

    def expected_yield(self, chain: Chain, precision: float = 0.05) -> Yield:
        """The mean of one slot of streaming, within about `precision` of its value."""
        sampler, slots = heeded(self).flow_sampler(chain), 0
        pairs = squares = errors_x = errors_z = 0.0
        for uniform in np.random.default_rng(0).random(round(25 / precision**2)).tolist():
            count, _, _, error_x, error_z, _, _ = sampler(uniform)
            slots, pairs, squares = slots + 1, pairs + count, squares + count**2
            errors_x, errors_z = errors_x + error_x, errors_z + error_z
            if slots >= 100 and squares - pairs**2 / slots < (precision / 2.5 * pairs) ** 2:
                break
        return yield_of(pairs / slots, errors_x / pairs, errors_z / pairs) if pairs else Yield()

    def _refuse_to_stream(self) -> NoReturn:
        raise InputError(
            f"{self._who('stream_sampler')} cannot stream: it says what becomes of a path's first "
            "pair in a slot, and not how many more follow. Flows need physics=repeater, paper, "
            "ensemble or one_shot, or a `stream_sampler` method in a class of your own"
        )

    def _has(self, hook: str) -> bool:
        """Whether it has more than this class's default for a method."""
        return getattr(getattr(heeded(self), hook), "__func__", None) is not getattr(Backend, hook)

    def _who(self, hook: str) -> str:
        """Its name, and why it does not have its parent's hook."""
        reasons = " and ".join(self._lost_shortcuts.get(hook, ()))
        return type(self).__name__ + (f", which overrides {reasons}," if reasons else "")

    # Stored and reserved pairs: links make pairs, and a path swaps those that exist.

    def check_link_pairs(self, supply_name: str) -> None:
        """Raise an `InputError` that says why, unless it works under `pairs=supply_name`."""
        if not (self._has("swapping") and self._has("pair_chances")):
            self._refuse_link_pairs(supply_name)

    def pair_chances(self, network: Network) -> Floats:
        """By link, the chance that one channel makes a pair within a slot."""
        self._refuse_link_pairs("stored")

    def heralds_per_slot(self, network: Network) -> Floats:
        """By link, the mean pairs that a channel would make in a slot if it did not stop at one."""
        return heeded(self).pair_chances(network)

    def pair_lifetimes(self, network: Network, most: int) -> Integers:
        """By link, the age in slots at which a pair is of no more use, up to `most`."""
        return np.full(len(network.links), most)

    def swap_chances(self, network: Network) -> Floats:
        """By node, the chance that a swap works."""
        return np.ones(len(network.nodes))

    def swapping(self, chain: Chain) -> Swapping:
        """What one existing pair on each of the chain's links is swapped into."""
        self._refuse_link_pairs("stored")

    def _refuse_link_pairs(self, supply_name: str) -> NoReturn:
        if "swapping" in self._lost_shortcuts:
            raise InputError(
                f"pairs={supply_name}: {self._who('swapping')} describes whole paths, but this "
                "supply makes pairs link by link and would ignore that. Use pairs=on_demand, or "
                "write the class's own `swapping` method"
            )
        raise InputError(
            f"pairs={supply_name} needs hardware with memory: add physics=repeater, a preset of it "
            "such as physics=trapped_ion, or physics=one_shot. A class of your own needs the "
            "methods `pair_chances` and `swapping`"
        )

    # The ceiling.

    def chance_at_most(self, chain: Chain, draws: int) -> float:
        """A bound on the chance of success: the law's, or the top of a 99% interval of draws."""
        if (sampler := heeded(self).pair_sampler(chain)) is None:
            return self.law(chain).success_probability
        uniforms = np.random.default_rng(0).random(draws).tolist()
        return top_of_interval(sum(not sampler(each)[2] for each in uniforms), draws)

    @property
    def samples_chances(self) -> bool:
        """Whether `chance_at_most` may come from draws."""
        return self._has("outcome_sampler") or self._has("pair_sampler")

    @property
    def follows_costs(self) -> bool:
        """Whether searches by `routing_costs` and `noise_by_link` find the best paths."""
        return False

    @property
    def is_symmetric(self) -> bool:
        """Whether every path does as well backwards."""
        return False

    def known_paths(self) -> Sequence[Sequence[str]] | None:
        """The nodes of the only paths that it can judge, on a network that never changes."""
        return None

    # Checks and explanations.

    def check_network(self, network: Network) -> None:
        """Raise an `InputError` that says why, if it cannot simulate this network."""

    def revises_causes(self, network: Network) -> bool:
        """Whether release 0.2.0 could name other causes for its failures on this network."""
        return False

    def warnings(self) -> list[str]:
        """What to tell the user about these settings before a run."""
        return []

    def warnings_on(self, network: Network, chains: Sequence[Chain], supply_name: str) -> list[str]:
        """The same about a network, given typical chains of it, under `pairs=supply_name`."""
        warnings, used = [], heeded(self).used_attributes
        if network.fidelity is not None and not self.uses_link_fidelity:
            instead = hasattr(self, "source_fidelity")
            warnings.append(
                "the links' own fidelity has no effect: this physics cannot use it"
                + (", and takes physics.source_fidelity for every link" if instead else "")
                + ". physics=repeater uses it"
            )
        for part, stated in (("node", network.node_attributes), ("link", network.link_attributes)):
            if unused := [name for name in stated if name not in used]:
                has, it = ("has", "it") if len(unused) == 1 else ("have", "them")
                warnings.append(
                    f"the {part}s' own {' and '.join(unused)} {has} no effect: this physics cannot "
                    f"use {it}. physics=repeater uses {it}"
                )
        return warnings + [
            f"{type(self).__name__}.{name} is not read by qnexp: it does not have the form of "
            f"the hook Backend.{name}, so it is taken to be the class's own"
            for name in sorted(self._namesakes)
        ]

    def why_hopeless(self, network: Network, chains: Sequence[Chain], cause: int) -> str | None:
        """Why hardly any of these typical chains succeeds, given their commonest cause."""
        return None

    def remedy(self, cause: int, chains: Sequence[Chain]) -> str | None:
        """The keys that would help against the cause for which these chains failed."""
        return None


def heeded(physics: Backend) -> Backend:
    """The physics to call hooks on.

    That is `physics` itself, unless its class has a field or method of its own under a hook's name.
    """
    if physics._namesakes and not isinstance(physics, WithoutNamesakes):
        return cast(Backend, WithoutNamesakes(physics))
    return physics


def cause_at(failures: Failures, beyond: float) -> int:
    """The cause of a draw that lies this far beyond the chance of success."""
    for cause, chance in failures:
        if (beyond := beyond - chance) < 0:
            return cause
    return failures[-1][0]


def yield_of(pairs: float, error_x: float, error_z: float) -> Yield:
    """The yield of that many pairs a slot with these mean error rates."""
    return Yield(pairs, pairs * key_fraction_of(error_x, error_z), error_x, error_z)


def top_of_interval(won: int, draws: int) -> float:
    """The top of Wilson's 99% interval for a chance of success."""
    spread = _Z_99 * math.sqrt(won * (1 - won / draws) + _Z_99**2 / 4)
    return min((won + _Z_99**2 / 2 + spread) / (draws + _Z_99**2), 1.0)


def own_or(attributes: Mapping[str, Floats], name: str, usual: float | Floats, size: int) -> Floats:
    """Each node's or link's own value of an attribute, or `usual` where it states none."""
    stated = attributes.get(name, np.full(size, np.nan))
    return np.where(np.isnan(stated), usual, stated)


class _AtLeast(Backend):
    """Any physics, with its outcomes below a fidelity turned into failures."""

    unfiltered: Backend
    min_fidelity: float

    @property
    def _hardware(self) -> Backend:
        return heeded(self.unfiltered)

    def _passes(self, fidelity: float) -> bool:
        if math.isnan(fidelity) and self.min_fidelity:
            raise InputError(
                f"a request has min_fidelity={self.min_fidelity:g}, but this physics gives no "
                "fidelity for its pairs; a table of samples needs a fidelity column"
            )
        return not fidelity < self.min_fidelity - FIDELITY_TOLERANCE

    def law(self, chain: Chain) -> PathLaw:
        law = self.unfiltered.law(chain)
        kept = list(self._good_outcomes(law))
        if len(kept) == len(law.cumulative):
            return law
        times_us, chances, fidelities = zip(*kept, strict=True) if kept else ((), (), ())
        return PathLaw(times_us, tuple(accumulate(chances)), fidelities, law.pairs_held)

    def _good_outcomes(self, law: PathLaw) -> Iterator[tuple[float, float, float]]:
        chances = (after - before for before, after in pairwise([0.0, *law.cumulative]))
        for time_us, chance, fidelity in zip(law.times_us, chances, law.fidelities, strict=False):
            if self._passes(fidelity):
                yield time_us, chance, fidelity

    def outcome_sampler(self, chain: Chain) -> Sampler | None:
        sampler = self.pair_sampler(chain)
        return sampler and (lambda uniform: sampler(uniform)[:3])

    def pair_sampler(self, chain: Chain) -> PairSampler | None:
        if (sampler := self._hardware.pair_sampler(chain)) is None:
            return None

        def draw(uniform: float) -> PairDraw:
            time_us, fidelity, cause, error_x, error_z = sampler(uniform)
            cause = cause or (NO_CAUSE if self._passes(fidelity) else LOW_FIDELITY)
            return time_us, fidelity, cause, error_x, error_z

        return draw

    def stream_sampler(self, chain: Chain) -> StreamSampler:
        sampler = self._hardware.stream_sampler(chain)

        def draw(uniform: float, most: int) -> tuple[list[Any], int]:
            pairs, cause = sampler(uniform, 10**9)
            good = [pair for pair in pairs if self._passes(pair[1])][:most]
            return good, NO_CAUSE if good else cause or LOW_FIDELITY

        return draw

    def expected_yield(self, chain: Chain, precision: float = 0.05) -> Yield:
        fidelities = set() if self.samples_chances else set(self.unfiltered.law(chain).fidelities)
        if len(fidelities) != 1:
            return super().expected_yield(chain, precision)
        passes = self._passes(fidelities.pop())
        return self._hardware.expected_yield(chain, precision) if passes else Yield()

    def swapping(self, chain: Chain) -> Swapping:
        swapping = self._hardware.swapping(chain)
        least = max(swapping.least_fidelity, self.min_fidelity - FIDELITY_TOLERANCE)
        return swapping._replace(least_fidelity=least)

    def failure_causes(self, chain: Chain, law: PathLaw) -> Failures:
        unchosen = self.unfiltered.law(chain)
        anyhow, good = unchosen.success_probability, law.success_probability
        if anyhow and not good:
            return [(LOW_FIDELITY, 1.0)]
        return [(LOW_FIDELITY, anyhow - good), *self._hardware.failure_causes(chain, unchosen)]

    def error_rates(self, chain: Chain, fidelity: float) -> tuple[float, float]:
        return self._hardware.error_rates(chain, fidelity)

    def routing_costs(self, network: Network) -> Costs:
        return self._hardware.routing_costs(network)

    def noise_by_link(self, network: Network) -> Floats:
        return self._hardware.noise_by_link(network)

    def memories_taken(self, chain: Chain, law: Callable[[], PathLaw]) -> tuple[int, ...]:
        return self._hardware.memories_taken(chain, law)

    def pair_chances(self, network: Network) -> Floats:
        return self._hardware.pair_chances(network)

    def swap_chances(self, network: Network) -> Floats:
        return self._hardware.swap_chances(network)

    def check_streaming(self) -> None:
        self._hardware.check_streaming()

    def remedy(self, cause: int, chains: Sequence[Chain]) -> str | None:
        return "min_fidelity" if cause == LOW_FIDELITY else self._hardware.remedy(cause, chains)

    @property
    def samples_chances(self) -> bool:
        return self._hardware.samples_chances

    @property
    def streams_requests(self) -> bool:
        return self._hardware.streams_requests

    @property
    def fixed_pairs_held(self) -> int | None:
        return self._hardware.fixed_pairs_held
