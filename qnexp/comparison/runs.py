"""What a comparison keeps of a run or a training: its settings, its seeds and its metrics."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from qnexp import migrations
from qnexp.comparison.ceilings import LEAST_FLOW, Ceilings
from qnexp.errors import DamagedRunError, InputError
from qnexp.identity.description import (
    REPLICATE_KEYS,
)
from qnexp.runs.data import unless_damaged
from qnexp.runs.directory import CURVE, TRAINING
from qnexp.runs.record import Provenance, config_of
from qnexp.runs.result import Result, load_run
from qnexp.simulation.metrics import delivery, node_pairs, summarize
from qnexp.simulation.recording import Tables
from qnexp.storing import read_json

MetricFunction = Callable[[Result], float | None]

PER_FLOW = ("key_bits_per_s", "pairs_per_s", "mean_fidelity", "qber")
"""What is kept of each flow that lasts, as `flow.A–B.METRIC`."""
TRAINING_METRICS = ("held_out_pairs_per_slot", "held_out_reward", "reward")
HEURISTIC = "heuristic"
"""The setting that names the scheduler beside which a training was evaluated."""
_DELAY_BINS_PER_DECADE, _SHORTEST_DELAY_US = 200, 1e-3


class Replicate(NamedTuple):
    """In the order of `REPLICATE_KEYS`."""

    seed: int
    network: str
    """A hash stands for `topology.seed`, since on some topologies that seed changes nothing."""
    policy_seed: int | None


@dataclass(frozen=True)
class StoredRun:
    kind: str
    """A key of the catalogue's `HEADLINES`, or `training`."""
    settings: dict[str, Any]
    """Without the seeds. Pooling changes them in place."""
    replicate: Replicate
    metrics: dict[str, float | None]
    provenance: Provenance
    windows: pl.DataFrame
    delays: pl.DataFrame = field(default_factory=pl.DataFrame)
    """A histogram with logarithmic bins: `delay_us` and `requests`."""
    warmup_slots: int = 0
    with_warmup: Collection[str] = ()
    """The metrics from which the warm-up could not be taken out."""
    queue_growing: bool = False

    @property
    def draw(self) -> tuple[object, ...]:
        """What it shares with the runs that it can be paired with."""
        return self.replicate if self.kind == "training" else self.replicate[:2]


def read_run(
    source: Path | Result,
    warmup_slots: int = 0,
    ceilings: Ceilings | None = None,
    functions: Mapping[str, MetricFunction] | None = None,
) -> StoredRun:
    """Raises `DamagedRunError` for a run that a comparison can go on without."""
    try:
        result = source if isinstance(source, Result) else load_run(source)
    except InputError as error:  # It may also be unfinished, or of a later release.
        raise DamagedRunError(str(error)) from None
    summary, tables, made = result.summary, result.tables, result.provenance
    settings, network = dict(result.settings), result.network.digest()
    if "scheduler.training" in made.training:
        settings.pop("scheduler.checkpoint", None)  # Those that were trained alike are replicates.
        settings |= made.training
    with unless_damaged(made.directory):
        whole = _numbers(summary)
        if warmup_slots:
            figures, tables = _after_warmup(result, warmup_slots)
            # A class may have arrived in the warm-up alone.
            whole = {name: each for name, each in whole.items() if not name.startswith("class.")}
        else:
            figures = _per_slot(tables, summary["slots"]) | whole
            figures |= {} if summary.get(LEAST_FLOW) is None else _by_flow(tables, result.seconds)
        metrics = _numbers(whole | figures)
        seed, _, policy_seed = (settings.pop(key, None) for key in REPLICATE_KEYS)
        run = StoredRun(
            kind=summary["kind"],
            settings=settings,
            replicate=Replicate(int(seed), network, policy_seed),
            metrics=metrics | (ceilings.beside(result, network, metrics) if ceilings else {}),
            provenance=made,
            windows=result.windows,
            delays=_delay_histogram(tables.requests),
            warmup_slots=warmup_slots,
            with_warmup={*metrics, *(functions or ())} - figures.keys() if warmup_slots else (),
            queue_growing=bool(summary["queue_growing"]),
        )
    for name, function in (functions or {}).items():
        run.metrics[name] = _measured(name, function, result)
    return run


