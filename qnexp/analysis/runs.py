"""The little that a comparison keeps of each run."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from qnexp.analysis.ceilings import Ceilings
from qnexp.analysis.metrics import METRICS
from qnexp.analysis.pooling import Recorded
from qnexp.analysis.warmup import after_warmup, per_slot
from qnexp.errors import DamagedRunError, InputError
from qnexp.identity import REPLICATE_KEYS, digest
from qnexp.runs.directory import SUMMARY, load_run
from qnexp.runs.result import Result

_DELAY_BINS_PER_DECADE = 200
_SHORTEST_DELAY_US = 1e-3


class Replicate(NamedTuple):
    """In the order of `REPLICATE_KEYS`."""

    seed: int
    network: str
    """A hash stands for `topology.seed`, since on some topologies that seed changes nothing."""
    policy_seed: int | None


@dataclass(frozen=True)
class StoredRun:
    recorded: Recorded
    replicate: Replicate
    metrics: dict[str, float | None]
    with_warmup: frozenset[str]
    """The metrics from which a warm-up could not be taken out."""
    queue_growing: bool
    windows: pl.DataFrame
    delays: pl.DataFrame
    """A histogram with logarithmic bins: `delay_us` and `requests`."""

    @property
    def settings(self) -> dict[str, Any]:
        """Without the seeds."""
        return self.recorded.settings


def read_run(
    source: Path | Result, warmup_slots: int = 0, ceilings: Ceilings | None = None
) -> StoredRun:
    result = source if isinstance(source, Result) else load_run(source)
    settings, summary, tables = result.settings, result.summary, result._tables
    made, network = result._provenance, result.network.digest()
    reading = digest([network, result.network.endpoints.tolist()])[:12]
    with unless_damaged(made.directory or "a result"):
        whole = _numbers(summary)
        if warmup_slots:
            figures, tables = after_warmup(result, warmup_slots)
            # A class may have arrived in the warm-up alone.
            whole = {name: each for name, each in whole.items() if not name.startswith("class.")}
        else:
            figures = per_slot(tables) | whole
        metrics = _numbers(whole | figures)
        return StoredRun(
            recorded=Recorded(
                {key: settings[key] for key in settings if key not in REPLICATE_KEYS},
                made.kinds,
                made.keeps_inputs,
                reading if "topology.parallel_links" in settings else None,
            ),
            replicate=Replicate(int(settings["seed"]), network, settings.get("ppo.seed")),
            metrics=metrics | (ceilings.beside(result, network, metrics) if ceilings else {}),
            with_warmup=frozenset(metrics.keys() - figures.keys() if warmup_slots else ()),
            queue_growing=bool(summary["queue_growing"]),
            windows=result.windows,
            delays=_delay_histogram(tables.requests),
        )


@contextmanager
def unless_damaged(run: object) -> Iterator[None]:
    """Tables are read late, so their damage shows only when they are used."""
    try:
        yield
    except InputError:
        raise
    except (
        *(OSError, ValueError, LookupError, TypeError, ZeroDivisionError),
        *(pl.exceptions.PolarsError, pl.exceptions.PanicException),
    ) as error:
        reason = f"{error} is missing" if isinstance(error, KeyError) else error
        raise DamagedRunError(f"{run} is damaged: {reason}") from None


def _numbers(summary: Mapping[str, Any]) -> dict[str, float | None]:
    """Its entries that have a mean, among them a scheduler's own."""
    numbers = {
        name: value
        for name, value in summary.items()
        if value is None or (isinstance(value, int | float) and math.isfinite(value))
    }
    for name in METRICS:
        if name not in numbers:
            raise ValueError(
                f"{name} in {SUMMARY} is {'not a number' if name in summary else 'missing'}"
            )
    return {name: value for name, value in numbers.items() if name != "format_version"}


def _delay_histogram(requests: pl.LazyFrame) -> pl.DataFrame:
    decades = pl.col("delay_us").clip(_SHORTEST_DELAY_US).log10()
    bins = requests.group_by(bin=(decades * _DELAY_BINS_PER_DECADE).ceil()).len("requests")
    return (
        bins.collect(engine="streaming")
        .drop_nulls()
        .select(
            pl.col("requests").cast(pl.Int64),
            delay_us=10 ** (pl.col("bin") / _DELAY_BINS_PER_DECADE),
        )
    )
