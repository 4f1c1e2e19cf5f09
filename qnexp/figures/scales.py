"""Axes for numbers that span decades."""

import math
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import (
    FixedLocator,
    FuncFormatter,
    LogLocator,
    MaxNLocator,
    NullFormatter,
    ScalarFormatter,
)

Which = Literal["x", "y"]
_ROUND_STEPS = [1, 2, 2.5, 5, 10]
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class _Roomy(LogLocator):
    """Decades, with 2 and 5 or more between them where the axis has room when it is drawn."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        axis: Any = self.axis
        room = max(2, axis.get_tick_space() * (0.8 if axis.axis_name == "x" else 1))
        if vmin > 0 and vmax < 4 * vmin:
            return MaxNLocator(int(min(room, 5)), steps=_ROUND_STEPS).tick_values(vmin, vmax)
        decades = math.log10(vmax / vmin) if vmin > 0 else math.inf
        subs = (1, 2, 5) if 3 * decades <= min(room, 8) else (1, 3) if decades < 2 else (1,)
        self.set_params(subs=subs)
        return super().tick_values(vmin, vmax)


def logarithmic(axes: Axes, which: Which, values: Iterable[float] = ()) -> None:
    """Call it after plotting. If `values` go down to 0, the stretch around 0 is linear."""
    numbers = np.array([value for value in values if math.isfinite(value)])
    axis, set_scale = (
        (axes.xaxis, axes.set_xscale) if which == "x" else (axes.yaxis, axes.set_yscale)
    )
    if (numbers <= 0).any():
        least = abs(numbers[numbers != 0]).min(initial=abs(numbers).max() or 1)
        set_scale("symlog", linthresh=10 ** math.floor(math.log10(least)), linscale=0.7)
        axes.autoscale(axis=which)
    else:
        set_scale("log")
        axis.set_major_locator(_Roomy())
    # The usual tick labels are formulas, which our style turns off.
    low, high = axis.get_view_interval()
    powers = (
        high > (2e5 if which == "x" else 2e6)
        or abs(numbers[numbers != 0]).min(initial=abs(low) or 1) < 5e-4
    )
    axis.set_major_formatter(FuncFormatter(_as_power if powers else _in_full))
    axis.set_minor_formatter(NullFormatter())


def swept_axis(axes: Axes, values: Iterable[float], log: bool | None) -> None:
    """By default it is logarithmic if that spreads the values over a decade more evenly."""
    numbers = np.array(sorted(set(values)))
    positive = np.log10(numbers[numbers > 0])
    if log is None:
        decade = len(positive) > 2 and numbers[0] >= 0 and np.ptp(positive) >= 1
        log = bool(decade and 1.5 * _widest_gap(positive) < _widest_gap(numbers[numbers > 0]))
        log = log or bool(decade and np.ptp(positive) >= 2.5)
    if not log:
        whole = all(float(number).is_integer() for number in numbers)
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=whole, steps=_ROUND_STEPS))
        return
    logarithmic(axes, "x", numbers)
    if len(positive) > 1 and np.diff(positive).min() > np.ptp(positive) / 7 and numbers[-1] < 2e5:
        axes.xaxis.set_major_locator(FixedLocator(numbers.tolist()))
        axes.xaxis.minorticks_off()


def group_digits(axes: Axes) -> None:
    """Commas in the long numbers of linear axes, which would otherwise get a factor."""
    for axis in (axes.xaxis, axes.yaxis):
        plain = isinstance(axis.get_major_formatter(), ScalarFormatter)
        if plain and 1e4 <= abs(np.array(axis.get_view_interval())).max() < 1e8:
            axis.set_major_formatter(FuncFormatter(lambda value, _: _in_full(value, commas=True)))


def spans_decades(metric: str, means: Iterable[float]) -> bool:
    """Times grow without bound in overload, so one decade is enough for them."""
    numbers = [mean for mean in means if math.isfinite(mean)]
    factor = 10 if metric.endswith(("_us", "_slots", "_ms_per_slot")) else 100
    return bool(numbers) and 0 < factor * min(numbers) < max(numbers)


def _widest_gap(ordered: Any) -> float:
    return float(np.diff(ordered).max() / np.ptp(ordered))


def _in_full(value: float, _: object = None, commas: bool = False) -> str:
    return format(value, ",.10g" if commas or abs(value) >= 1e4 else ".10g").replace("-", "−")


def _as_power(value: float, _: object = None) -> str:
    if not value:
        return "0"
    digits, _, exponent = f"{value:.2e}".partition("e")
    power = "10" + str(int(exponent)).translate(_SUPERSCRIPTS)
    return f"{_in_full(float(digits))}×{power}".removeprefix("1×")
