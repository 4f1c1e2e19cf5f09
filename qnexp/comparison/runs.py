"""What a comparison keeps of each run: its metrics, after a warm-up and beside its ceiling."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import partial
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import polars as pl

from qnexp.errors import DamagedRunError, InputError
from qnexp.figures.spelling import choices, is_scheduler_key, printable
from qnexp.identity import REPLICATE_KEYS, digest
from qnexp.identity.description import kind_behind
from qnexp.runs.directory import SUMMARY, load_run
from qnexp.runs.record import config_of
from qnexp.runs.result import Result
from qnexp.simulation.metrics import FLOW_FIGURES, delivery, node_pairs, summarize
from qnexp.simulation.recording import Tables

if TYPE_CHECKING:
    from qnexp.ceiling.capacity import Capacity

METRICS = (
    *("succeeded", "success_ratio", "mean_delay_us", "p95_delay_us", "mean_fidelity"),
    *("capacity_utilization", "handling_rate", "jain_fairness", "longest_wait_slots"),
    "scheduling_ms_per_slot",
)
"""Every run has these."""
PAPER_METRICS = ("succeeded", "mean_delay_us", "capacity_utilization", "handling_rate")
TRAINING_METRICS = ("held_out_pairs_per_slot", "held_out_reward", "reward")
CEILING_SHARE = "ceiling_share"
PER_FLOW = ("pairs_per_s", "key_bits_per_s", "mean_fidelity", "qber")
"""What is kept of each flow that lasts, as `flow.A–B.METRIC`."""
LEAST_FLOW = "min_flow_pairs_per_s"
"""Only runs of flows have it, and it is None if the flows change."""

_WHERE_THEY_APPLY = (
    *("successes_per_slot", CEILING_SHARE, "value_ratio", "pairs_per_s", "secret_bits_per_s"),
    *("pairs_made", "pairs_used", "pairs_expired", "pairs_lost", "pairs_left"),
    *("mean_pair_age_slots", "mean_stock", "pairs_per_slot", "key_bits_per_s", "qber"),
)
_RATES = ("_per_s", "_per_slot")
_MOST_USUAL_FLOWS = 16

_DELAY_BINS_PER_DECADE = 200
_SHORTEST_DELAY_US = 1e-3

Values = Mapping[str, float | None]
MetricFunction = Callable[[Result], float | None]


def usual_metrics(runs: Sequence[Values]) -> list[str]:
    """With the classes, the causes that occurred, and a few flows that all runs share."""
    present = dict.fromkeys(name for run in runs for name in run)
    causes = [name for name in present if name.startswith("cause.")]
    flows = [name for name in present if name.startswith("flow.")]
    shared = all(name in run for run in runs for name in flows)
    return [
        *(name for name in (*METRICS, *_WHERE_THEY_APPLY, *TRAINING_METRICS) if name in present),
        *(name for name in FLOW_FIGURES if any(run.get(name) is not None for run in runs)),
        *(name for name in causes if any(run.get(name) for run in runs)),
        *(name for name in present if name.startswith("class.")),
        *(flows if shared and len(flows) <= _MOST_USUAL_FLOWS * len(PER_FLOW) else ()),
    ]


def headline_metrics(runs: Sequence[Values]) -> Sequence[str]:
    """Those that tables and figures show unless the user chooses."""
    if "succeeded" not in runs[0]:
        return [name for name in TRAINING_METRICS if all(name in run for run in runs)][:2]
    if not all(LEAST_FLOW in run for run in runs):
        return PAPER_METRICS
    if all(run[LEAST_FLOW] is not None for run in runs):
        return "pairs_per_s", LEAST_FLOW, "key_bits_per_s", "min_flow_key_bits_per_s"
    return "pairs_per_slot", "success_ratio", "key_bits_per_s", "capacity_utilization"


def chosen_metrics(wanted: Sequence[str], runs: Sequence[Values]) -> list[str]:
    """A name may hold `*`, as in `class.*.success_ratio`."""
    present = list(dict.fromkeys(name for run in runs for name in run))
    chosen = []
    for pattern in wanted:
        matches = [name for name in present if "*" in pattern and fnmatchcase(name, pattern)]
        if pattern not in present and not matches:
            problem = "no run has a number of that name"
            raise InputError(f"metric {pattern!r}: {problem}; {choices(pattern, present)}")
        chosen += [pattern] if pattern in present else matches
    return list(dict.fromkeys(chosen))


class Recorded(NamedTuple):
    settings: dict[str, Any]
    """Without the seeds. `reconcile` changes them in place."""
    kinds: Mapping[str, str]
    config: Callable[[], Mapping[str, Any]] = dict
    """Reads the run's config, which few comparisons need."""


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
    directory: Path | None = None

    @property
    def is_training(self) -> bool:
        """A training is kept like a run: its last scores are its metrics, its curve its windows."""
        return "steps" in self.windows.columns

    @property
    def draw(self) -> tuple[object, ...]:
        """What it shares with the runs that it can be paired with."""
        return self.replicate if self.is_training else self.replicate[:2]

    @property
    def settings(self) -> dict[str, Any]:
        """Without the seeds."""
        return self.recorded.settings


