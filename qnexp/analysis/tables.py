"""A comparison as tables for people."""

from collections.abc import Sequence

from qnexp.analysis.comparison import GROWING, Comparison
from qnexp.analysis.experiments import Experiment
from qnexp.analysis.report.table import MISSING, Table, suited
from qnexp.analysis.varying import shown, spelled
from qnexp.figures.means import Means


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
