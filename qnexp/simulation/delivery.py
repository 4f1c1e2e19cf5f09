"""What a run delivered, in all and by class, and why the rest was not."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import polars as pl

from qnexp.causes import NAMES
from qnexp.physics.key import key_fraction


class _Alike(NamedTuple):
    """Requests with the same figures. Their sums come out the same whatever the chunks were."""

    name: str
    cause: str | None
    value: float
    fidelity: float | None
    bits: float | None
    """Of each."""
    requests: int
    pairs: int
    delay_ns: int


def delivery(requests: pl.LazyFrame, seconds: float) -> dict[str, Any]:
    """`seconds` is the simulated time. There are figures by class only if requests state needs."""
    needy = "secret_bits" in requests.collect_schema()
    rounded = [pl.col(each).round(9) for each in ("fidelity", "secret_bits")[: 1 + needy]]
    delay_ns = (pl.col("delay_us") * 1000).round().cast(pl.Int128).sum()
    grouped = requests.group_by("class", "cause", pl.col("value").fill_null(1.0), *rounded).agg(
        pl.len(), pl.sum("pairs_delivered"), *[delay_ns] * needy
    )
    rows = grouped.collect(engine="streaming").iter_rows()
    groups = list(map(_Alike._make if needy else _one_pair_each, rows))
    causes, classes = Counter[str | None](), defaultdict(list)
    for group in groups:
        causes[group.cause] += group.requests
        classes[group.name].append(group)
    figures = _rates(groups, seconds) | {f"cause.{name}": causes[name] for name in NAMES}
    for name in sorted(classes) if needy else ():
        of_class = _outcomes(classes[name]) | _rates(classes[name], seconds)
        figures |= {f"class.{name}.{key}": value for key, value in of_class.items()}
    return figures


def _one_pair_each(row: tuple[Any, ...]) -> _Alike:
    name, cause, value, fidelity, requests, pairs = row
    bits = None if fidelity is None else key_fraction(fidelity)
    return _Alike(name, cause, value, fidelity, bits, requests, pairs, 0)


def _rates(groups: Sequence[_Alike], seconds: float) -> dict[str, Any]:
    asked = math.fsum(each.value * each.requests for each in groups)
    won = math.fsum(each.value * each.requests for each in groups if not each.cause)
    bits = [(each.bits, each.requests) for each in groups if each.pairs]
    known = [per_request * count for per_request, count in bits if per_request is not None]
    return {
        "value_ratio": won / asked if asked else None,
        "pairs_per_s": sum(each.pairs for each in groups) / seconds,
        "secret_bits_per_s": math.fsum(known) / seconds if len(known) == len(bits) else None,
    }


def _outcomes(groups: Sequence[_Alike]) -> dict[str, Any]:
    won = [each for each in groups if not each.cause]
    arrived, succeeded = (sum(each.requests for each in some) for some in (groups, won))
    rated = sum(each.requests for each in won if each.fidelity is not None)
    fidelity = math.fsum((each.fidelity or 0) * each.requests for each in won)
    return {
        "arrived": arrived,
        "succeeded": succeeded,
        "success_ratio": succeeded / arrived,
        "mean_delay_us": sum(each.delay_ns for each in won) / 1000 / succeeded if won else None,
        "mean_fidelity": fidelity / rated if rated else None,
    }