class RefusedError(InputError):
    """What was asked cannot be done with a run. Unlike damage, that stops a comparison."""


def read_run(
    source: Path | Result,
    warmup_slots: int = 0,
    ceilings: "Ceilings | None" = None,
    functions: Mapping[str, MetricFunction] | None = None,
) -> StoredRun:
    result = source if isinstance(source, Result) else load_run(source)
    settings, summary, tables = result.settings, result.summary, result.tables
    made, network = result.provenance, result.network.digest()
    if "scheduler.training" in made.training:
        # Checkpoints that were trained alike are replicates, whatever their files hold.
        settings = {
            k: v for k, v in settings.items() if k != "scheduler.checkpoint"
        } | made.training
    with unless_damaged(made.directory or "a result"):
        whole = _numbers(summary)
        if warmup_slots:
            figures, tables = after_warmup(result, warmup_slots)
            # A class may have arrived in the warm-up alone.
            whole = {name: each for name, each in whole.items() if not name.startswith("class.")}
        else:
            figures = per_slot(tables, summary["slots"]) | whole
        if summary.get(LEAST_FLOW) is not None:
            figures |= _by_flow(tables, _seconds(result, warmup_slots))
        metrics = _numbers(whole | figures)
        run = StoredRun(
            recorded=Recorded(
                {key: settings[key] for key in settings if key not in REPLICATE_KEYS},
                made.kinds,
                partial(config_of, made),
            ),
            replicate=Replicate(int(settings["seed"]), network, settings.get("ppo.seed")),
            metrics=metrics | (ceilings.beside(result, network, metrics) if ceilings else {}),
            with_warmup=frozenset(metrics.keys() - figures.keys() if warmup_slots else ()),
            queue_growing=bool(summary["queue_growing"]),
            windows=result.windows,
            delays=_delay_histogram(tables.requests),
            directory=made.directory,
        )
    own = {name: _measured(name, each, result) for name, each in (functions or {}).items()}
    with_warmup = run.with_warmup.union(own if warmup_slots else ())
    return replace(run, metrics=run.metrics | own, with_warmup=with_warmup)


def _measured(name: str, function: MetricFunction, result: Result) -> float | None:
    try:
        value: object = function(result)
    except DamagedRunError:
        raise
    except InputError as error:
        raise RefusedError(f"the metric {name} failed: {error}") from error
    except Exception as error:
        error.add_note(f"in the metric {name}, on {result.provenance.directory or 'a result'}")
        raise
    if value is not None and not isinstance(value, Real | np.bool_):
        kind = type(value).__name__
        raise RefusedError(f"the metric {name} must return one number or None, not a {kind}")
    return float(value) if value is not None and math.isfinite(value) else None


def _by_flow(tables: Tables, seconds: float) -> dict[str, float | None]:
    return {
        f"flow.{row['source']}–{row['destination']}.{metric}": row[metric]
        for row in node_pairs(tables.requests, seconds).iter_rows(named=True)
        for metric in PER_FLOW
    }


def _seconds(result: Result, warmup_slots: int) -> float:
    slot_us: float = result.settings.get("physics.slot_us", math.nan)
    return (int(result.summary["slots"]) - warmup_slots) * slot_us * 1e-6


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
    return {
        name: value for name, value in numbers.items() if name not in ("format_version", "hint")
    }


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


def after_warmup(result: Result, slots: int) -> tuple[dict[str, Any], Tables]:
    """The figures that follow from the tables, and those tables: the later slots, and the
    requests that arrived in them. A cooldown counts for those requests, but not for rates."""
    if slots >= (length := result.summary["slots"]):
        raise RefusedError(f"a warm-up of {slots:,} slots leaves nothing of a run of {length:,}")
    whole, later, counted = result.tables, pl.col("slot") >= slots, length - slots
    tables = Tables(
        whole.requests.filter(pl.col("arrival_slot") >= slots),
        whole.paths.filter(later),
        whole.slots.filter(later).with_columns(pl.col("slot") - slots),
    )
    seconds, lasting = _seconds(result, slots), result.summary.get(LEAST_FLOW) is not None
    figures = summarize(tables, result.network, result.settings["queue_limit"], counted)
    figures |= delivery(tables.requests, seconds, lasting) | per_slot(tables, counted)
    # In overload the later slots serve earlier requests, and that is still throughput.
    rates = delivery(_delivered_from(slots, whole), seconds, slots=counted)
    return figures | {name: rates[name] for name in rates if name.endswith(_RATES)}, tables


