"""Is a scheduler better: its runs beside the baselines' in each scenario, and the verdict."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from qnexp.comparison.experiments import Difference, Experiment
from qnexp.comparison.intervals import UNDEFINED, Estimate
from qnexp.comparison.page import MISSING, PAGE, Section, Table, suited, write_page
from qnexp.comparison.runs import read_run
from qnexp.errors import InputError
from qnexp.figures.labels import metric_label
from qnexp.figures.spelling import is_scheduler_key, printable
from qnexp.formats.table import write_csv
from qnexp.messages import some
from qnexp.studies.suite import SUITE, VERSION, ceiling, run_baselines
from qnexp.studies.trials import Case, Runner, Trial, cases, key_of, run_groups, warnings_of

FILES = (PAGE, "evaluation.csv", "evaluation.png", "evaluation.pdf")

_TIME = "scheduling_ms_per_slot"
_OUTCOMES = {
    "wins": "wins",
    "ties": "ties",
    "loses": "loses",
    "undecided": "cannot be judged",
    "fails": "fails",
    "refused": "is refused",
}
_METHOD = (
    "All schedulers of a scenario met the same requests on the same network. A scheduler is set "
    "against the baseline with the best mean, other than itself. It wins or loses if the 95% "
    "interval of their paired difference leaves out 0, and otherwise it ties. The ceiling is the "
    "most that any scheduler could expect, and it may lie out of reach. Scheduling time is wall "
    "time, and that of a baseline may have been measured in an earlier evaluation."
)


@dataclass(eq=False)
class SchedulerRuns:
    """A scheduler in one scenario."""

    overrides: list[str]
    """Its own, among them `scheduler=NAME`."""
    case: Case
    is_baseline: bool = False
    trials: list[Trial] = field(default_factory=list)
    error: str | None = None

    @property
    def name(self) -> str:
        chosen = [text for text in self.overrides if key_of(text) == "scheduler"]
        return printable(chosen[-1].partition("=")[2])

    @property
    def options(self) -> str:
        return printable(" ".join(text for text in self.overrides if key_of(text) != "scheduler"))

    @property
    def label(self) -> str:
        return f"{self.name} {self.options}".rstrip()

    @cached_property
    def experiment(self) -> Experiment:
        return Experiment([read_run(each.result) for each in self.trials if each.result], "", "")

    def take(self, trials: list[Trial]) -> None:
        """One seed that fails is enough, since a mean of the others would flatter it."""
        self.trials = trials
        self.error = next((each.error for each in trials if each.error is not None), None)

    def mean(self, metric: str) -> Estimate:
        return UNDEFINED if self.error else self.experiment.mean(metric)

    def trouble(self) -> tuple[str, str]:
        """Whether it `fails` or is `refused`, and the reason in a line."""
        error = self.error or ""
        failed = sum(each.error is not None for each in self.trials)
        seeds = f" (in {failed} of {len(self.trials)} runs)" * (0 < failed < len(self.trials))
        if error.startswith("Traceback") or "\nTraceback (most" in error:
            last = re.split(r"(?m)^  .*\n", error)[-1]
            return "fails", printable(". ".join(last.splitlines())) + seeds
        is_allocation = re.match(r"scheduler \S+, slot \d+: ", error)
        return "fails" if is_allocation else "refused", printable(" ".join(error.split())) + seeds


class Verdict(NamedTuple):
    outcome: str
    """A key of `_OUTCOMES`."""
    rival: SchedulerRuns | None = None
    gain: Estimate = UNDEFINED
    """As a share of the rival's mean."""
    reason: str | None = None


@dataclass
class ScenarioRuns:
    """One scenario, with all who ran in it."""

    experiment: str
    overrides: list[str]
    label: str
    candidates: list[SchedulerRuns] = field(default_factory=list)
    baselines: list[SchedulerRuns] = field(default_factory=list)
    ceiling: float | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def metric(self) -> str:
        return SUITE[self.experiment].metric

    def schedulers(self) -> list[SchedulerRuns]:
        """A baseline that is also under evaluation is listed once."""
        others = (b for b in self.baselines if not any(_same(b, c) for c in self.candidates))
        return [*self.candidates, *others]

    def share(self, scheduler: SchedulerRuns) -> float | None:
        mean = scheduler.mean(self.metric).mean
        return mean / self.ceiling if mean is not None and self.ceiling else None

    def verdict(self, scheduler: SchedulerRuns) -> Verdict:
        if scheduler.error:
            outcome, reason = scheduler.trouble()
            return Verdict(outcome, reason=reason)
        means = {b: b.mean(self.metric).mean for b in self.baselines if not _same(b, scheduler)}
        scores = {baseline: mean for baseline, mean in means.items() if mean is not None}
        if not scores or scheduler.mean(self.metric).mean is None:
            return Verdict("undecided", reason=f"there is no {self.metric} to compare")
        rival = max(scores, key=scores.__getitem__)
        difference = Difference(scheduler.experiment, rival.experiment)
        gain = difference.relative(self.metric)
        gap, ci95 = difference.mean(self.metric) if gain.mean is None else gain
        if gap is None or ci95 is None:
            return Verdict("undecided", rival, gain, "one seed cannot tell a gain from chance")
        return Verdict("wins" if gap > ci95 else "loses" if gap < -ci95 else "ties", rival, gain)


