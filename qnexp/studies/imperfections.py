"""Which keys describe hardware, and how far each of them is from perfect."""

from statistics import fmean

from qnexp.figures.spelling import is_number, typed
from qnexp.physics.repeater import RepeaterPhysics
from qnexp.studies.study import Case
from qnexp.sweeps.preparing import Setup

_NO_HARDWARE = {
    *("slot_us", "cutoff_us", "fidelity_threshold", "purification_rounds", "bright_state"),
    *("key_block_pairs", "light_us_per_km", "samples", "seed", "cost"),
}
"""Keys that state a protocol, a requirement, a law of nature, a price or a way to compute."""
_OF_THE_NETWORK = (
    *("topology.channels", "topology.memories", "topology.mean_link_success", "pairs.buffer"),
    *("topology.attenuation_db_km", "topology.attenuations_db_km", "topology.patch_loss_db"),
)
_PERFECT_AT_ONE = ("fidelity", "success", "efficiency", "visibility", "success_probability")
_MORE_IS_BETTER = ("t1_ms", "t2_ms", "modes", "attempts", "channels", "memories", "buffer")
_SLIGHT = {"dark_count": 1e-5, "_us": 100.0, "_hz": 1.0, "_db": 0.1, "": 0.01}
"""The imperfection that a perfect part is given, by the end of its key."""


def hardware_keys(setup: Setup) -> list[str]:
    """Those that have a number, or a list of numbers."""
    keys = dict.fromkeys([*setup.config, *setup.settings])
    return [key for key in keys if _is_hardware(key) and numbers_of(setup, key)]


def _is_hardware(key: str) -> bool:
    is_stated = key.startswith(("physics.", "topology.hardware."))
    return key.rpartition(".")[2] not in _NO_HARDWARE if is_stated else key in _OF_THE_NETWORK


def numbers_of(setup: Setup, key: str) -> tuple[float, ...]:
    """The key's value in effect. It is empty for anything but a number or a list of numbers."""
    value, physics = setup.value(key), setup.scenario.physics
    if key == "physics.depolarizing_rate_hz" and isinstance(physics, RepeaterPhysics):
        is_usual = value is None and not (physics.t1_ms or physics.t2_ms)
        value = physics.decay_hz({}).z if is_usual else value
    elif key == "physics.swap_success" and setup.value("physics.swaps_can_fail") is False:
        value = 1.0  # The paper's 0.8 is only a cost, until a value is typed.
    each = value if isinstance(value, list | tuple) else [value]
    return tuple(each) if all(map(is_number, each)) else ()


def is_perfect(key: str, value: float) -> bool:
    if key.endswith((*_PERFECT_AT_ONE, "error_correction")):
        return value == 1
    return value == 0 and not key.endswith(_MORE_IS_BETTER)


def scaled(key: str, value: float, factor: float) -> float:
    """The value with `factor` times the imperfection. A perfect part can only get a slight one.

    A chance changes by no more than the factor, since 1 − 0.4 cannot be doubled.

    >>> [scaled("source_fidelity", 0.99, factor) for factor in (0.5, 2)]
    [0.995, 0.98]
    >>> scaled("link_efficiency", 0.4, 2), scaled("t2_ms", 10, 2), scaled("swap_error", 0, 2)
    (0.2, 5.0, 0.01)
    """
    if key.endswith(_MORE_IS_BETTER):
        found = value / factor
    elif is_perfect(key, value):
        slight = next(each for end, each in _SLIGHT.items() if key.endswith(end))
        sign = -1 if key.endswith(_PERFECT_AT_ONE) else 1
        found = value + sign * slight if factor > 1 else value
    elif key.endswith(_PERFECT_AT_ONE):
        found = min(1 - (1 - value) * factor, value / factor, key=lambda each: abs(each - value))
    elif key.endswith("error_correction"):
        found = 1 + (value - 1) * factor
    else:
        found = value * factor
    return float(f"{found:.12g}")


def with_imperfection(case: Case, key: str, factor: float) -> tuple[float, Case] | None:
    """The key's mean with `factor` times the imperfection, and the case that has it.

    It is None if that is refused or changes nothing. A whole number moves by at least 1, and never
    down to 0.
    """
    setup, value = case.setup, numbers_of(case.setup, key)
    exact = tuple(scaled(key, each, factor) for each in value)
    options = [] if key in setup.counts else [exact]
    if exact != value and all(type(each) is int for each in value):
        whole = (
            max(round(new), old + 1) if new > old else min(round(new), old - 1) or old
            for new, old in zip(exact, value, strict=True)
        )
        options.append(tuple(whole))
    is_list = isinstance(setup.value(key), list | tuple)
    for numbers in options:
        changed = case.having(key, numbers if is_list else numbers[0])
        if numbers != value and changed.is_valid:
            return None if changed.setup.settings == setup.settings else (fmean(numbers), changed)
    return None


def idealized(case: Case, apart_from: str) -> list[str]:
    """The settings that make a part perfect, where an imperfect one would change these runs."""
    network, found = case.setup.scenario.network, []
    stated = {**network.node_attributes, **network.link_attributes}
    for key in hardware_keys(case.setup):
        value, *others = numbers_of(case.setup, key)
        applies = key != apart_from and not others and key.partition(".")[2] not in stated
        if applies and is_perfect(key, value) and with_imperfection(case, key, 2):
            found.append(f"{key}={typed(value)}")
    if case.setup.value("physics.delays") is False:
        found.append("physics.delays=false")
    return found if network.limits_memory else [*found, "topology.memories=null"]
