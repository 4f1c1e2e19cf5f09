"""A comparison as people read it: its tables, figures and page, on disk and in W&B."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from qnexp.analysis.comparison import (
    GROWING,
    Comparison,
    Experiment,
    as_frame,
    column_of,
    mean_windows,
    pooled_delays,
)
from qnexp.analysis.latex import ARTICLE_POINTS
from qnexp.analysis.page import MISSING, PAGE, ReportFolder, Section, Table, suited, write_page
from qnexp.analysis.runs import PAPER_METRICS
from qnexp.figures.formats import inches
from qnexp.figures.heatmap import draw_heatmaps
from qnexp.figures.means import Means
from qnexp.figures.scenarios import draw_delays, draw_tradeoff, draw_windows
from qnexp.figures.spelling import shown, spelled
from qnexp.figures.sweep import MOST_PANELS, draw_sweep
from qnexp.files.spreadsheet import write_csv
from qnexp.tracking.tracker import Wandb, tracked

_CSV, _LATEX, _MEANS_LATEX = "comparison.csv", "comparison.tex", "means.tex"
_POINTS_PER_INCH = 72
_METRICS_PER_TABLE = 6
_METHOD = (
    "Runs are pooled only if they differ in nothing but seed, topology.seed and ppo.seed. An "
    "interval covers the seeds that were varied, and allows for runs that share one. A difference "
    "is taken between runs on the same network with the same requests."
)


MOST_METRICS = 12
_LONGEST_KEY = 100


class ResultTables:
    """With proper names if there are `means`, and otherwise with the names that one types."""

    def __init__(self, comparison: Comparison, means: Means | None = None) -> None:
        self._comparison, self._wording = comparison, comparison.options.wording
        keys = comparison.scenario_keys
        self._header = [*keys, "scheduler"]
        self._names = {
            each: [*(shown(each.settings, key) or MISSING for key in keys), each.scheduler]
            for each in comparison.experiments
        }
        if means:
            self._header = [self._wording.key(key) for key in self._header]
            for each, row in zip(comparison.experiments, means.rows, strict=True):
                scenario = (
                    self._wording.value(key, row[key]) if key in each.settings else MISSING
                    for key in keys
                )
                self._names[each] = [*scenario, means.scheduler(row)]

    def of(self, metrics: Sequence[str]) -> list[Table]:
        """The means, then the differences from each baseline."""
        return [self.means(metrics), *self._differences(metrics)]

    def means(self, metrics: Sequence[str]) -> Table:
        experiments, warmup = self._comparison.experiments, self._comparison.options.warmup_slots
        rows = [
            [*self._named(each), str(len(each.runs)), *(suited(*each.mean(m)) for m in metrics)]
            for each in experiments
        ]
        seeds = ", ".join(sorted({key for each in experiments for key in each.varied_seeds}))
        title = f"Means ± 95% intervals over {seeds}" if seeds else "One seed: no intervals"
        return self._table(
            title + f", from slot {warmup:,} on" * (warmup > 0), "Runs", metrics, rows
        )

    def _differences(self, metrics: Sequence[str]) -> list[Table]:
        by_baseline: dict[str, list[list[str]]] = {}
        for experiment in self._comparison.experiments:
            if difference := self._comparison.differences.get(experiment):
                cells = (suited(*difference.mean(name), signed=True) for name in metrics)
                row = [*self._named(experiment), str(difference.pairs), *cells]
                by_baseline.setdefault(self._names[difference.baseline][-1], []).append(row)
        title = "Paired differences from {}, on the same requests"
        return [
            self._table(title.format(baseline), "Pairs", metrics, rows)
            for baseline, rows in by_baseline.items()
        ]

    def _named(self, experiment: Experiment) -> list[str]:
        *scenario, scheduler = self._names[experiment]
        return [*scenario, scheduler + f" {GROWING}" * bool(experiment.growing_queues)]

    def _table(
        self, title: str, count: str, metrics: Sequence[str], rows: list[list[str]]
    ) -> Table:
        header = [*self._header, count, *map(self._wording.metric, metrics)]
        return Table(title, header, rows, name_columns=len(self._header))


def for_a_paper(table: Table) -> Table:
    """A count that is the same in every row belongs in the caption."""
    place = table.name_columns
    if len(counts := {row[place] for row in table.rows}) > 1:
        return table
    header, *rows = ([*row[:place], *row[place + 1 :]] for row in (table.header, *table.rows))
    title = f"{table.title}. {table.header[place]} in each row: {counts.pop()}"
    return Table(title, header, rows, place)


def settings_table(comparison: Comparison) -> Table:
    """Every setting, also those that the labels leave out."""
    everyone = [experiment.settings for experiment in comparison.experiments]
    rows = []
    for key in sorted({key for settings in everyone for key in settings}):
        group = key.partition(".")[0].replace("ppo", "scheduler")
        by_option = "." in key and len({spelled(settings, key) for settings in everyone}) > 1
        values: dict[str, dict[str, None]] = {}
        for settings in (settings for settings in everyone if key in settings):
            values.setdefault(shown(settings, key), {})[shown(settings, group) * by_option] = None
        listed = (
            f"{value} ({', '.join(options)})" if any(options) else value
            for value, options in values.items()
        )
        rows.append([key, "; ".join(listed)])
    return Table("Values, and the options that had them", ["Key", "Values"], rows, name_columns=2)


def comparison_folder(out: Path) -> ReportFolder:
    """Refuses a directory whose files are in the way, before any work."""
    folder = ReportFolder(out, "comparison")
    folder.check_free([_CSV, _LATEX, _MEANS_LATEX, PAGE])
    return folder


def publish(comparison: Comparison, folder: ReportFolder, wandb: Wandb) -> str | None:
    """Write the files, then log the table. Returns the address of the W&B run, if online."""
    frame, options = as_frame(comparison), comparison.options
    means = Means(as_frame(comparison, also=PAPER_METRICS), options.wording)
    tables = ResultTables(comparison, means)
    points = _POINTS_PER_INCH * inches(options.form.width) if options.form.width else ARTICLE_POINTS
    latex = [for_a_paper(table).latex(points) for table in tables.of(comparison.shown_metrics)]
    with folder.replacing() as scratch:
        write_csv(frame, scratch / _CSV)
        (scratch / _LATEX).write_text("\n".join(latex), encoding="utf-8")
        (scratch / _MEANS_LATEX).write_text(latex[0], encoding="utf-8")
        _write_report(comparison, means, tables, scratch)
    config = {"varying": comparison.keys, "runs": frame["runs"].sum()}
    name = folder.path.resolve().name
    with tracked(wandb, folder.path, name=name, job_type="comparison", config=config) as tracker:
        tracker.log_table("comparison", frame)
    return tracker.url


def _write_report(comparison: Comparison, means: Means, tables: ResultTables, folder: Path) -> None:
    against_settings = draw_against_settings(comparison, means, folder)
    tradeoff, delays, windows = draw_by_scenario(comparison, means, folder)
    others = [name for name in comparison.metrics if name not in comparison.shown_metrics]
    causes = [name for name in others if name.startswith("cause.")]
    classes = [name for name in others if name.startswith("class.")]
    others = [name for name in others if name not in {*causes, *classes}]
    sections = [
        Section("Results", [_METHOD], tables.of(comparison.shown_metrics), against_settings),
        Section("Successes against delay", figures=[tradeoff]),
        Section("Delay distribution", figures=[delays]),
        Section("Over the run", figures=[windows]),
        Section("Causes of failure", tables=[tables.means(some) for some in _batches(causes)]),
        Section("Classes", tables=[tables.means(some) for some in _by_class(classes)]),
        Section("Other metrics", tables=[t for some in _batches(others) for t in tables.of(some)]),
        Section("Settings", tables=[settings_table(comparison)], folded=True),
    ]
    sections = [section for section in sections if section.tables or section.figures]
    notes = list(comparison.warnings())
    if (scenarios := len({each.scenario for each in comparison.experiments})) > MOST_PANELS:
        notes.append(
            f"Figures with a panel for each scenario show at most {MOST_PANELS} of the "
            f"{scenarios:,}. To see others, compare fewer directories."
        )
    if len(comparison.shown_metrics) > MOST_METRICS:
        notes.append(f"Figures show the first {MOST_METRICS} of the chosen metrics.")
    if comparison.skipped:
        notes.append(f"Directories skipped: {len(comparison.skipped):,}. They are listed last.")
        sections.append(Section("Skipped", comparison.skipped))
    runs = sum(len(experiment.runs) for experiment in comparison.experiments)
    write_page(folder, f"Comparison of {runs:,} run{'s' * (runs > 1)}", notes, sections)


def _batches(metrics: list[str]) -> list[list[str]]:
    count = math.ceil(len(metrics) / _METRICS_PER_TABLE)
    return [
        metrics[n * len(metrics) // count : (n + 1) * len(metrics) // count] for n in range(count)
    ]


def _by_class(metrics: list[str]) -> list[list[str]]:
    classes = defaultdict(list)
    for name in metrics:
        classes[name.rpartition(".")[0]].append(name)
    return list(classes.values())


def draw_against_settings(comparison: Comparison, means: Means, folder: Path) -> list[Path]:
    """The chosen metrics against each swept number, and over the first two as a heatmap."""
    options, files = comparison.options, []
    metrics = [column_of(comparison, name) for name in comparison.shown_metrics[:MOST_METRICS]]
    for key in [options.x] if options.x else means.swept_numbers:
        files.append(_free(folder, f"sweep_{_in_a_name(key)}"))
        draw_sweep(means, metrics, key, options.form, files[-1])
    swept = means.swept_on_their_own()
    if not options.x and not swept:
        files.append(folder / "means.png")
        draw_sweep(means, metrics, means.usual_x(), options.form, files[-1])
    axes = [key for key in (options.x, options.y) if key] or swept[:2]
    if len(axes) == 2:
        x, y = axes
        files.append(_free(folder, f"heatmap_{_in_a_name(x)}_{_in_a_name(y)}"))
        draw_heatmaps(means, metrics, x, y, options.form, files[-1])
    return files


def draw_by_scenario(comparison: Comparison, means: Means, folder: Path) -> list[Path]:
    """The trade-off, the delays and the windows."""
    runs, form = [each.runs for each in comparison.experiments], comparison.options.form
    form = replace(form, height=None)
    tradeoff, delays, windows = (folder / f"{n}.png" for n in ("tradeoff", "delays", "windows"))
    draw_tradeoff(means, form, tradeoff)
    draw_delays(means, lambda place: pooled_delays(runs[place]), form, delays)
    draw_windows(means, lambda place: mean_windows(runs[place]), PAPER_METRICS, form, windows)
    return [tradeoff, delays, windows]


def _in_a_name(key: str) -> str:
    return re.sub(r"[^A-Za-z0-9_.]", "_", key)[:_LONGEST_KEY]


def _free(folder: Path, name: str) -> Path:
    """Two keys in another alphabet can come to one name."""
    while (file := folder / f"{name}.png").exists():
        name += "_"
    return file