def _same(one: SchedulerRuns, other: SchedulerRuns) -> bool:
    if one.error or other.error:
        return one.overrides == other.overrides
    return one.experiment.settings == other.experiment.settings


def _is_the_schedulers(override: str) -> bool:
    key = key_of(override)
    return is_scheduler_key(key) or key in ("milp_similarity", "max_utility_alpha")


def evaluate(runner: Runner, seeds: int | None, quick: bool) -> "Evaluation":
    """The runner's overrides choose the experiments and the schedulers."""
    scenarios = _scenarios(cases(runner, seeds), quick)
    candidates = [each for scenario in scenarios for each in scenario.candidates]
    for each in candidates:
        try:
            runner.build(each.case.jobs()[0])
        except InputError as error:
            each.error = str(error)
    if not (going := [each for each in candidates if not each.error]):
        raise InputError(candidates[0].error)
    for each, trials in zip(going, run_groups(runner, [e.case.jobs() for e in going]), strict=True):
        each.take(trials)
    evaluation = Evaluation(scenarios, quick)
    if evaluation.has_results():
        _add_baselines(runner, scenarios)
    return evaluation


def _scenarios(every: Sequence[Case], quick: bool) -> list[ScenarioRuns]:
    scenarios: dict[tuple[str, ...], ScenarioRuns] = {}
    for case in every:
        own = [text for text in case.overrides if _is_the_schedulers(text)]
        shared = [text for text in case.overrides if text not in own]
        if "scheduler" not in map(key_of, own):
            raise InputError("name the scheduler to evaluate, as in scheduler=max_success")
        name = [text for text in shared if key_of(text) == "experiment"][-1].partition("=")[2]
        if name not in SUITE:
            raise InputError(
                f"experiment={name}: is no scenario of the suite; choose from {', '.join(SUITE)}"
            )
        swept = [text for text in case.swept if text in shared and key_of(text) != "experiment"]
        scenario = ScenarioRuns(name, shared, printable(" ".join([name, *swept])))
        scenario = scenarios.setdefault(tuple(shared), scenario)
        slots = SUITE[name].quick_slots if quick else SUITE[name].slots
        length = [f"slots={slots}"] * ("slots" not in map(key_of, shared))
        scenario.candidates.append(
            SchedulerRuns(own, case._replace(overrides=[*length, *shared, *own]))
        )
    return list(scenarios.values())


def _add_baselines(runner: Runner, scenarios: Sequence[ScenarioRuns]) -> None:
    for scenario in scenarios:
        first = scenario.candidates[0]
        shared = [text for text in first.case.overrides if text not in first.overrides]
        for text in SUITE[scenario.experiment].baselines:
            own = f"scheduler={text}".split()
            baseline = SchedulerRuns(own, first.case._replace(overrides=[*shared, *own]), True)
            scenario.baselines.append(baseline)
            try:
                runner.build(baseline.case.jobs()[0])
            except InputError as error:
                baseline.error = str(error)
    going = [each for scenario in scenarios for each in scenario.baselines if not each.error]
    trials = iter(run_baselines(runner, [job for each in going for job in each.case.jobs()]))
    for each in going:
        each.take([next(trials) for _ in each.case.seeds])
    for scenario in scenarios:
        finished = (each for each in [*scenario.baselines, *scenario.candidates] if not each.error)
        if whole := next(finished, None):
            results = [each.result for each in whole.trials if each.result]
            scenario.ceiling, scenario.notes = ceiling(results, scenario.metric)


