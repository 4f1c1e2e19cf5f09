"""What a comparison keeps of each run: its metrics, after a warm-up and beside its ceiling."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import polars as pl

from qnexp.errors import DamagedRunError, InputError
from qnexp.figures.spelling import choices, is_scheduler_key, printable
from qnexp.identity import REPLICATE_KEYS, digest
from qnexp.identity.hashing import kind_behind
from qnexp.runs.directory import SUMMARY, load_run
from qnexp.runs.result import Result
from qnexp.simulation.metrics import delivery, summarize
from qnexp.simulation.recording import Tables

if TYPE_CHECKING:
    from qnexp.analysis.capacity import Capacity

METRICS = (
    *("succeeded", "success_ratio", "mean_delay_us", "p95_delay_us", "mean_fidelity"),
    *("capacity_utilization", "handling_rate", "jain_fairness", "longest_wait_slots"),
    "scheduling_ms_per_slot",
)
"""Every run has these."""
PAPER_METRICS = ("succeeded", "mean_delay_us", "capacity_utilization", "handling_rate")
CEILING_SHARE = "ceiling_share"

_WHERE_THEY_APPLY = (
    *("successes_per_slot", CEILING_SHARE, "value_ratio", "pairs_per_s", "secret_bits_per_s"),
    *("pairs_made", "pairs_used", "pairs_expired", "pairs_lost", "pairs_left"),
    *("mean_pair_age_slots", "mean_stock"),
)

Values = Mapping[str, float | None]


_DELAY_BINS_PER_DECADE = 200
_SHORTEST_DELAY_US = 1e-3


def usual_metrics(runs: Sequence[Values]) -> list[str]:
    """With the classes, and the causes that occurred."""
    present = dict.fromkeys(name for run in runs for name in run)
    causes = [name for name in present if name.startswith("cause.")]
    return [
        *METRICS,
        *(name for name in _WHERE_THEY_APPLY if name in present),
        *(name for name in causes if any(run.get(name) for run in runs)),
        *(name for name in present if name.startswith("class.")),
    ]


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
    is_whole: bool
    """False for 0.1.0, which recorded less of a user's objects."""
    imported_network: str | None
    """A hash of a network that has no seed, and so must be the same in every replicate."""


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
    source: Path | Result, warmup_slots: int = 0, ceilings: "Ceilings | None" = None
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


class WarmupError(InputError):
    """The warm-up leaves nothing of a run. Unlike damage, that stops a comparison."""


def after_warmup(result: Result, slots: int) -> tuple[dict[str, Any], Tables]:
    """The figures that follow from the tables, and those tables: the later slots, and the
    requests that arrived in them."""
    if slots >= (length := result.summary["slots"]):
        raise WarmupError(f"a warm-up of {slots:,} slots leaves nothing of a run of {length:,}")
    whole, later = result._tables, pl.col("slot") >= slots
    tables = Tables(
        whole.requests.filter(pl.col("arrival_slot") >= slots),
        whole.paths.filter(later),
        whole.slots.filter(later).with_columns(pl.col("slot") - slots),
    )
    seconds = (length - slots) * result.settings.get("physics.slot_us", math.nan) * 1e-6
    figures = summarize(tables, result.network, result.settings["queue_limit"])
    figures |= delivery(tables.requests, seconds) | per_slot(tables)
    # In overload the later slots serve earlier requests, and that is still throughput.
    rates = delivery(_delivered_from(slots, whole), seconds)
    return figures | {name: rate for name, rate in rates.items() if name.endswith("_per_s")}, tables


def per_slot(tables: Tables) -> dict[str, Any]:
    """Means over slots that the summary lacks."""
    columns = {"successes_per_slot": "succeeded", "mean_queue": "queued", "mean_stock": "stock"}
    present = tables.slots.collect_schema()
    means = {name: pl.mean(column) for name, column in columns.items() if column in present}
    return tables.slots.select(**means).collect().row(0, named=True)


def _delivered_from(slot: int, whole: Tables) -> pl.LazyFrame:
    """The requests that were still open then, without the pairs that they already had."""
    requests = whole.requests.filter(pl.col("end_slot") >= slot)
    if "secret_bits" not in requests.collect_schema():  # Each needs just one pair.
        return requests
    earlier = whole.paths.filter("success", pl.col("slot") < slot).group_by("request").len("had")
    delivered = pl.col("pairs_delivered")
    later = (delivered - pl.col("had").fill_null(0)).clip(0)
    return requests.join(earlier, "request", "left").with_columns(
        pairs_delivered=later, secret_bits=pl.col("secret_bits") * later / delivered.clip(1)
    )


class Ceilings:
    """Solves each scenario once for each network, whatever the schedulers and seeds."""

    def __init__(self, warmup_slots: int) -> None:
        self._warmup_slots = warmup_slots
        self.notes: dict[str, None] = {}
        """Why some are missing or loose."""
        self._known: dict[str, Capacity | None] = {}

    def beside(self, result: Result, network: str, metrics: Values) -> dict[str, float | None]:
        """The run's share of its ceiling, and the ceiling in the units of each metric it bounds."""
        capacity = self._capacity(result, network)
        most, rate = (
            (capacity.successes_per_slot, capacity.requests_per_slot) if capacity else (0, 0)
        )
        figures = {
            CEILING_SHARE: (metrics["successes_per_slot"] or 0) / most if most else None,
            "successes_per_slot_ceiling": most,
            "succeeded_ceiling": most * (metrics["slots"] or 0),
            "success_ratio_ceiling": most / rate if rate else None,
        }
        if "pairs_per_s" in metrics and "physics.slot_us" in result.settings:
            # With needs, one success can be several pairs.
            single = not any(name.startswith("class.") for name in result.summary)
            per_s = most / result.settings["physics.slot_us"] * 1e6
            figures["pairs_per_s_ceiling"] = per_s if single else None
        return figures if capacity else dict.fromkeys(figures)

    def _capacity(self, result: Result, network: str) -> "Capacity | None":
        from qnexp.analysis.capacity import ceiling_of  # Loads the solver.

        scenario = {k: v for k, v in result.settings.items() if not is_scheduler_key(k)}
        key = digest([scenario | {"seed": None}, network])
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
            self.notes |= dict.fromkeys(map(printable, notes))
        return self._known[key]


def _follows_a_timetable(result: Result) -> bool:
    arrivals = kind_behind("arrivals", result.settings.get("arrivals"), result._provenance.kinds)
    return arrivals == "trace" or bool(result.settings.get("dynamics.path"))
