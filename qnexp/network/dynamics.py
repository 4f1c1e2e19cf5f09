"""How the network changes from slot to slot: the contract, and drift."""

import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import repeat
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from qnexp.errors import InputError
from qnexp.formats.text import blaming
from qnexp.messages import quoted, some
from qnexp.network.network import Floats, Network, check_values
from qnexp.settings import NonNegative, Positive, Settings

_VALUES = ("length_km", "attenuation_db_km", "fidelity", "channels", "memories")
"""The arrays that may differ from slot to slot."""


class Dynamics(Settings):
    """How the network changes from slot to slot. Subclass it and write `states`.

    A subclass declares its settings as annotated fields, which are checked and become part of a
    run's identity. The object is immutable, so whatever changes from slot to slot lives inside
    `states`, which may be called several times for one run.

    >>> from dataclasses import replace
    >>> class Daylight(Dynamics):
    ...     half_day_slots: int = 50
    ...
    ...     def states(self, network, rng):
    ...         by_day = replace(network, attenuation_db_km=2 * network.attenuation_db_km)
    ...         while True:
    ...             yield from [network] * self.half_day_slots + [by_day] * self.half_day_slots
    """

    @abstractmethod
    def states(self, network: Network, rng: np.random.Generator) -> Iterator[Network]:
        """Yield the network of each slot, without end.

        Make each state with `dataclasses.replace`. Lengths, attenuations, fidelities and hardware
        may change. Channels and memories may fall below those of `network`, and a link with no
        channels is down. The nodes, the links and `duplex` must stay. While nothing changes, yield
        the same object again, because paths are searched anew for every other object.

        Args:
            network: The intact network.
            rng: The only source of randomness, so that a seed gives the same states again.
        """

    def warnings(self, network: Network, slots: int) -> Iterable[str]:
        """What to tell the user before a run of that many slots."""
        return ()


class Static(Dynamics):
    """The network never changes."""

    def states(self, network: Network, rng: np.random.Generator) -> Iterator[Network]:
        return repeat(network)


class Drift(Dynamics):
    """Each link's attenuation wanders around its own value, which stays its long-run mean.

    The logarithm follows a stationary Ornstein–Uhlenbeck process, so it never turns negative.

    Args:
        spread: The standard deviation of the logarithm: 0.2 is about ±20%.
        correlation_slots: How many slots a deviation lasts.

    >>> Drift(spread=0.1).correlation_slots
    100.0
    """

    spread: Annotated[NonNegative, Field(le=3)] = 0.2
    correlation_slots: Positive = 100.0

    def states(self, network: Network, rng: np.random.Generator) -> Iterator[Network]:
        kept = math.exp(-1 / self.correlation_slots)
        offset = rng.standard_normal(len(network.links))
        while True:
            factor = np.exp(self.spread * offset - self.spread**2 / 2)
            yield with_fibre(network, network.length_km, network.attenuation_db_km * factor)
            offset = kept * offset + math.sqrt(1 - kept**2) * rng.standard_normal(len(offset))


def with_fibre(
    network: Network, length_km: Floats, attenuation_db_km: Floats, **others: Any
) -> Network:
    """The network with other fibre. A link's own success probability follows its transmission."""
    stated = network.link_attributes
    if (chance := stated.get("success_probability")) is not None:
        gain = 10 ** np.minimum((network.loss_db - length_km * attenuation_db_km) / 10, 300)
        stated = {**stated, "success_probability": np.minimum(chance * gain, 1)}
    if (arm_km := stated.get("longer_arm_km")) is not None:
        old_km = np.where(network.length_km > 0, network.length_km, np.nan)
        stated = {**stated, "longer_arm_km": arm_km * (length_km / old_km)}
    others["link_attributes"] = stated
    return replace(network, length_km=length_km, attenuation_db_km=attenuation_db_km, **others)


def checked_states(
    dynamics: Dynamics, network: Network, rng: np.random.Generator
) -> Iterator[Network]:
    """The states of the network. One that breaks the contract ends the run."""
    states, name = dynamics.states(network, rng), f"{type(dynamics).__name__}.states"
    if not isinstance(states, Iterable):
        raise InputError(f"{name} returned {quoted(states)}; it must yield each slot's network")
    if type(dynamics).states in (Static.states, Drift.states):  # Valid, and slow to check.
        return iter(states)
    return _checked(name, states, network)


def _checked(name: str, states: Iterable[Any], network: Network) -> Iterator[Network]:
    last, slot = network, -1
    for slot, state in enumerate(states):
        if state is not last:
            with blaming(f"{name}, slot {slot}"):
                _check_state(state, network)
            last = state
        yield state
    raise InputError(f"{name} ended after {some(slot + 1, 'slot')}; it must yield without end")


def _check_state(state: Any, network: Network) -> None:
    if not isinstance(state, Network):
        raise InputError(f"yielded {quoted(state)}; it must yield a Network")
    for name in ("nodes", "links", "duplex", *_VALUES):
        if (new := getattr(state, name)) is (old := getattr(network, name)):
            continue
        if name in _VALUES:
            check_values(state, name)
        elif not np.array_equal(new, old):
            raise InputError(f"{name} must not change; give a link that is down 0 channels")
        if name in ("channels", "memories") and (new > old).any():
            raise InputError(
                f"{name} rose to {new[new > old][0]}, from the intact network's "
                f"{old[new > old][0]}; set topology.{name} to the most that there ever are"
            )
