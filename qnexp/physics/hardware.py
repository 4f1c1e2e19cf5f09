"""The links and memories of repeaters: their keys, and their values for a chain or a network."""

import math
from collections.abc import Iterable
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from qnexp.errors import InputError
from qnexp.limits import MAX_ATTEMPTS_PER_SLOT
from qnexp.network.hardware import kept_names
from qnexp.network.network import Floats, Network
from qnexp.physics.backend import Backend, Hertz, Microseconds
from qnexp.physics.chain import Attributes, Chain, own_or
from qnexp.physics.links import Heralded, double_click, single_click
from qnexp.physics.plan import Link
from qnexp.physics.states import Decay, werner_weight
from qnexp.settings import Number, PositiveCount, Probability

Milliseconds = Annotated[Number, Field(ge=1e-9)]

_OF_AN_ATTEMPT = {"link_efficiency", "detection_efficiency", "modes"}
_OF_AN_ATTEMPT |= {"bright_state", "visibility", "dark_count"}
_ERRORS = ("error_x", "error_z")
_NO_TIME = "an attempt would take no time; it must take at least 0.001 µs"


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
            prepare = f"prepare_us={self.prepare_us:g}"
            raise ValueError(f"{prepare}: with physics.light_us_per_km=0, {_NO_TIME}")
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
    def _efficiency(self) -> float:
        eta = self.detection_efficiency
        return self.link_efficiency if eta is None else eta**2 / 2

    @property
    def _has_noisy_clicks(self) -> bool:
        return bool(self.dark_count or self.visibility < 1 or self.bright_state)

    def _heralded(self, loss_db: Floats, longer: Any, stated: Attributes) -> Heralded:
        """`longer` is the share of each link that its longer arm takes."""
        if not (stated or self._has_noisy_clicks):
            return self._efficiency * 10 ** (loss_db / -10), 1.0, 1.0
        usual = own_or(stated, "link_efficiency", self._efficiency)
        eta = own_or(stated, "detection_efficiency", np.sqrt(2 * usual))
        a, b = (eta * 10 ** (loss_db * share / -10) for share in (longer, 1 - longer))
        visibility, dark = self.own(stated, "visibility"), self.own(stated, "dark_count")
        bright = own_or(stated, "bright_state", self.bright_state or np.nan)
        if np.any(too_high := (eta > 1) & ((dark > 0) | ~np.isnan(bright))):
            raise InputError(_too_efficient(np.max(eta * too_high) ** 2 / 2, "the links' "))
        double = double_click(a, b, visibility, dark)
        if np.all(is_double := np.isnan(bright)):
            return double
        return tuple(np.where(is_double, double, single_click(a, b, visibility, dark, bright)))

    def _check_attempts(self, fibres: Chain | Network, period_ns: Floats) -> None:
        """Refuse a link whose attempts are too many to simulate."""
        link = int(period_ns.argmin())
        if (least_ns := period_ns[link]) * MAX_ATTEMPTS_PER_SLOT >= self.slot_us * 1000:
            return
        us = np.broadcast_to(self.own(fibres.link_attributes, "prepare_us"), len(period_ns))[link]
        prepare = f"{'physics.' if us == self.prepare_us else 'its own '}prepare_us={us:g}"
        which = f"a link of {fibres.length_km[link]:g} km"
        if not least_ns:
            raise InputError(f"{which} with {prepare}: {_NO_TIME}")
        raise InputError(
            f"physics.slot_us={self.slot_us:g} with {prepare}: {which} would make "
            f"{self.slot_us * 1000 / least_ns:.3g} attempts a slot, and the limit is "
            f"{MAX_ATTEMPTS_PER_SLOT:,}; shorten the slot, or use physics.modes"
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


def _states_any(stated: Attributes, names: Iterable[str]) -> Any:
    """By node or link, whether it has its own value of one of these."""
    return sum(~np.isnan(stated[name]) for name in names if name in stated) > 0


def _too_efficient(efficiency: float, owner: str) -> str:
    return (
        f"link_efficiency={efficiency:g}: with {owner}dark_count or bright_state it can be at most "
        "0.5, since it is η²/2 for a photon's chance η of being detected"
    )


def _log_failure(chance: Any, modes: Any) -> Any:
    return modes * np.log1p(-np.minimum(chance, 1 - 2**-53))