def read_training(directory: Path) -> StoredRun:
    """Its last scores are its metrics, and its curve is its windows."""
    with unless_damaged(directory):
        if (directory / TRAINING).exists():
            record = read_json(directory / TRAINING)
        else:
            record = migrations.training_record(config_of(Provenance(directory=directory)))
        settings = record["settings"] | {HEURISTIC: record.get("heuristic")}
        text = (directory / CURVE).read_bytes()
        # A training that is still going may be in the middle of a line.
        curve = pl.read_csv(text[: text.rfind(b"\n") + 1], infer_schema=False).cast(pl.Float64)
        if curve.is_empty():
            raise DamagedRunError(f"{directory} is a training that has not finished an epoch")
        if "steps" not in curve.columns:
            curve = curve.with_columns(steps=pl.col("epoch") * settings["ppo.rollout_picks"])
        scores = {name: curve[name].drop_nulls() for name in TRAINING_METRICS if name in curve}
        metrics = {name: values[-1] for name, values in scores.items() if len(values)}
        seed, network, policy = (settings.pop(key, None) for key in REPLICATE_KEYS)
        seeds = Replicate(seed or 0, str(network), policy)
        made = Provenance(kinds=record.get("kinds", {}), directory=directory)
        return StoredRun("training", settings, seeds, metrics, made, curve.fill_nan(None))


def _measured(name: str, function: MetricFunction, result: Result) -> float | None:
    value: object = function(result)
    if value is not None and not isinstance(value, Real | np.bool_):
        kind = type(value).__name__
        raise InputError(f"the metric {name} must return one number or None, not a {kind}")
    return float(value) if value is not None and math.isfinite(value) else None


def _by_flow(tables: Tables, seconds: float) -> dict[str, float | None]:
    return {
        f"flow.{row['source']}–{row['destination']}.{metric}": row[metric]
        for row in node_pairs(tables, seconds).iter_rows(named=True)
        for metric in PER_FLOW
    }


def _numbers(summary: Mapping[str, Any]) -> dict[str, float | None]:
    """Its entries that have a mean, among them a scheduler's own."""
    return {
        name: value
        for name, value in summary.items()
        if value is None or (isinstance(value, int | float) and math.isfinite(value))
        if name not in ("format_version", "hint")
    }


def _delay_histogram(requests: pl.LazyFrame) -> pl.DataFrame:
    decades = pl.col("delay_us").clip(_SHORTEST_DELAY_US).log10()
    upper_edge = 10 ** ((decades * _DELAY_BINS_PER_DECADE).ceil() / _DELAY_BINS_PER_DECADE)
    bins = requests.group_by(delay_us=upper_edge).agg(requests=pl.len().cast(pl.Int64))
    return bins.collect(engine="streaming").drop_nulls()


def _after_warmup(result: Result, slots: int) -> tuple[dict[str, Any], Tables]:
    """The figures that follow from the tables, and those tables: the later slots, and the requests
    and jobs that arrived in them. A cooldown counts for those requests, but not for rates."""
    if slots >= (length := result.summary["slots"]):
        raise InputError(f"a warm-up of {slots:,} slots leaves nothing of a run of {length:,}")
    whole, later, counted = result.tables, pl.col("arrival_slot") >= slots, length - slots
    tables = whole._replace(
        requests=whole.requests.filter(later),
        jobs=whole.jobs.filter(later),
        slots=whole.slots.with_columns(pl.col("slot") - slots).filter(pl.col("slot") >= 0),
    )
    seconds, lasting = result.seconds * counted / length, result.summary.get(LEAST_FLOW) is not None
    figures = summarize(tables, result.network, result.settings["queue_limit"], counted)
    figures |= delivery(tables, seconds) | _per_slot(tables, counted)
    # In overload the later slots serve earlier requests, and that is still throughput.
    served = _delivered_from(slots, whole)
    rates = delivery(served, seconds, lasting, counted)
    figures |= {k: rates[k] for k in rates if k.endswith(("_per_s", "_per_slot", "rate_fairness"))}
    return figures | (_by_flow(served, seconds) if lasting else {}), tables


def _per_slot(tables: Tables, slots: int) -> dict[str, Any]:
    """Means that the summary lacks, over the slots before the cooldown."""
    columns = {"successes_per_slot": "succeeded", "mean_queue": "queued", "mean_stock": "stock"}
    present = tables.slots.collect_schema()
    means = {name: pl.mean(column) for name, column in columns.items() if column in present}
    return tables.slots.filter(pl.col("slot") < slots).select(**means).collect().row(0, named=True)


def _delivered_from(slot: int, whole: Tables) -> Tables:
    """With the requests that were still open then, without the pairs that they already had."""
    requests = whole.requests.filter(pl.col("end_slot") >= slot)
    delivered = pl.col("pairs_delivered")
    won = whole.paths.filter("success").group_by("request")
    counts = won.agg(had=(pl.col("slot") < slot).sum(), paths=pl.len())
    # A path that streams delivers several pairs, and the tables do not say how many in which slot.
    had = (pl.col("had") * (delivered / pl.col("paths")).clip(1)).round().fill_null(0)
    least = pl.col("cooldown_pairs") if "cooldown_pairs" in requests.collect_schema() else 0
    later = (delivered - had.cast(pl.Int64)).clip(least)
    return whole._replace(requests=requests.join(counts, "request", "left").with_columns(later))
