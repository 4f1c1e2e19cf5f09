"""A comparison for people: its verdict in words, and its tables."""

from collections import defaultdict
from collections.abc import Sequence

from qnexp.comparison.comparison import Comparison
from qnexp.comparison.experiments import Difference, Experiment, is_significant
from qnexp.comparison.page import Table
from qnexp.figures.labels import GROWING, AsTyped, in_a_sentence, joined, split_unit
from qnexp.figures.means import PARTS, parts_in
from qnexp.figures.names import Names
from qnexp.figures.spelling import MISSING, is_scheduler_key, percent, suited, typed
from qnexp.identity.description import REPLICATE_KEYS


class ResultTables:
    """With proper names, or for a terminal with the names that one types."""

    def __init__(self, comparison: Comparison, for_terminal: bool = False) -> None:
        self._comparison, self._for_terminal = comparison, for_terminal
        self._experiments, self._metric = comparison.experiments, comparison.wording.metric
        self._wording = wording = AsTyped() if for_terminal else comparison.wording
        self._names = Names([each.settings for each in self._experiments], comparison.keys, wording)
        self._keys = [key for key in comparison.keys if not is_scheduler_key(key)]
        hidden = () if "key_flows" in comparison.kinds else ("key_bits_per_s", "qber")
        self.defined = [
            name
            for name in comparison.metrics
            if not name.endswith(hidden) or name.endswith(tuple(comparison.shown))
            if any(each.mean(name).mean is not None for each in self._experiments)
        ]
        """The metrics that have a mean, with those of key only where key was wanted."""

    def verdict(self) -> list[str]:
        """A sentence for each scheduler that differs from its baseline, and then the ties."""
        rivals, sentences, rest = defaultdict(list), [], defaultdict(list)
        for gap in (e.difference for some in self._comparison.scenarios for e in some):
            if gap:
                rivals[self._scheduler(gap.experiment), self._scheduler(gap.baseline)].append(gap)
        for (name, baseline), gaps in rivals.items():
            found = self._findings(gaps)
            if found.keys() - {"tie"}:
                sentences.append(_sentence(name, baseline, found))
            else:
                rest[not found, baseline].append(name)
        for (is_untested, baseline), some in sorted(rest.items()):
            names, verb = joined(some), "tie" if some[1:] else "ties"
            tie = f"{names} {verb} with {baseline}: no difference is beyond chance."
            untested = f"It takes several shared seeds to tell {names} from {baseline}."
            sentences.append(untested if is_untested else tie)
        return sentences

    def _findings(self, gaps: Sequence[Difference]) -> dict[str, list[str]]:
        """For each outcome, its metrics with their sizes. A tie must be one in every test."""
        found, scenarios = defaultdict(list), len(self._comparison.scenarios)
        for metric in self._comparison.shown:
            label = in_a_sentence(split_unit(self._metric(metric))[0])
            outcomes = {gap: word for gap in gaps if (word := gap.outcome(metric))}
            if set(outcomes.values()) == {"tie"}:
                where = f" (in the {len(outcomes):,} of {len(gaps):,} scenarios with a test)"
                found["tie"].append(label if len(outcomes) == len(gaps) else label + where)
            for word in dict.fromkeys(each for each in outcomes.values() if each != "tie"):
                some = [gap for gap in outcomes if outcomes[gap] == word]
                where = f", in {len(some):,} of {len(gaps):,} scenarios"
                if len(some) == scenarios:
                    where = ", in every scenario" if scenarios > 1 else ""
                elif len(some) == 1:
                    scenario = self._names.scenario(some[0].baseline.settings)
                    where = f", with {in_a_sentence(scenario).replace(': ', ' ')}"
                found[word].append(f"{label} ({_size(some, metric)}{where})")
        return found

    def overview(self) -> Table:
        """The shown metrics, from the best scheduler down, each beside its outcome."""
        comparison, columns = self._comparison, []
        ranked = [each for scenario in comparison.scenarios for each in scenario]
        experiments = self._experiments if comparison.wording.order else ranked
        baselines = {gap.baseline for gap in comparison.differences}
        for metric in comparison.shown:
            means = [suited(*each.mean(metric)) for each in experiments]
            words = [_against_baseline(each, metric, each in baselines) for each in experiments]
            if self._for_terminal:  # One cell, which a narrow terminal cannot split.
                width = max(map(len, words))
                means = [f"{mean} {word:>{width}}" for mean, word in zip(means, words, strict=True)]
            columns.append([self._metric(metric), *means])
            columns += [] if self._for_terminal else [["", *words]]
        header, *rows = zip(*columns, strict=True)
        return self._table(self._title(), header, list(zip(experiments, rows, strict=True)))

    def means(self, metrics: Sequence[str]) -> Table:
        rows = [(each, [suited(*each.mean(m)) for m in metrics]) for each in self._experiments]
        return self._table(self._title(), [*map(self._metric, metrics)], rows)

    def differences(self, relative: bool) -> list[Table]:
        """One for each baseline, in the metrics' units or in percent."""
        metrics, rows = self._comparison.shown, defaultdict(list)
        spell, measure = (percent, Difference.relative) if relative else (suited, Difference.mean)
        for gap in filter(None, (each.difference for each in self._experiments)):
            cells = [str(gap.pairs)]
            for metric in metrics:
                text = spell(*measure(gap, metric), signed=True)
                is_marked = is_significant(gap.corrected[metric]) and text != MISSING
                cells.append(f"* {text}" if is_marked else text)
            rows[self._scheduler(gap.baseline)].append((gap.experiment, cells))
        labels = [split_unit(n)[0] if relative else n for n in map(self._metric, metrics)]
        title = "{} differences from {}. * is significant at 5% after Holm's correction"
        what = "Relative" if relative else "Paired"
        return [self._table(title.format(what, n), ["Pairs", *labels], rows[n]) for n in rows]

    def others(self) -> list[Table]:
        """The means that no other table has, six to a table."""
        plain = (name for name in self.defined if not name.startswith(("flow.", "class.")))
        names = [name for name in plain if name not in self._comparison.shown]
        return [self.means(names[start : start + 6]) for start in range(0, len(names), 6)]

    def parts(self, series: str | None) -> list[Table]:
        """A row for each flow or class of each experiment, if there are any."""
        names, metrics = parts_in(self.defined, series) if series else ([], [])
        if not series or not names:
            return []
        group, rows = PARTS[series], []
        for each in self._experiments:
            for name in names:
                cells = [suited(*each.mean(f"{group}.{name}.{metric}")) for metric in metrics]
                if set(cells) != {MISSING}:
                    rows.append((each, [self._comparison.wording.value(group, name), *cells]))
        header = [group.capitalize(), *map(self._metric, metrics)]
        return [self._table(f"Means for each {group}", header, rows, further_names=1)]

    def settings(self) -> Table:
        """Every setting, also those that the labels leave out."""
        values: dict[str, dict[str, None]] = defaultdict(dict)
        for key, value in (item for each in self._experiments for item in each.settings.items()):
            values[key][typed(value)] = None
        rows = [[key, "; ".join(values[key])] for key in sorted(values)]
        return Table("The values that these runs had", ["Key", "Values"], rows, name_columns=2)

    def _scheduler(self, experiment: Experiment) -> str:
        return self._names.scheduler(experiment.settings)

    def _table(
        self,
        title: str,
        header: Sequence[str],
        rows: Sequence[tuple[Experiment, Sequence[str]]],
        further_names: int = 0,
    ) -> Table:
        """With each experiment's scenario and scheduler before its cells."""
        wording, keys, whole = self._wording, self._keys, []
        for each, cells in rows:
            given = each.settings
            scenario = (wording.value(key, given[key]) if key in given else MISSING for key in keys)
            mark = f" {GROWING}" if each.growing_queues else ""
            whole.append([*scenario, self._scheduler(each) + mark, *cells])
        names = [wording.key(key) for key in (*keys, "scheduler")]
        return Table(title, [*names, *header], whole, len(names) + further_names)

    def _title(self) -> str:
        experiments, warmup = self._experiments, self._comparison.runs[0].warmup_slots
        seeds = ", ".join(
            key
            for place, key in enumerate(REPLICATE_KEYS)
            if any(len({run.replicate[place] for run in each.runs}) > 1 for each in experiments)
        )
        counts = [len(each.runs) for each in experiments]
        runs = " to ".join(f"{count:,}" for count in sorted({min(counts), max(counts)}))
        title = f"Means ± 95% intervals over {seeds}, of {runs} runs each" if seeds else "One seed"
        return f"{title}, from slot {warmup:,} on" if warmup else title