class Evaluation:
    def __init__(self, scenarios: list[ScenarioRuns], quick: bool) -> None:
        self.scenarios, self._quick = scenarios, quick

    def has_results(self) -> bool:
        return any(not each.error for scenario in self.scenarios for each in scenario.candidates)

    def title(self) -> str:
        labels = self._by_candidate()
        return f"Evaluation of {next(iter(labels)) if len(labels) == 1 else 'several schedulers'}"

    def _by_candidate(self) -> dict[str, list[tuple[ScenarioRuns, SchedulerRuns]]]:
        entries: dict[str, list[tuple[ScenarioRuns, SchedulerRuns]]] = {}
        for scenario in self.scenarios:
            for each in scenario.candidates:
                entries.setdefault(each.label, []).append((scenario, each))
        return entries

    def verdicts(self) -> Iterator[tuple[str, list[str]]]:
        """For each scheduler under evaluation, the whole in a sentence and then each scenario."""
        for label, entries in self._by_candidate().items():
            judged = [(scenario, each, scenario.verdict(each)) for scenario, each in entries]
            judged.sort(key=lambda each: list(_OUTCOMES).index(each[2].outcome))
            outcomes = [verdict.outcome for *_, verdict in judged]
            counts = [
                f"{words} in {outcomes.count(outcome) or 'none'}"
                for outcome, words in _OUTCOMES.items()
                if outcome in outcomes or outcome in ("wins", "ties", "loses")
            ]
            yield (
                f"Against the best baseline in {some(len(judged), 'scenario')}, {label} "
                f"{', '.join(counts[:-1])} and {counts[-1]}.",
                [_sentence(*each) for each in judged],
            )

    def conditions(self) -> str:
        """What makes the figures comparable with those of another evaluation, or not."""
        seeds = len(self.scenarios[0].candidates[0].case.seeds)
        changes = dict.fromkeys(
            text
            for scenario in self.scenarios
            for text in scenario.overrides
            if re.split(r"\.", key_of(text))[0] not in ("experiment", "figures", "wandb")
        )
        text = (
            f"This is version {VERSION} of the suite, in {'quick' if self._quick else 'full'} "
            f"mode, with {some(seeds, 'run')} of each scheduler in each scenario."
        )
        changed = f" Its scenarios were changed by {' '.join(changes)}, for the baselines too."
        return printable(text + changed * bool(changes))

    def overview(self) -> Table:
        """The headline of every scheduler under evaluation, in every scenario."""
        rows = []
        for label, entries in self._by_candidate().items():
            cells = {
                scenario.label: _OUTCOMES[each.trouble()[0]].removeprefix("is ")
                if each.error
                else suited(*each.mean(scenario.metric))
                for scenario, each in entries
            }
            rows.append([label, *(cells.get(each.label, MISSING) for each in self.scenarios)])
        rows.append(["ceiling", *(suited(each.ceiling, None) for each in self.scenarios)])
        header = ["Scheduler", *(f"{each.label} {each.metric}" for each in self.scenarios)]
        return Table("The headline metrics, with 95% intervals", header, rows)

    def frame(self) -> pl.DataFrame:
        """As evaluation.csv holds it."""
        rows = [row for scenario in self.scenarios for row in _rows(scenario)]
        numbers = ("mean", "ci95", "gain", "gain_ci95", "ceiling_share", _TIME)
        kinds = dict.fromkeys(numbers, pl.Float64) | {"runs": pl.Int64}
        return pl.DataFrame(rows, {name: kinds.get(name, pl.String) for name in rows[0]})

    def write(self, folder: Path) -> None:
        from qnexp.figures.studies import Score, Scores, draw_scores

        write_csv(self.frame(), folder / FILES[1])
        panels = [
            Scores(scenario.label, scenario.metric, scenario.ceiling, scores)
            for scenario in self.scenarios
            for scores in [
                [
                    Score(name, *each.mean(scenario.metric), not each.is_baseline)
                    for each, name in _names(scenario).items()
                ]
            ]
            if any(each.mean is not None for each in scores)
        ]
        if panels:
            draw_scores(panels, folder / FILES[2])
        write_page(
            folder, self.title(), [], list(self._sections([folder / FILES[2]] * bool(panels)))
        )

    def _sections(self, figures: Sequence[Path]) -> Iterator[Section]:
        verdicts = list(self.verdicts())
        if len(verdicts) == 1:
            yield Section("Verdict", [verdicts[0][0], *verdicts[0][1], self.conditions()])
        else:
            wholes = [whole for whole, _ in verdicts]
            yield Section("Verdict", [*wholes, self.conditions()], [self.overview()])
            for label, (_, lines) in zip(self._by_candidate(), verdicts, strict=True):
                yield Section(label, lines, folded=True)
        yield Section("Results", [_METHOD], list(map(_table, self.scenarios)), figures)
        notes, errors = [], []
        for scenario in self.scenarios:
            notes += [f"{scenario.label}, {note}" for note in scenario.notes]
            for each in scenario.schedulers():
                where = f"{scenario.label}, {each.label}"
                notes += [f"{where}: {line}" for line in warnings_of(each.trials)]
                if each.error:
                    errors.append(Table(where, ["Error"], _error_rows(each.error)))
        if errors:
            yield Section("Errors", tables=errors)
        if notes:
            yield Section("Warnings and notes", notes, folded=True)


