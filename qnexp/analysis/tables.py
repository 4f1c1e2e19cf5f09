"""A comparison as tables for people."""

from collections.abc import Iterable, Mapping, Sequence

from qnexp.analysis.comparison import GROWING, Comparison
from qnexp.analysis.experiments import Experiment
from qnexp.analysis.intervals import Estimate
from qnexp.analysis.metrics import METRICS, PAPER_METRICS
from qnexp.analysis.report.table import MISSING, Table, plus_minus
from qnexp.analysis.varying import shown, spelled


def result_tables(comparison: Comparison, metrics: Sequence[str] = PAPER_METRICS) -> list[Table]:
    """The means, then the differences from each baseline."""
    return [_means_table(comparison, metrics), *_difference_tables(comparison, metrics)]


def _means_table(comparison: Comparison, metrics: Sequence[str]) -> Table:
    rows = [
        [*_names(comparison, each), str(len(each.runs)), *_cells(each.means, metrics, signed=False)]
        for each in comparison.experiments
    ]
    seeds = sorted({key for each in comparison.experiments for key in each.varied_seeds})
    title = f"Means ± 95% intervals over {', '.join(seeds)}" if seeds else "One seed: no intervals"
    return _table(title, comparison, "Runs", metrics, rows)


def _difference_tables(comparison: Comparison, metrics: Sequence[str]) -> list[Table]:
    by_baseline: dict[str, list[list[str]]] = {}
    for experiment, difference in comparison.differences.items():
        cells = _cells(difference.means, metrics, signed=True)
        row = [*_names(comparison, experiment), str(difference.pairs), *cells]
        by_baseline.setdefault(difference.baseline.scheduler, []).append(row)
    title = "Paired differences from {}, on the same requests"
    return [
        _table(title.format(baseline), comparison, "Pairs", metrics, rows)
        for baseline, rows in by_baseline.items()
    ]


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


def _table(
    title: str, comparison: Comparison, count: str, metrics: Sequence[str], rows: list[list[str]]
) -> Table:
    names = [*comparison.scenario_keys, "scheduler"]
    header = [*names, count, *(METRICS[name].heading for name in metrics)]
    return Table(title, header, rows, name_columns=len(names))


def _names(comparison: Comparison, experiment: Experiment) -> list[str]:
    scenario = (shown(experiment.settings, key) or MISSING for key in comparison.scenario_keys)
    return [*scenario, experiment.scheduler + (f" {GROWING}" if experiment.growing_queues else "")]


def _cells(means: Mapping[str, Estimate], metrics: Sequence[str], signed: bool) -> Iterable[str]:
    return (plus_minus(*means[name], METRICS[name].decimals, signed) for name in metrics)
