"""A whole comparison: its experiments in order, and their differences."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from qnexp.analysis.experiments import Difference, Experiment
from qnexp.analysis.finding import Found
from qnexp.analysis.metrics import CEILING_SHARE, PAPER_METRICS, chosen_metrics, usual_metrics
from qnexp.analysis.options import Options
from qnexp.analysis.runs import StoredRun
from qnexp.analysis.varying import Flat, in_order, shown, spelled, telling_keys
from qnexp.errors import InputError
from qnexp.figures.spelling import choices, is_scheduler_key, printable, typed
from qnexp.identity import digest

GROWING = "†"


class Comparison:
    def __init__(self, found: Found, options: Options) -> None:
        self.options, self._notes = options, found.notes
        self.skipped = [printable(reason) for reason in found.skipped]
        values = [run.metrics for run in found.runs]
        chosen = chosen_metrics(options.metrics, values)
        self.metrics = chosen or usual_metrics(values)
        """Those of the frame."""
        self.shown_metrics = chosen or [*PAPER_METRICS, *[CEILING_SHARE] * options.ceiling]
        """Those of the printed tables and the sweep figures."""
        replicates: dict[str, list[StoredRun]] = defaultdict(list)
        for run in sorted(found.runs, key=lambda run: str(run.replicate)):
            replicates[digest(run.settings)].append(run)
        groups = [replicates[key] for key in sorted(replicates)]
        telling = telling_keys([runs[0].settings for runs in groups])
        self.scenario_keys = [key for key in telling if not is_scheduler_key(key)]
        self.scheduler_keys = [key for key in telling if is_scheduler_key(key) and "." in key]
        self.keys = [*self.scenario_keys, "scheduler", *self.scheduler_keys]
        groups.sort(key=lambda runs: in_order(runs[0].settings, self.keys))
        self._spellings: dict[tuple[str, str], set[str]] = defaultdict(set)
        for settings, key in ((runs[0].settings, key) for runs in groups for key in telling):
            self._spellings[settings["scheduler"], key].add(spelled(settings, key))
        self.experiments = [
            Experiment(
                runs,
                scenario=self._label(runs[0].settings, self.scenario_keys),
                scheduler=self._label(runs[0].settings, ["scheduler", *self.scheduler_keys]),
            )
            for runs in groups
        ]
        self.differences = dict(self._differences(options.baseline))
        self._check_axes()
        if options.wording.order:  # Last, so that it does not change the baseline.
            rank = options.wording.rank
            self.experiments.sort(key=lambda each: in_order(each.settings, self.keys, rank))

    def names(self) -> list[str]:
        """All that a label or an order can speak of."""
        names = dict.fromkeys(["ceiling"])
        for experiment in self.experiments:
            settings = {key: experiment.settings.get(key) for key in self.keys}
            names |= dict.fromkeys([*experiment.settings, *map(typed, settings.values())])
            names |= dict.fromkeys(f"{key}={typed(value)}" for key, value in settings.items())
            variant = [k for k in self.scheduler_keys if f" {k}=" in experiment.scheduler]
            overrides = (f"{key}={typed(settings[key])}" for key in variant)
            names[" ".join([typed(settings["scheduler"]), *overrides])] = None
            names |= dict.fromkeys(name for run in experiment.runs for name in run.metrics)
        classes = (name[6:].rpartition(".")[0] for name in names if name.startswith("class."))
        return [*names, *dict.fromkeys(classes)]

    def warnings(self) -> Iterator[str]:
        """What a reader of the means must know."""
        yield from self._notes
        for experiment in self.experiments:
            name, runs = f"{experiment.scheduler} {experiment.scenario}".strip(), experiment.runs
            if experiment.growing_queues:
                yield (
                    f"{GROWING} {name}: the queue kept growing in {experiment.growing_queues} of "
                    f"{len(runs)} runs, so its means depend on the number of slots"
                )
            lacking = (m for m in self.metrics if any(r.metrics.get(m) is None for r in runs))
            if partly := sorted(m for m in lacking if experiment.mean(m).mean is not None):
                yield printable(
                    f"{name}: runs with no {', '.join(partly)} are left out of that mean"
                )
            if (difference := self.differences.get(experiment)) and not difference.pairs:
                yield f"{name}: no run has the seeds of a run of its baseline, so none is paired"
        if lone := sum(len(experiment.runs) == 1 for experiment in self.experiments):
            yield (
                f"{lone} of {len(self.experiments)} experiments ran with one seed, so there is no "
                "interval; sweep seed or topology.seed to get one"
            )
        whole = {name for each in self.experiments for run in each.runs for name in run.with_warmup}
        whole -= {"scheduling_ms_per_slot"} - {*self.shown_metrics}  # It would always be named.
        if kept := [name for name in self.metrics if name in whole]:
            yield printable(f"recorded for whole runs only, so with the warm-up: {', '.join(kept)}")

    def _label(self, settings: Flat, keys: Sequence[str]) -> str:
        """The keys as overrides. A scheduler goes by its name and what differs among its runs."""
        return " ".join(
            shown(settings, key) if key == "scheduler" else f"{key}={shown(settings, key)}"
            for key in keys
            if key in settings
            and (
                key not in self.scheduler_keys
                or len(self._spellings[settings["scheduler"], key]) > 1
            )
        )

    def _check_axes(self) -> None:
        for key in (self.options.x, self.options.y):
            if key is not None and key not in self.keys:
                raise InputError(f"{key}: these runs do not vary it; {choices(key, self.keys)}")

    def _differences(self, wanted: str | None) -> Iterator[tuple[Experiment, Difference]]:
        def is_wanted(experiment: Experiment) -> bool:
            return wanted in (None, experiment.scheduler, experiment.settings["scheduler"])

        if not any(map(is_wanted, self.experiments)):
            labels = dict.fromkeys(experiment.scheduler for experiment in self.experiments)
            raise InputError(f"baseline {wanted!r}: no such runs; choose from {', '.join(labels)}")
        scenarios = defaultdict(list)
        for experiment in self.experiments:
            shared = {k: v for k, v in experiment.settings.items() if not is_scheduler_key(k)}
            scenarios[digest(shared)].append(experiment)
        for rivals in scenarios.values():
            if baseline := next(filter(is_wanted, rivals), None):
                rivals.remove(baseline)
                yield from ((rival, Difference(rival, baseline)) for rival in rivals)
