"""What a run delivered, in all and by class, and why the rest was not."""

import math
from typing import Any

import polars as pl

from qnexp.causes import NAMES
from qnexp.physics.key import key_fraction


def delivery(requests: pl.LazyFrame, seconds: float) -> dict[str, Any]:
    """`seconds` is the simulated time. There are figures by class only if requests state needs."""
    needy = "secret_bits" in requests.collect_schema()
    # Grouped by value, so that the sums come out the same whatever the chunks were.
    keys = {
        "class": pl.col("class"),
        "cause": pl.col("cause"),
        "value": pl.col("value").fill_null(1.0),
        "fidelity": pl.col("fidelity").round(9),
        "bits": pl.col("secret_bits").round(9) if needy else pl.col("value"),
    }
    sums = {"requests": pl.len(), "pairs": pl.sum("pairs_delivered")}
    if needy:
        sums["delay_ps"] = (pl.col("delay_us") * 1e6).cast(pl.Int128).sum()
    groups = requests.group_by(**keys).agg(**sums).collect(engine="streaming")
    if not needy:
        bits = [key_fraction(each) if each is not None else None for each in groups["fidelity"]]
        groups = groups.with_columns(bits=pl.Series(bits, dtype=pl.Float64))
    causes = dict(groups.group_by("cause").agg(pl.sum("requests")).iter_rows())
    figures = _rates(groups, seconds) | {f"cause.{name}": causes.get(name, 0) for name in NAMES}
    for (name,), own in sorted(groups.partition_by("class", as_dict=True).items()) if needy else ():
        of_class = _outcomes(own) | _rates(own, seconds)
        figures |= {f"class.{name}.{key}": value for key, value in of_class.items()}
    return figures


def _rates(groups: pl.DataFrame, seconds: float) -> dict[str, Any]:
    won, asked = _total(groups.filter(pl.col("cause").is_null()), "value"), _total(groups, "value")
    known = groups.filter(pl.col("pairs") > 0)["bits"].null_count() == 0
    return {
        "value_ratio": won / asked if asked else None,
        "pairs_per_s": int(groups["pairs"].sum()) / seconds,
        "secret_bits_per_s": _total(groups, "bits") / seconds if known else None,
    }


def _outcomes(groups: pl.DataFrame) -> dict[str, Any]:
    won = groups.filter(pl.col("cause").is_null())
    arrived, succeeded = int(groups["requests"].sum()), int(won["requests"].sum())
    rated = int(won.drop_nulls("fidelity")["requests"].sum())
    return {
        "arrived": arrived,
        "succeeded": succeeded,
        "success_ratio": succeeded / arrived,
        "mean_delay_us": sum(won["delay_ps"].to_list()) / 1e6 / succeeded if succeeded else None,
        "mean_fidelity": _total(won, "fidelity") / rated if rated else None,
    }


def _total(groups: pl.DataFrame, column: str) -> float:
    return math.fsum((groups[column] * groups["requests"]).drop_nulls())
