"""What the router and the slot loop ask of any physics."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import Field

from qnexp.causes import LOW_FIDELITY, NO_CAUSE, UNKNOWN
from qnexp.errors import InputError
from qnexp.network.network import Floats, Network
from qnexp.settings import NonNegative, Positive, Settings

FIDELITY_TOLERANCE = 1e-12
"""Keeps a state that is exactly at a threshold from being lost to rounding."""


class _Links(NamedTuple):
    nodes: Sequence[str]
    length_km: Sequence[float]
    attenuation_db_km: Sequence[float]


class Chain(_Links):
    """A path as physics sees it, from the source: m + 1 node names and m links.

    It unpacks to `nodes`, `length_km` and `attenuation_db_km`.
    """

    fidelity: Sequence[float] | None = None
    """Of each link's fresh pairs, NaN where it states none. None if no link does."""

    def __new__(
        cls,
        nodes: Sequence[str],
        length_km: Sequence[float],
        attenuation_db_km: Sequence[float],
        *,
        fidelity: Sequence[float] | None = None,
    ) -> Self:
        chain = tuple.__new__(cls, (nodes, length_km, attenuation_db_km))
        if fidelity is not None:
            chain.fidelity = fidelity
        return chain

    def _replace(self, **changes: Any) -> Self:
        values: dict[str, Any] = self._asdict() | {"fidelity": self.fidelity} | changes
        return type(self)(**values)


class PathLaw(NamedTuple):
    """The ways in which a path can succeed within one slot.

    Outcome i is confirmed `times_us[i]` after the slot starts and delivers a mean state of
    fidelity `fidelities[i]`. `cumulative[i]` is the chance of one of the outcomes 0 to i;
    what the last entry leaves is the chance of failure. No outcomes means certain failure.
    """

    times_us: Sequence[float] = ()
    cumulative: Sequence[float] = ()
    fidelities: Sequence[float] = ()
    pairs_held: int = 1
    """How many pairs the path holds at once, which multiplies its need for memory."""

    @property
    def success_probability(self) -> float:
        return self.cumulative[-1] if self.cumulative else 0.0


Microseconds = Annotated[NonNegative, Field(le=1e12)]
SlotLength = Annotated[Positive, Field(le=1e12)]
Hertz = Annotated[NonNegative, Field(le=1e12)]

Draw = tuple[float, float, int]
"""One slot of one path: when its pair is confirmed (µs), its fidelity, and 0; or else a cause."""
Sampler = Callable[[float], Draw]
"""From a uniform number in [0, 1), which is all the chance that a draw may use."""
Failures = Sequence[tuple[int, float]]
"""Causes, each with its chance. The last one takes all that remains."""


class Costs(NamedTuple):
    """Routing costs in multiples of `unit`. They are rounded, so that ties are exact."""

    links: Floats
    repeater: float
    unit: float


class Backend(Settings):
    slot_us: SlotLength

    uses_link_fidelity: ClassVar[bool] = False
    """Whether it reads `Chain.fidelity`. If not, a network that states any gets a warning."""

    @abstractmethod
    def law(self, chain: Chain) -> PathLaw:
        """The exact or estimated law of the chain's outcomes. It must not vary between calls."""

    def outcome_sampler(self, chain: Chain) -> Sampler | None:
        """What the loop draws the chain's outcomes from. None draws them from `law`."""
        return None

    def warnings(self) -> list[str]:
        """What to tell the user about these settings before a run."""
        return []

    @abstractmethod
    def routing_costs(self, network: Network) -> Costs: ...

    def noise_by_link(self, network: Network) -> Floats:
        """By link, what it adds to a path's noise, in any unit."""
        return np.ones(len(network.links))

    def check_network(self, network: Network) -> None:
        """Refuse a network that it cannot simulate."""

    def failure_causes(self, chain: Chain, law: PathLaw) -> Failures:
        """`law` is the chain's, which the caller has at hand."""
        return [(UNKNOWN, 1.0)]

    @property
    def fixed_pairs_held(self) -> int | None:
        """`PathLaw.pairs_held`, if it is the same for every chain."""
        return None

    def for_min_fidelity(self, min_fidelity: float) -> "Backend":
        """The same hardware, for requests that count only pairs of this fidelity."""
        return _AtLeast(slot_us=self.slot_us, hardware=self, min_fidelity=min_fidelity)

    def can_deliver(self, chain: Chain, law: Callable[[], PathLaw]) -> bool:
        """Whether a pair over this chain could be good enough."""
        return law().success_probability > 0


def cause_at(failures: Failures, beyond: float) -> int:
    """The cause of a draw that lies this far beyond the chance of success."""
    for cause, chance in failures:
        if (beyond := beyond - chance) < 0:
            return cause
    return failures[-1][0]


class _AtLeast(Backend):
    """Outcomes below the fidelity become failures."""

    hardware: Backend
    min_fidelity: float

    def law(self, chain: Chain) -> PathLaw:
        law = self.hardware.law(chain)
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

    def _passes(self, fidelity: float) -> bool:
        if math.isnan(fidelity) and self.min_fidelity:
            raise InputError(
                f"a request has min_fidelity={self.min_fidelity:g}, but this physics gives no "
                "fidelity for its pairs; a table of samples needs a fidelity column"
            )
        return not fidelity < self.min_fidelity - FIDELITY_TOLERANCE

    def outcome_sampler(self, chain: Chain) -> Sampler | None:
        if (inner := self.hardware.outcome_sampler(chain)) is None:
            return None

        def draw(uniform: float) -> Draw:
            time_us, fidelity, cause = inner(uniform)
            return (
                time_us,
                fidelity,
                cause or (NO_CAUSE if self._passes(fidelity) else LOW_FIDELITY),
            )

        return draw

    def failure_causes(self, chain: Chain, law: PathLaw) -> Failures:
        unchosen = self.hardware.law(chain)
        anyhow, good = unchosen.success_probability, law.success_probability
        if anyhow and not good:
            return [(LOW_FIDELITY, 1.0)]
        return [(LOW_FIDELITY, anyhow - good), *self.hardware.failure_causes(chain, unchosen)]

    def routing_costs(self, network: Network) -> Costs:
        return self.hardware.routing_costs(network)

    @property
    def fixed_pairs_held(self) -> int | None:
        return self.hardware.fixed_pairs_held