def per_slot(tables: Tables, slots: int) -> dict[str, Any]:
    """Means that the summary lacks, over the slots before the cooldown."""
    columns = {"successes_per_slot": "succeeded", "mean_queue": "queued", "mean_stock": "stock"}
    present = tables.slots.collect_schema()
    means = {name: pl.mean(column) for name, column in columns.items() if column in present}
    return tables.slots.filter(pl.col("slot") < slots).select(**means).collect().row(0, named=True)


def _delivered_from(slot: int, whole: Tables) -> pl.LazyFrame:
    """The requests that were still open then, without the pairs that they already had."""
    requests = whole.requests.filter(pl.col("end_slot") >= slot)
    if "secret_bits" not in requests.collect_schema():  # Each needs just one pair.
        return requests
    won = whole.paths.filter("success").group_by("request")
    counts = won.agg(had=(pl.col("slot") < slot).sum(), paths=pl.len())
    delivered = pl.col("pairs_delivered")
    # A path that streams delivers several pairs, and the tables do not say how many in which slot.
    had = (pl.col("had") * (delivered / pl.col("paths")).clip(1)).round().fill_null(0)
    least = pl.col("cooldown_pairs") if "cooldown_pairs" in requests.collect_schema() else 0
    later = (delivered - had.cast(pl.Int64)).clip(least)
    return requests.join(counts, "request", "left").with_columns(
        pairs_delivered=later,
        secret_bits=pl.col("secret_bits") * (later - least) / (delivered - least).clip(1),
    )


class Ceilings:
    """Solves each scenario once for each network, whatever the schedulers and seeds."""

    def __init__(self, warmup_slots: int) -> None:
        self._warmup_slots = warmup_slots
        self.notes: dict[str, str] = {}
        """Why some are missing or loose."""
        self._known: dict[str, Any] = {}

    def beside(self, result: Result, network: str, metrics: Values) -> dict[str, float | None]:
        """The run's share of its ceiling, and the ceiling in the units of each metric it bounds."""
        if (found := self._capacity(result, network)) is None:
            return {CEILING_SHARE: None}
        if LEAST_FLOW in result.summary:
            bounds = {name: most for name, most in found._asdict().items() if name in metrics}
            measure = "pairs_per_s"
        else:
            bounds, measure = _of_requests(result, found, metrics), "successes_per_slot"
        share = (metrics[measure] or 0) / bounds[measure] if bounds[measure] else None
        return {CEILING_SHARE: share} | {f"{name}_ceiling": most for name, most in bounds.items()}

    def _capacity(self, result: Result, network: str) -> Any:
        from qnexp.ceiling.capacity import ceiling_of  # Loads the solver.

        scenario = {k: v for k, v in result.settings.items() if not is_scheduler_key(k)}
        key = digest([scenario if _seed_decides(result) else scenario | {"seed": None}, network])
        if key not in self._known:
            try:
                if self._warmup_slots and _follows_a_timetable(result):
                    raise InputError(
                        "that of a trace or an outage schedule holds for the whole run alone, "
                        "so it cannot go with a warm-up"
                    )
                self._known[key] = capacity = ceiling_of(result)
                notes = [f"ceiling: {note}" for note in capacity.notes]
            except InputError as error:
                self._known[key], notes = None, [f"some runs get no ceiling: {error}"]
            for note in map(printable, notes):  # What follows a semicolon can differ by seed.
                self.notes.setdefault(note.partition(";")[0], note)
        return self._known[key]


def _of_requests(result: Result, found: "Capacity", metrics: Values) -> dict[str, float | None]:
    most, rate, slots = found.successes_per_slot, found.requests_per_slot, metrics["slots"] or 1
    # Requests can also succeed in the cooldown.
    outcomes = min(most * (1 + result.settings.get("cooldown_slots", 0) / slots), rate)
    bounds: dict[str, float | None] = {
        "successes_per_slot": most,
        "succeeded": outcomes * slots,
        "success_ratio": outcomes / rate if rate else None,
    }
    if "pairs_per_s" in metrics and "physics.slot_us" in result.settings:
        # With needs, one success can be several pairs.
        single = not any(name.startswith("class.") for name in result.summary)
        bounds["pairs_per_s"] = most / result.settings["physics.slot_us"] * 1e6 if single else None
        bounds["pairs_per_slot"] = most if single else None
    return bounds


def _arrivals(result: Result) -> str:
    return kind_behind("arrivals", result.settings.get("arrivals"), result.provenance.kinds)


def _seed_decides(result: Result) -> bool:
    """Whether the ceiling is that of the run's own requests, and those are random."""
    if _arrivals(result) == "flows":
        return not any(
            result.settings.get(f"arrivals.{key}") for key in ("between", "sites", "path")
        )
    return "arrivals.code" in result.settings


def _follows_a_timetable(result: Result) -> bool:
    changing_flows = result.summary.get(LEAST_FLOW, 0) is None
    from_a_file = changing_flows and result.settings.get("arrivals.path")
    return _arrivals(result) == "trace" or bool(from_a_file or result.settings.get("dynamics.path"))
