"""The links and memories of repeaters: their keys, and their values for a chain or a network.

Each node of a link sends a photon to a station between them. Its two detectors do not count
photons, the optical phase is stable, and the state is twirled to its Bell-diagonal form.
"""

import math
from collections.abc import Iterable
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from qnexp.errors import InputError
from qnexp.limits import MAX_ATTEMPTS_PER_SLOT
from qnexp.network.hardware import KEPT
from qnexp.network.network import Floats, Network
from qnexp.physics.backend import Backend, Hertz, Microseconds
from qnexp.physics.chain import Attributes, Chain, own_or
from qnexp.physics.outlook import Link
from qnexp.physics.states import Decay, werner_weight
from qnexp.settings import Number, PositiveCount, Probability

Milliseconds = Annotated[Number, Field(ge=1e-9)]
Heralded = tuple[Any, ...]
"""An attempt's chance, and the x and z of its pair's state, in which y equals x."""

_OF_AN_ATTEMPT = {"link_efficiency", "detection_efficiency", "modes"}
_OF_AN_ATTEMPT |= {"bright_state", "visibility", "dark_count"}
_ERRORS = ("error_x", "error_z")


class Hardware(Backend):
    """The part of `RepeaterPhysics` that all supplies share. That class describes the keys."""

    link_efficiency: Probability = 0.4
    detection_efficiency: Probability | None = None
    dark_count: Annotated[Probability, Field(lt=1)] = 0.0
    visibility: Probability = 1.0
    bright_state: Annotated[Number, Field(gt=0, lt=1)] | None = None
    modes: Annotated[PositiveCount, Field(le=10**12)] = 1
    prepare_us: Microseconds = 1.0
    light_us_per_km: Microseconds = 5.0
    source_fidelity: Probability = 0.99
    depolarizing_rate_hz: Hertz | None = None
    memory_dephasing_rate_hz: Hertz = 0.0
    t2_ms: Milliseconds | None = None
    t1_ms: Milliseconds | None = None
    swap_success: Probability = 1.0
    swap_error: Probability = 0.0
    swap_us: Microseconds = 0.0

    uses_link_fidelity: ClassVar[bool] = True
    used_attributes: ClassVar[frozenset[str]] = KEPT
    same_quantity: ClassVar[tuple[tuple[str, ...], ...]] = (
        ("t2_ms", "memory_dephasing_rate_hz"),
        ("detection_efficiency", "link_efficiency"),
    )

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        for key, other in self.same_quantity:
            value, default = getattr(self, other), type(self).model_fields[other].default
            is_given = bool(value) and other in self.model_fields_set
            if getattr(self, key) is not None and (is_given or value != default):
                raise ValueError(
                    f"{key}={getattr(self, key):g}: it is another way to set physics.{other}, "
                    f"which is {value:g} already; leave one of them out"
                )
        if self._exceeds_twice_t1({}):
            key = "t2_ms" if self.t2_ms else "memory_dephasing_rate_hz"
            raise ValueError(
                f"{key}={getattr(self, key):g}: T2 cannot be above 2·T1, and "
                f"physics.t1_ms={self.t1_ms:g}"
            )
        self._heralded(np.zeros(1), 0.5, {})  # It refuses an efficiency that cannot be.
        return self

    # Links. Everything goes through the first two methods, so a subclass may override them.

    def period_ns(self, length_km: float) -> float:
        """From one herald of a link to the next."""
        return float(round((self.prepare_us + self.light_us_per_km * length_km) * 1000))

    def log_failure(self, loss_db: Floats) -> Any:
        """The logarithm of the chance that all modes of an attempt fail."""
        return _log_failure(self._heralded(loss_db, 0.5, {})[0], self.modes)

    def links_of(self, fibres: Chain | Network) -> Link:
        """What each link's attempts take and give, with the hardware that it states."""
        stated, length_km = fibres.link_attributes, np.asarray(fibres.length_km, float)
        loss_db = length_km * fibres.attenuation_db_km
        # The station between a link's ends hears from the longer arm last, and answers.
        arm_km = own_or(stated, "longer_arm_km", length_km / 2)
        period_ns = np.array([self.period_ns(2 * km) for km in arm_km.tolist()])
        log_failure, x, y, z = self.log_failure(loss_db), 1.0, 1.0, 1.0
        if stated or self._has_noisy_clicks:
            longer = np.where(length_km > 0, arm_km / np.maximum(length_km, 1e-300), 0.5)
            chance, x, z = self._heralded(loss_db, longer, stated)
            # Without noisy clicks, the arms change only the time.
            names = {*_OF_AN_ATTEMPT, "longer_arm_km"} if self._has_noisy_clicks else _OF_AN_ATTEMPT
            own = _log_failure(chance, self.own(stated, "modes"))
            log_failure = np.where(_states_any(stated, names), own, log_failure)
            whole = own_or(stated, "success_probability", np.nan)
            log_failure = np.where(np.isnan(whole), log_failure, _log_failure(whole, 1))
            period_ns += np.round((self.own(stated, "prepare_us") - self.prepare_us) * 1000)
            has_errors = _states_any(stated, _ERRORS)
            own_x, own_z = (1 - 2 * own_or(stated, name, 0.0) for name in _ERRORS)
            x, y, z = (
                np.where(has_errors, *each) for each in ((own_x, x), (own_x * own_z, x), (own_z, z))
            )
        weight = werner_weight(own_or({"own": fibres.fidelity}, "own", self.source_fidelity))
        log_failure = np.minimum(np.maximum(log_failure, -1e3), -1e-300)
        self._check_attempts(fibres, period_ns)
        return Link(period_ns, log_failure, x * weight, y * weight, z * weight)

    def own(self, stated: Attributes, key: str) -> Any:
        """By node or link its own value, or else that of the key. One number if none has one."""
        return own_or(stated, key, getattr(self, key))

    @property
    def _has_noisy_clicks(self) -> bool:
        return bool(self.dark_count or self.visibility < 1 or self.bright_state)

    def _heralded(self, loss_db: Floats, longer: Any, stated: Attributes) -> Heralded:
        """`longer` is the share of each link that its longer arm takes."""
        eta = self.detection_efficiency
        efficiency = self.link_efficiency if eta is None else eta**2 / 2
        if not (stated or self._has_noisy_clicks):
            return efficiency * 10 ** (loss_db / -10), 1.0, 1.0
        usual = own_or(stated, "link_efficiency", efficiency)
        eta = own_or(stated, "detection_efficiency", np.sqrt(2 * usual))
        a, b = (eta * 10 ** (loss_db * share / -10) for share in (longer, 1 - longer))
        visibility, dark = self.own(stated, "visibility"), self.own(stated, "dark_count")
        bright = own_or(stated, "bright_state", self.bright_state or np.nan)
        if np.any(too_high := (eta > 1) & ((dark > 0) | ~np.isnan(bright))):
            raise InputError(
                f"link_efficiency={np.max(eta * too_high) ** 2 / 2:g}: with dark_count or "
                "bright_state it can be at most 0.5, since it is η²/2 for a chance of detection η"
            )
        double = double_click(a, b, visibility, dark)
        if np.all(is_double := np.isnan(bright)):
            return double
        return tuple(np.where(is_double, double, single_click(a, b, visibility, dark, bright)))

    def _check_attempts(self, fibres: Chain | Network, period_ns: Floats) -> None:
        """Refuse a link whose attempts are too many to simulate."""
        if period_ns[link := int(period_ns.argmin())] * MAX_ATTEMPTS_PER_SLOT < self.slot_us * 1000:
            raise InputError(
                f"physics.slot_us={self.slot_us:g} with physics.prepare_us={self.prepare_us:g}: an "
                f"attempt on a link of {fibres.length_km[link]:g} km takes next to no time, and "
                f"the limit is {MAX_ATTEMPTS_PER_SLOT:,} attempts a slot; shorten the slot, or "
                "raise prepare_us and physics.modes"
            )

    # Memories.

    def _dephasing_and_relaxing_hz(self, stated: Attributes) -> tuple[Any, Any]:
        """1/T2 where T2 is stated, and 1/T1."""
        dephasing_hz = 1000 / self.t2_ms if self.t2_ms else self.memory_dephasing_rate_hz
        t1_ms = own_or(stated, "t1_ms", self.t1_ms or math.inf)
        return own_or(stated, "memory_dephasing_rate_hz", dephasing_hz), 1000 / t1_ms

    def _exceeds_twice_t1(self, stated: Attributes) -> Any:
        dephasing, relaxing = self._dephasing_and_relaxing_hz(stated)
        return (dephasing > 0) & (dephasing < relaxing * (0.5 - 1e-12))

    def decay_hz(self, stated: Attributes) -> Decay:
        """Of a qubit, given the nodes' attributes. Each rate is by node, or one number for all."""
        usual: Any = self.depolarizing_rate_hz
        if usual is None:
            has_time = _states_any(stated, ("t1_ms", "memory_dephasing_rate_hz"))
            usual = 0.0 if self.t1_ms or self.t2_ms else 1.0 - has_time
        depolarizing = own_or(stated, "depolarizing_rate_hz", usual)
        dephasing, relaxing = self._dephasing_and_relaxing_hz(stated)
        return Decay(depolarizing + np.maximum(dephasing, relaxing / 2), depolarizing + relaxing)

    def check_network(self, network: Network) -> None:
        self.links_of(network)
        stated = network.node_attributes
        for node in np.flatnonzero(self._exceeds_twice_t1(stated)):
            has_t1 = "t1_ms" in stated and not math.isnan(stated["t1_ms"][node])
            ours, theirs = ("t2_ms", "T1") if has_t1 else ("t1_ms", "T2")
            raise InputError(
                f"physics.{ours} does not fit the {theirs} that node {network.nodes[node]} states: "
                "T2 cannot be above 2·T1"
            )


