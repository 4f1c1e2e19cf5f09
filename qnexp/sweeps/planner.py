"""A sweep's plan: which distinct runs its overrides come to, and where each is stored."""

import hashlib
import os
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import yaml
from omegaconf import DictConfig

from qnexp.errors import InputError
from qnexp.identity.description import REPLICATE_KEYS, flatten
from qnexp.messages import held_back
from qnexp.runs.defaults import refuse
from qnexp.runs.directory import POLICY, SUMMARY
from qnexp.sweeps.composing import Composer, as_if_running, as_typed, explained, params
from qnexp.sweeps.order import REPORTING, Order
from qnexp.sweeps.overrides import argument_of, combinations, key_of, unpaired
from qnexp.sweeps.preparing import Parts, labels_of, run_name

_LONGEST_NAME, _CUT = (60, 51) if os.name == "nt" else (120, 91)
"""The paths of Windows hold only 260 characters."""
_ADVICE = "Leave out hydra.sweep.subdir, so that each directory is named by its run's settings"


class Planner:
    """Plans the runs of the sweep whose `config` it is given, all at once or batch by batch."""

    def __init__(self, composer: Composer, config: DictConfig) -> None:
        self._composer, self._config = composer, config
        self.typed = as_typed(config.hydra.overrides.task)
        self.used: set[str] = set()
        """The typed keys that some checked run uses."""
        self._looks: dict[str, Parts] = {}
        self._spellings: dict[str, Path] = {}
        self._orders: dict[str, Order] = {}
        """By directory, in lower case: Windows and macOS take names that differ in case for one."""
        self._count = 0

    def combinations(self) -> list[list[str]]:
        """Each run's overrides: those typed, and those that its options list as `params`."""
        composer, fixed = self._composer, set(map(key_of, self.typed))

        def extended(run: list[str], done: list[str]) -> Iterator[list[str]]:
            listed = composer.merged(self._config, run).params
            if more := [each for each in listed if each not in done and key_of(each) not in fixed]:
                kept = [text for text in run if key_of(text) not in map(key_of, more)]
                for added in combinations(more, composer):
                    yield from extended([*added, *kept], [*done, *more])
            else:
                yield list(unpaired(run))

        shared = composer.merged(self._config, self.typed).params
        runs = combinations([*params(self._config), *self.typed], composer)
        return [each for run in runs for each in extended(run, shared)]

    def plan(self, runs: Iterable[Sequence[str]], spared: Collection[str] = ()) -> list[Order]:
        """One order for each run, and the very same order for runs that come to the same."""
        drafts = [self.draft(run, number) for number, run in enumerate(runs, self._count)]
        self._count += len(drafts)
        self.check([look for _, look in drafts], spared)
        return [self._placed(order) for order, _ in drafts]

    def check(self, looks: Sequence[Parts], spared: Collection[str] = ()) -> None:
        """Refuses a typed key that none of these runs uses, unless it is `spared`."""
        used = set[str]().union(*(look.used for look in looks))
        self.used |= used
        unused = [each for look in looks for each in look.unused.items()]
        unused.sort(key=lambda each: "did you mean" in each[1])  # The most helpful one wins.
        refuse({key: line for key, line in unused if key not in used and key not in spared})

    def draft(self, overrides: Sequence[str], number: int = 0) -> tuple[Order, Parts]:
        """A run's order, without the keys that it has no use for, and which keys those are."""
        with explained():
            order = self._composer.order(config := self.compose(overrides, number))
            look = self._look(order)
            config.hydra.runtime.choices.update({k: v for k, v in look.options.items() if v})
            with as_if_running(config):
                sweep, subdir = order.cwd / config.hydra.sweep.dir, str(config.hydra.sweep.subdir)
            kept = [text for text in order.overrides if argument_of(text) not in look.unused]
            kept = [text for text in kept if key_of(text).partition(".")[0] not in look.unused]
            if kept != order.overrides:
                order = self._composer.order(self.compose(kept, number))
        labels, sweep = labels_of(order, self._look(order).options), Path(os.path.normpath(sweep))
        directory = Path(os.path.normpath(sweep / subdir)) if subdir else self._named(sweep, labels)
        return replace(order, directory=directory, sweep=sweep, number=number, labels=labels), look

    def compose(self, overrides: Sequence[str], number: int) -> DictConfig:
        """Hydra's config for one run."""
        config = self._composer.load_sweep_config(self._config, list(overrides))
        config.hydra.mode = self._config.hydra.mode
        config.hydra.job.id = config.hydra.job.num = number
        return config

    def _look(self, order: Order) -> Parts:
        """A look at which keys it uses. One does for all runs that differ only in their seeds."""
        values = {k: v for k, v in flatten(order.config).items() if k not in REPLICATE_KEYS}
        key = repr((values, order.options, sorted(order.presets), sorted(order.unlisted)))
        if key not in self._looks:
            self._looks[key] = parts = Parts(order)
            # A run that cannot be built says why when its turn comes, and costs no other run.
            with suppress(Exception), held_back():
                parts.take_keys()
                parts.resolve(only_looks=True)
            parts.built.clear()
        return self._looks[key]

    def _named(self, sweep: Path, labels: dict[str, str]) -> Path:
        """The run's name, with a hash if another directory differs from it only in case."""
        if str(sweep).casefold() not in self._spellings:
            self._spellings |= {str(each).casefold(): each for each in (sweep, *sweep.glob("*"))}
        plain = sweep / directory_name(name := run_name(labels))
        is_free = self._spellings.setdefault(str(plain).casefold(), plain).name == plain.name
        return plain if is_free else sweep / directory_name(name, hashed=True)

    def _placed(self, order: Order) -> Order:
        """The first order for its directory, which must be the same run."""
        first = self._orders.setdefault(str(order.directory.resolve()).casefold(), order)
        reports_alike = all(first.config.get(key) == order.config.get(key) for key in REPORTING)
        if run_name(first.labels) != run_name(order.labels) or not reports_alike:
            raise InputError(
                f"two runs would share {order.directory}:\n  {run_name(first.labels)}\n  "
                f"{run_name(order.labels)}\n{_ADVICE}, or put every swept key into it"
            )
        if first is order and order.directory != self._named(Path(str(order.sweep)), order.labels):
            self._refuse_other_run(order)
        return first

    def _refuse_other_run(self, order: Order) -> None:
        """A finished run may give way to the same run with changed inputs, and to nothing else."""
        directory, name = order.directory, None
        if not any((directory / file).exists() for file in (SUMMARY, POLICY)):
            return
        with suppress(OSError, InputError, TypeError, yaml.YAMLError):
            overrides = yaml.safe_load((directory / ".hydra/overrides.yaml").read_bytes())
            name = run_name(self.draft(overrides)[0].labels)
        if name != run_name(order.labels):
            raise InputError(
                f"{directory} holds another finished run, {name or 'of unknown settings'}, and not "
                f"{run_name(order.labels)}.\n{_ADVICE}, or choose another hydra.sweep.dir"
            )


def directory_name(name: str, hashed: bool = False) -> str:
    """One short path component, with a hash to tell apart the names that had to be altered."""
    safe = re.sub(r"[^A-Za-z0-9_=,.+-]+", "_", name)
    # Windows drops a dot at the end.
    if safe == name and len(name) <= _LONGEST_NAME and not (hashed or name.endswith(".")):
        return name
    return f"{safe[:_CUT]}-{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:8]}"