def _against_baseline(experiment: Experiment, metric: str, is_baseline: bool) -> str:
    if not (gap := experiment.difference):
        return "baseline" if is_baseline and experiment.mean(metric).mean is not None else ""
    word, size = gap.outcome(metric), gap.relative(metric).mean
    if word is None:
        return "" if size is None else percent(size, signed=True)
    return word if word == "tie" or size is None else f"{percent(abs(size))} {word}"


def _sentence(name: str, baseline: str, found: dict[str, list[str]]) -> str:
    judged = [word for word in found if word in ("better", "worse")]  # The headline's is first.
    if judged:
        text = f"{name} is {judged[0]} than {baseline} in {joined(found[judged[0]])}."
        text += "".join(f" It is {word} in {joined(found[word])}." for word in judged[1:])
    if others := [*found.get("higher", ()), *found.get("lower", ())]:
        start = f"{text} It also differs" if judged else f"{name} differs from {baseline}"
        text = f"{start} in {joined(others)}."
    return f"{text} They tie in {joined(found['tie'])}." if "tie" in found else text


def _size(gaps: Sequence[Difference], metric: str) -> str:
    """Of differences that go the same way: one with its interval, or the range of several."""
    way, shares = gaps[0].direction(metric), [gap.relative(metric) for gap in gaps]
    sizes = sorted(abs(mean) for mean, _ in shares if mean is not None)
    if len(sizes) < len(shares):  # The baseline has 0.
        return way
    if len(sizes) == 1:
        return f"{percent(sizes[0], shares[0].ci95)} {way}"
    return f"{' to '.join(dict.fromkeys(map(percent, (sizes[0], sizes[-1]))))} {way}"
