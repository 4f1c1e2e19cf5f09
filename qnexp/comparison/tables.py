"""A comparison as tables for people."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from statistics import fmean

from qnexp.comparison.comparison import Comparison
from qnexp.comparison.experiments import (
    Difference,
    Experiment,
    Place,
    is_lower_better,
    is_significant,
)
from qnexp.comparison.intervals import Estimate
from qnexp.comparison.page import MISSING, Table, suited
from qnexp.figures.labels import GROWING, in_a_sentence, split_unit
from qnexp.figures.means import PARTS, Means, part_names
from qnexp.figures.spelling import shown, spelled

_MARK_EXPLAINED = "* is significant at 5% after Holm's correction"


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

    def of(self, metrics: Sequence[str], gains: bool = True) -> list[Table]:
        """The means, then the differences from each baseline, and then the relative gains."""
        return [
            self.means(metrics),
            *self._differences(metrics),
            *(self._gains(metrics) if gains else ()),
        ]

    def by_part(self) -> list[Table]:
        """With `--series`, each flow's or class's means."""
        if not (series := self._comparison.options.series):
            return []
        return [self.parts(PARTS[series], self._comparison.series_metrics)]

    def parts(self, group: str, metrics: Sequence[str]) -> Table:
        """A row for each flow or class of each experiment."""
        rows = [
            [*self._named(each), self._wording.value(group, name), *(suited(*m) for m in means)]
            for each in self._comparison.experiments
            for name in part_names(self._comparison.metrics, group, metrics)
            for means in [[each.mean(f"{group}.{name}.{metric}") for metric in metrics]]
            if any(mean is not None for mean, _ in means)
        ]
        header = [*self._header, group.capitalize(), *map(self._wording.metric, metrics)]
        return Table(f"Means for each {group}", header, rows, len(self._header) + 1)

    def ranking(self) -> tuple[str, list[Table]]:
        """By the first of the shown metrics: the outcome in words, and as tables."""
        metric = self._comparison.shown_metrics[0]
        ranked, label = self._comparison.ranking(metric), self._wording.metric(metric)
        by = f"{in_a_sentence(label)}, {'lowest' if is_lower_better(metric) else 'highest'} first"
        if sum(map(len, ranked)) < 2:
            return "", []
        paired = any(place.behind for places in ranked for place in places)
        rows = []
        for place in (place for places in ranked for place in places):
            *scenario, scheduler = self._named(place.experiment)
            names = [*scenario, str(place.rank)] if paired else [str(place.rank), *scenario]
            rows.append([*names, scheduler, suited(*place.experiment.mean(metric))])
            gap = _percent(place.behind.relative(metric)) if place.behind else ""
            rows[-1] += [_marked(gap, place.is_significant)] * paired
        *scenario, scheduler = self._header
        header = [*scenario, "Rank", scheduler, label, "Against the first (%)"]
        if not paired:
            header = ["Rank", *self._header, label]
        title = f"Ranking by {by}" + f". {_MARK_EXPLAINED}" * paired
        tables = [Table(title, header, rows, len(self._header) + 1)]
        if not paired:
            return "", tables
        contests = [places for places in ranked if len(places) > 1]
        if len(contests) == 1:
            return f"Ranked by {by}, {self._outcome(contests[0])}.", tables
        overall = self._overall(contests)
        _, name, _, firsts, clear = overall.rows[0]
        verdict = (
            f"Ranked by {by}, {name} has the best mean rank. It is first in {firsts} scenarios, "
            f"and significantly ahead of all others in {int(clear) or 'none'}."
        )
        if (tied := [row[1] for row in overall.rows if row[0] == "1"])[1:]:
            verdict = f"Ranked by {by}, {' and '.join(tied)} share the best mean rank."
        return verdict, [overall, *tables]

    def _outcome(self, places: Sequence[Place]) -> str:
        first, *others = (self._names[place.experiment][-1] for place in places)
        close = [name for name, p in zip(others, places[1:], strict=True) if not p.is_significant]
        if places[1].rank == 1:
            return f"{first} and {others[0]} are level"
        if not close:
            return f"{first} is significantly ahead of {'all others' if others[1:] else others[0]}"
        if all(place.behind and place.behind.pairs < 2 for place in places[1:]):
            return f"{first} is first, but it takes several shared seeds to tell that from chance"
        return f"{first} is first, but not significantly ahead of {', '.join(close)}"

    def _overall(self, contests: Sequence[Sequence[Place]]) -> Table:
        results = defaultdict(list)
        for places in contests:
            clear = all(place.is_significant for place in places[1:])
            for place in places:
                results[self._names[place.experiment][-1]].append((place.rank, clear))
        means = {name: fmean(rank for rank, _ in each) for name, each in results.items()}
        rows = [
            [
                str(1 + sum(other < means[name] for other in means.values())),
                name,
                f"{means[name]:.2f}",
                f"{sum(rank == 1 for rank, _ in results[name])} of {len(results[name])}",
                str(results[name].count((1, True))),
            ]
            for name in sorted(means, key=means.__getitem__)
        ]
        header = ["Rank", self._header[-1], "Mean rank", "First in", "Significantly ahead in"]
        return Table(f"Over {len(contests):,} scenarios", header, rows, 2)

    def means(self, metrics: Sequence[str]) -> Table:
        experiments, warmup = self._comparison.experiments, self._comparison.options.warmup_slots
        rows = [
            [*self._named(each), str(len(each.runs)), *(suited(*each.mean(m)) for m in metrics)]
            for each in experiments
        ]
        seeds = ", ".join(sorted({key for each in experiments for key in each.varied_seeds}))
        trained = self._comparison.are_trainings
        title = f"Means ± 95% intervals over {seeds}" if seeds else "One seed: no intervals"
        return self._table(
            title
            + f", from slot {warmup:,} on" * (warmup > 0)
            + ", at the last evaluation" * trained,
            "Trainings" if trained else "Runs",
            metrics,
            rows,
        )

    def _differences(self, metrics: Sequence[str]) -> list[Table]:
        title = "Paired differences from {}, on the same requests"
        return self._paired(title, metrics, lambda gap, name: suited(*gap.mean(name), signed=True))

    def _gains(self, metrics: Sequence[str]) -> list[Table]:
        title = "Relative gains over {}, in percent"
        tables = self._paired(title, metrics, lambda gap, name: _percent(gap.relative(name)))
        plain = [f"{split_unit(self._wording.metric(name))[0]} (%)" for name in metrics]
        return [replace(each, header=[*self._header, "Pairs", *plain]) for each in tables]

    def _paired(
        self, title: str, metrics: Sequence[str], text: Callable[[Difference, str], str]
    ) -> list[Table]:
        comparison, by_baseline = self._comparison, defaultdict(list)
        for each in comparison.experiments:
            if difference := comparison.differences.get(each):
                cells = (
                    _marked(text(difference, name), is_significant(comparison.p_value(each, name)))
                    for name in metrics
                )
                row = [*self._named(each), str(difference.pairs), *cells]
                by_baseline[self._names[difference.baseline][-1]].append(row)
        return [
            self._table(f"{title.format(baseline)}. {_MARK_EXPLAINED}", "Pairs", metrics, rows)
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


def _percent(share: Estimate) -> str:
    mean, ci95 = (None if each is None else 100 * each for each in share)
    return suited(mean, ci95, signed=True)


def _marked(text: str, significant: bool) -> str:
    return f"* {text}" if significant and text != MISSING else text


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
