"""A comparison as tables for people."""

from collections import defaultdict
from collections.abc import Sequence

from qnexp.comparison.comparison import Comparison
from qnexp.comparison.experiments import Experiment, is_significant
from qnexp.comparison.page import MISSING, Table, percent, suited
from qnexp.comparison.verdict import outcome, verdict
from qnexp.figures.labels import GROWING, in_a_sentence, split_unit
from qnexp.figures.means import PARTS, Means, part_names
from qnexp.figures.spelling import shown


class ResultTables:
    """With proper names if there are `means`, and otherwise with the names that one types."""

    def __init__(self, comparison: Comparison, means: Means | None = None) -> None:
        self._comparison, self._wording = comparison, comparison.options.wording
        self._for_terminal, keys = means is None, comparison.scenario_keys
        self._header = [self._wording.key(k) if means else k for k in [*keys, "scheduler"]]
        self._cells, self._names = {}, {}
        for place, each in enumerate(comparison.experiments):
            values = [shown(each.settings, key) for key in keys]
            self._names[each] = each.scenario, each.scheduler
            if means:
                row = means.rows[place]
                values = [
                    v and self._wording.value(k, row[k]) for k, v in zip(keys, values, strict=True)
                ]
                self._names[each] = (
                    in_a_sentence(means.scenario(row)).replace(":", ""),
                    means.scheduler(row),
                )
            scheduler = self._names[each][1] + (f" {GROWING}" if each.growing_queues else "")
            self._cells[each] = [*(value or MISSING for value in values), scheduler]

    def verdict(self) -> list[str]:
        return verdict(self._comparison, self._names.__getitem__)

    def overview(self) -> Table:
        """The shown metrics, from the best scheduler down, each beside its outcome."""
        comparison, metrics = self._comparison, self._comparison.shown_metrics
        ranked = [each for scenario in comparison.scenarios for each in scenario]
        experiments = comparison.experiments if self._wording.order else ranked
        header, columns = [*self._header], []
        for metric in metrics:
            means = [suited(*each.mean(metric)) for each in experiments]
            words = [self._against_baseline(each, metric) for each in experiments]
            header.append(self._wording.metric(metric))
            if self._for_terminal:  # One cell, which a narrow terminal cannot split.
                width = max(map(len, words))
                columns.append([f"{m} {w:>{width}}" for m, w in zip(means, words, strict=True)])
            else:
                columns += [means, words]
                header.append("")
        rows = [[*self._cells[e], *cells] for e, *cells in zip(experiments, *columns, strict=True)]
        return Table(self._title(), header, rows, len(self._header))

    def _against_baseline(self, experiment: Experiment, metric: str) -> str:
        differences = self._comparison.differences
        if experiment not in differences:
            is_baseline = experiment in self._comparison.baselines
            return "baseline" if is_baseline and experiment.mean(metric).mean is not None else ""
        word, share = outcome(self._comparison, experiment, metric), differences[experiment]
        size = share.relative(metric).mean
        if word is None:
            return "" if size is None else percent(size, signed=True)
        return word if word == "tie" or size is None else f"{percent(abs(size))} {word}"

    def means(self, metrics: Sequence[str]) -> Table:
        experiments, labels = self._comparison.experiments, map(self._wording.metric, metrics)
        rows = [[*self._cells[e], *(suited(*e.mean(m)) for m in metrics)] for e in experiments]
        return Table(self._title(), [*self._header, *labels], rows, len(self._header))

    def _title(self) -> str:
        experiments, warmup = self._comparison.experiments, self._comparison.options.warmup_slots
        seeds = ", ".join(sorted({key for each in experiments for key in each.varied_seeds}))
        counts = [len(each.runs) for each in experiments]
        runs = " to ".join(f"{count:,}" for count in sorted({min(counts), max(counts)}))
        title = f"Means ± 95% intervals over {seeds}, of {runs} runs each" if seeds else "One seed"
        return f"{title}, from slot {warmup:,} on" if warmup else title

    def differences(self, metrics: Sequence[str], relative: bool = False) -> list[Table]:
        """One for each baseline, in the metrics' units or in percent."""
        comparison, by_baseline = self._comparison, defaultdict(list)
        for each in filter(comparison.differences.__contains__, comparison.experiments):
            gap = comparison.differences[each]
            row = [*self._cells[each], str(gap.pairs)]
            for metric in metrics:
                text = suited(*gap.mean(metric), signed=True)
                text = percent(*gap.relative(metric), signed=True) if relative else text
                marked = is_significant(comparison.p_value(each, metric)) and text != MISSING
                row.append(f"* {text}" if marked else text)
            by_baseline[self._names[gap.baseline][1]].append(row)
        labels = [self._wording.metric(metric) for metric in metrics]
        header = [*self._header, "Pairs", *(split_unit(n)[0] if relative else n for n in labels)]
        title = "{} differences from {}. * is significant at 5% after Holm's correction"
        what = "Relative" if relative else "Paired"
        return [
            Table(title.format(what, baseline), header, rows, len(self._header))
            for baseline, rows in by_baseline.items()
        ]

    def by_series(self) -> list[Table]:
        """With `--series`, each flow's or class's means."""
        series = self._comparison.options.series
        return [self.parts(PARTS[series], self._comparison.series_metrics)] if series else []

    def parts(self, group: str, metrics: Sequence[str]) -> Table:
        """A row for each flow or class of each experiment."""
        rows = [
            [*self._cells[each], self._wording.value(group, name), *(suited(*m) for m in means)]
            for each in self._comparison.experiments
            for name in part_names(self._comparison.metrics, group, metrics)
            for means in [[each.mean(f"{group}.{name}.{metric}") for metric in metrics]]
            if any(mean is not None for mean, _ in means)
        ]
        header = [*self._header, group.capitalize(), *map(self._wording.metric, metrics)]
        return Table(f"Means for each {group}", header, rows, len(self._header) + 1)


def settings_table(comparison: Comparison) -> Table:
    """Every setting, also those that the labels leave out."""
    values: dict[str, dict[str, None]] = defaultdict(dict)
    for settings in (each.settings for each in comparison.experiments):
        for key in settings:
            values[key][shown(settings, key)] = None
    rows = [[key, "; ".join(values[key])] for key in sorted(values)]
    return Table("The values that these runs had", ["Key", "Values"], rows, name_columns=2)
