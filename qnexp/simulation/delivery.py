"""What a run delivered, in all and by class, and why the rest was not."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import polars as pl

from qnexp.causes import NAMES
from qnexp.physics.key import key_fractions

_PARTS = 10**12
"""Reals are summed as whole numbers of these, so that the order of the chunks cannot matter."""


class _Alike(NamedTuple):
    """Requests of one class, cause and value, with their sums."""

    name: str
    cause: str | None
    value: float
    requests: int
    pairs: int
    rated: int
    """Those with a fidelity."""
    unrated: int
    """Those that got pairs of unknown fidelity."""
    delay_us: int
    fidelity: int
    bits: int


def delivery(requests: pl.LazyFrame, seconds: float) -> dict[str, Any]:
    """`seconds` is the simulated time. There are figures by class only if requests state needs."""
    needy = "secret_bits" in requests.collect_schema()
    fidelity, pairs = pl.col("fidelity"), pl.col("pairs_delivered")
    requests = requests if needy else requests.with_columns(secret_bits=key_fractions(fidelity))
    reals = pl.col("delay_us", "fidelity", "secret_bits")
    grouped = requests.group_by("class", "cause", pl.col("value").fill_null(1.0)).agg(
        pl.len(),
        pairs.sum(),
        fidelity.count().alias("rated"),
        (pl.col("secret_bits").is_null() & (pairs > 0)).sum().alias("unrated"),
        (reals * _PARTS).round().cast(pl.Int128, strict=False).sum(),
    )
    groups = list(map(_Alike._make, grouped.collect(engine="streaming").iter_rows()))
    causes, classes = Counter[str | None](), defaultdict(list)
    for group in groups:
        causes[group.cause] += group.requests
        classes[group.name].append(group)
    figures = _rates(groups, seconds) | {f"cause.{name}": causes[name] for name in NAMES}
    for name in sorted(classes) if needy else ():
        of_class = _outcomes(classes[name]) | _rates(classes[name], seconds)
        figures |= {f"class.{name}.{key}": value for key, value in of_class.items()}
    return figures


def _rates(groups: Sequence[_Alike], seconds: float) -> dict[str, Any]:
    asked = math.fsum(each.value * each.requests for each in groups)
    won = math.fsum(each.value * each.requests for each in groups if not each.cause)
    bits = sum(each.bits for each in groups) / _PARTS
    return {
        "value_ratio": won / asked if asked else None,
        "pairs_per_s": sum(each.pairs for each in groups) / seconds,
        "secret_bits_per_s": None if any(each.unrated for each in groups) else bits / seconds,
    }


def _outcomes(groups: Sequence[_Alike]) -> dict[str, Any]:
    arrived, rated = sum(each.requests for each in groups), sum(each.rated for each in groups)
    succeeded = sum(each.requests for each in groups if not each.cause)
    delay_us, fidelity = (
        sum(each.delay_us for each in groups),
        sum(each.fidelity for each in groups),
    )
    return {
        "arrived": arrived,
        "succeeded": succeeded,
        "success_ratio": succeeded / arrived,
        "mean_delay_us": delay_us / (_PARTS * succeeded) if succeeded else None,
        "mean_fidelity": fidelity / (_PARTS * rated) if rated else None,
    }