def double_click(a: Any, b: Any, visibility: Any, dark: Any) -> Heralded:
    """Both nodes always send a photon, and a herald takes two clicks.

    Each argument is a number or an array. `a` and `b` are the chances that the two nodes' photons
    are detected, and `dark` is that of a false click in each detector.

    >>> double_click(0.5, 0.5, 0.9, 0)
    (0.125, 0.9, 1.0)
    """
    true = a * b / 2
    bunched = true * (1 + visibility) * dark  # Both photons reach one detector.
    missing = 2 * dark * (a + b - 2 * a * b) + 4 * dark**2 * (1 - a) * (1 - b)
    total = true + bunched + missing
    return _normalized((1 - dark) ** 2, total, x=true * visibility, z=true - bunched)


def single_click(a: Any, b: Any, visibility: Any, dark: Any, bright: Any) -> Heralded:
    """Each node sends a photon with the chance `bright`, and a herald takes one click."""

    def click(photon: Any) -> Any:
        return photon + 2 * dark * (1 - photon)

    one_bright = bright * (1 - bright) * (click(a) + click(b))
    coherence = bright * (1 - bright) * (visibility * a * b) ** 0.5
    both_bright = bright**2 * (click(a + b - a * b) - a * b * (1 - visibility) / 2)
    wrong = both_bright + 2 * dark * (1 - bright) ** 2
    return _normalized(1 - dark, one_bright + wrong, x=2 * coherence, z=one_bright - wrong)


def _normalized(quiet: Any, total: Any, x: Any, z: Any) -> Heralded:
    """`quiet` is the chance that no false click spoils the herald. `total` normalizes x and z."""
    never = total == 0  # Such a link's state is moot, and is taken to be perfect.
    return quiet * total, (x + never) / (total + never), (z + never) / (total + never)


def _states_any(stated: Attributes, names: Iterable[str]) -> Any:
    """By node or link, whether it has its own value of one of these."""
    return sum(~np.isnan(stated[name]) for name in names if name in stated) > 0


def _log_failure(chance: Any, modes: Any) -> Any:
    return modes * np.log1p(-np.minimum(chance, 1 - 2**-53))
