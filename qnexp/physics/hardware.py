"""The links and memories of repeaters: their keys, and their values for a chain or a network."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from qnexp.errors import InputError
from qnexp.limits import MAX_ATTEMPTS_PER_SLOT
from qnexp.network.hardware import kept_names
from qnexp.network.network import Floats, Network
from qnexp.physics.backend import Backend, Hertz, Microseconds
from qnexp.physics.chain import Chain, own_or
from qnexp.physics.links import Heralded, double_click, single_click
from qnexp.physics.states import Decay, werner_weight
from qnexp.settings import Number, PositiveCount, Probability

Milliseconds = Annotated[Number, Field(ge=1e-9)]

_LEAST_CHANCE, _MOST_CHANCE = 1e-300, 1 - 2**-53
_OF_DETECTORS = ("visibility", "dark_count")
_OF_AN_ATTEMPT = {
    "link_efficiency",
    "detection_efficiency",
    "bright_state",
    "modes",
    *_OF_DETECTORS,
}


class Links(NamedTuple):
    """By link, or as one number where all are alike."""

    period_ns: Floats
    log_failure: Floats
    """Of one attempt."""
    x: Any
    """This and the next two are the state of a fresh pair."""
    y: Any
    z: Any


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
    used_attributes: ClassVar[frozenset[str]] = frozenset(kept_names("node") + kept_names("link"))
    same_quantity: ClassVar[tuple[tuple[str, ...], ...]] = (
        ("t2_ms", "memory_dephasing_rate_hz"),
        ("detection_efficiency", "link_efficiency"),
    )

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        if not self.light_us_per_km and not self.period_ns(0):
            raise ValueError(
                f"prepare_us={self.prepare_us:g}: with physics.light_us_per_km=0, an attempt would "
                "take no time; it must take at least 0.001 µs"
            )
        for key, other in self.same_quantity:
            value, default = getattr(self, other), type(self).model_fields[other].default
            is_given = bool(value) and other in self.model_fields_set
            if getattr(self, key) is not None and (is_given or value != default):
                raise ValueError(
                    f"{key}={getattr(self, key):g}: it is another way to set physics.{other}, "
                    f"which is {value:g} already; leave one of them out"
                )
        if self.t1_ms and self._dephasing_hz and self._dephasing_hz * self.t1_ms < 500 - 1e-9:
            key = "t2_ms" if self.t2_ms else "memory_dephasing_rate_hz"
            raise ValueError(
                f"{key}={getattr(self, key):g}: T2 cannot be above 2·T1, and "
                f"physics.t1_ms={self.t1_ms:g}"
            )
        if self._efficiency > 0.5 and (self.dark_count or self.bright_state):
            raise ValueError(_too_efficient(self._efficiency, "physics."))
        return self

    def idle_keys(self) -> dict[str, str]:
        if self.detection_efficiency is None:
            return {}
        return {"link_efficiency": "physics.detection_efficiency is another way to set it"}

    # Links. Everything goes through the first two methods, so a subclass may override them.

    def period_ns(self, length_km: float) -> float:
        """From one herald of a link to the next."""
        return float(round((self.prepare_us + self.light_us_per_km * length_km) * 1000))

    def log_failure(self, loss_db: Floats) -> Floats:
        """The logarithm of the chance that all modes of an attempt fail."""
        return _log_failure(self._heralded(loss_db, 0.5, {}).chance, self.modes)

    def links_of(self, fibres: Chain | Network) -> Links:
        """What each link's attempts take and give, with the hardware that it states."""
        stated, length_km = fibres.link_attributes, np.asarray(fibres.length_km, float)
        loss_db = length_km * fibres.attenuation_db_km
        # The station between a link's ends hears from the longer arm last, and answers.
        flight_km = 2 * own_or(stated, "longer_arm_km", length_km / 2) if stated else length_km
        period_ns = np.array([self.period_ns(km) for km in flight_km.tolist()])
        log_failure, (_, x, z) = self.log_failure(loss_db), Heralded(1.0, 1.0, 1.0)
        if stated or self._has_noisy_clicks:
            longer = np.where(length_km > 0, flight_km / np.maximum(2 * length_km, 1e-300), 0.5)
            chance, x, z = self._heralded(loss_db, longer, stated)
            # Without noisy clicks, the arms change only the time.
            names = _OF_AN_ATTEMPT | {"longer_arm_km"} if self._has_noisy_clicks else _OF_AN_ATTEMPT
            own = [~np.isnan(stated[name]) for name in names.intersection(stated)]
            modes = own_or(stated, "modes", self.modes)
            log_failure = np.where(np.any(own, axis=0), _log_failure(chance, modes), log_failure)
        y = x
        if stated:
            slower_us = own_or(stated, "prepare_us", self.prepare_us) - self.prepare_us
            period_ns = period_ns + np.round(slower_us * 1000)
            whole = own_or(stated, "success_probability", np.nan)
            log_failure = np.where(np.isnan(whole), log_failure, _log_failure(whole, 1))
            own_x, own_z = (1 - 2 * own_or(stated, name, np.nan) for name in ("error_x", "error_z"))
            states_errors = ~(np.isnan(own_x) & np.isnan(own_z))
            own_x, own_z = np.nan_to_num(own_x, nan=1), np.nan_to_num(own_z, nan=1)
            x, y, z = (
                np.where(states_errors, theirs, usual)
                for theirs, usual in ((own_x, x), (own_x * own_z, y), (own_z, z))
            )
        sources = {} if fibres.fidelity is None else {"fidelity": fibres.fidelity}
        weight = werner_weight(own_or(sources, "fidelity", self.source_fidelity))
        log_failure = np.minimum(log_failure, -_LEAST_CHANCE)
        self._check_attempts(length_km, period_ns, stated)
        return Links(period_ns, log_failure, x * weight, y * weight, z * weight)

    @property
    def _efficiency(self) -> float:
        eta = self.detection_efficiency
        return self.link_efficiency if eta is None else eta**2 / 2

    @property
    def _has_noisy_clicks(self) -> bool:
        return bool(self.dark_count or self.visibility < 1 or self.bright_state)

    def _heralded(self, loss_db: Floats, longer: Any, stated: Mapping[str, Any]) -> Heralded:
        """`longer` is the share of each link that its longer arm takes."""
        if not (stated or self._has_noisy_clicks):
            return Heralded(self._efficiency * 10 ** (loss_db / -10), 1.0, 1.0)
        usual = own_or(stated, "link_efficiency", self._efficiency)
        eta = own_or(stated, "detection_efficiency", np.sqrt(2 * usual))
        a, b = (eta * 10 ** (loss_db * share / -10) for share in (longer, 1 - longer))
        visibility, dark = (own_or(stated, key, getattr(self, key)) for key in _OF_DETECTORS)
        bright = own_or(stated, "bright_state", self.bright_state or np.nan)
        is_double = np.isnan(bright)
        if np.any(too_high := (eta > 1) & ((dark > 0) | ~is_double)):
            raise InputError(_too_efficient(np.max(eta * too_high) ** 2 / 2, "the links' "))
        double = double_click(a, b, visibility, dark)
        if np.all(is_double):
            return double
        single = single_click(a, b, visibility, dark, bright)
        return Heralded(*np.where(is_double, double, single))

    def _check_attempts(
        self, length_km: Floats, period_ns: Floats, stated: Mapping[str, Any]
    ) -> None:
        """Refuse a link whose attempts are too many to simulate."""
        link = int(period_ns.argmin())
        if (least_ns := period_ns[link]) * MAX_ATTEMPTS_PER_SLOT >= self.slot_us * 1000:
            return
        us = np.broadcast_to(own_or(stated, "prepare_us", self.prepare_us), len(period_ns))[link]
        prepare = f"{'physics.' if us == self.prepare_us else 'its own '}prepare_us={us:g}"
        if not least_ns:
            raise InputError(
                f"a link of {length_km[link]:g} km with {prepare}: an attempt would take no time; "
                "it must take at least 0.001 µs"
            )
        raise InputError(
            f"physics.slot_us={self.slot_us:g} with {prepare}: a link of {length_km[link]:g} km "
            f"would make {self.slot_us * 1000 / least_ns:.3g} attempts a slot, and the limit is "
            f"{MAX_ATTEMPTS_PER_SLOT:,}; shorten the slot, or use physics.modes"
        )

    # Memories.

    @property
    def _dephasing_hz(self) -> float:
        return 1000 / self.t2_ms if self.t2_ms else self.memory_dephasing_rate_hz

    def decay_hz(self, stated: Mapping[str, Any]) -> Decay:
        """Of a qubit, given the nodes' attributes. Each rate is by node, or one number for all."""
        depolarizing: Any = self.depolarizing_rate_hz
        if depolarizing is None:
            depolarizing = 0.0 if self.t1_ms or self.t2_ms else 1.0
            for name in {"t1_ms", "memory_dephasing_rate_hz"}.intersection(stated):
                depolarizing = depolarizing * np.isnan(stated[name])
        depolarizing = own_or(stated, "depolarizing_rate_hz", depolarizing)
        dephasing = own_or(stated, "memory_dephasing_rate_hz", self._dephasing_hz)
        relaxing = 1000 / own_or(stated, "t1_ms", self.t1_ms or math.inf)
        return Decay(depolarizing + np.maximum(dephasing, relaxing / 2), depolarizing + relaxing)

    def check_network(self, network: Network) -> None:
        self.links_of(network)
        stated = network.node_attributes
        dephasing_hz = own_or(stated, "memory_dephasing_rate_hz", self._dephasing_hz)
        t1_ms = own_or(stated, "t1_ms", self.t1_ms or math.inf)
        is_impossible = (dephasing_hz > 0) & (dephasing_hz < (500 - 1e-9) / t1_ms)
        for node in np.flatnonzero(is_impossible):
            has_t1 = "t1_ms" in stated and not math.isnan(stated["t1_ms"][node])
            ours, theirs = ("t2_ms", "T1") if has_t1 else ("t1_ms", "T2")
            raise InputError(
                f"physics.{ours} does not fit the {theirs} that node {network.nodes[node]} states: "
                "T2 cannot be above 2·T1"
            )


def _too_efficient(efficiency: float, owner: str) -> str:
    return (
        f"link_efficiency={efficiency:g}: with {owner}dark_count or bright_state it can be at most "
        "0.5, since it is η²/2 for a photon's chance η of being detected"
    )


def _log_failure(chance: Any, modes: Any) -> Floats:
    logs: Floats = modes * np.log1p(-np.minimum(chance, _MOST_CHANCE))
    return logs