def _error_rows(error: str) -> list[list[str]]:
    """A traceback starts where the slot loop calls the scheduler, and loses its markers."""
    inner = re.split(r"(?m)^  File .*, in _run_slots\n", error)[-1]
    return [[printable(line.strip())] for line in inner.splitlines() if line.strip(" ^~")]


def _sentence(scenario: ScenarioRuns, scheduler: SchedulerRuns, verdict: Verdict) -> str:
    start = (
        f"It {_OUTCOMES[verdict.outcome]} in {scenario.label} ({SUITE[scenario.experiment].title})"
    )
    if verdict.rival is None:
        return f"{start}: {(verdict.reason or '').rstrip('.')}."
    metric, rival, (gain, ci95) = scenario.metric, verdict.rival, verdict.gain
    if gain is None:
        against = f"where {rival.label} has 0"
    elif gain == 0 and not ci95:
        against = f"the same as for {rival.label}"
    else:
        size = _percent(Estimate(abs(gain), ci95), signed=False).replace(" ±", "% ±")
        against = f"{size}% {'above' if gain > 0 else 'below'} {rival.label}"
    share = scenario.share(scheduler)
    return (
        f"{start}. Its {metric} is {suited(*scheduler.mean(metric))}, "
        f"{against}{f', and {share:.0%} of the ceiling' if share is not None else ''}. It takes "
        f"{_time(scheduler)} ms a slot to schedule, against {_time(rival)} ms"
        f"{f'; {verdict.reason}' if verdict.reason else ''}."
    )


def _percent(share: Estimate, signed: bool = True) -> str:
    mean, ci95 = (None if each is None else 100 * each for each in share)
    return suited(mean, ci95, signed)


def _time(scheduler: SchedulerRuns) -> str:
    mean = scheduler.mean(_TIME).mean
    return MISSING if mean is None else f"{float(f'{mean:.2g}'):,.10g}"


def _names(scenario: ScenarioRuns) -> dict[SchedulerRuns, str]:
    """A scheduler's overrides are added only where its name alone would stand for two."""
    everyone = scenario.schedulers()
    names = [each.name for each in everyone]
    return {each: each.name if names.count(each.name) == 1 else each.label for each in everyone}


def _rows(scenario: ScenarioRuns) -> Iterator[dict[str, Any]]:
    for each, name in _names(scenario).items():
        judged = each.error or not each.is_baseline
        verdict = scenario.verdict(each) if judged else Verdict("")
        yield {
            "scenario": scenario.label,
            "scheduler": name,
            "metric": scenario.metric,
            **each.mean(scenario.metric)._asdict(),
            "role": "baseline" if each.is_baseline else "evaluated",
            "verdict": verdict.outcome or None,
            "best_baseline": verdict.rival and verdict.rival.label,
            "gain": verdict.gain.mean,
            "gain_ci95": verdict.gain.ci95,
            "ceiling_share": scenario.share(each),
            _TIME: each.mean(_TIME).mean,
            "runs": sum(trial.error is None for trial in each.trials),
            "overrides": each.options or None,
            "reason": verdict.reason,
        }


def _table(scenario: ScenarioRuns) -> Table:
    rows = []
    for each in sorted(scenario.schedulers(), key=lambda e: -(e.mean(scenario.metric).mean or 0)):
        verdict = scenario.verdict(each) if each.error or not each.is_baseline else None
        share = scenario.share(each)
        rows.append(
            [
                each.label,
                _OUTCOMES[verdict.outcome] if verdict else "baseline",
                suited(*each.mean(scenario.metric)),
                _percent(verdict.gain) if verdict else "",
                MISSING if share is None else f"{share:.1%}",
                _time(each),
            ]
        )
    header = [
        "Scheduler",
        "Verdict",
        metric_label(scenario.metric),
        "Against the best baseline (%)",
    ]
    header += [metric_label("ceiling_share"), metric_label(_TIME)]
    return Table(f"{scenario.label}: {SUITE[scenario.experiment].title}", header, rows, 2)
