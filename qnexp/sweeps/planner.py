"""A sweep's plan: which distinct runs its combinations are, and where each is stored."""

import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import chdir, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from hydra.types import RunMode
from omegaconf import DictConfig

from qnexp.errors import InputError
from qnexp.identity import REPLICATE_KEYS, flatten
from qnexp.messages import held_back
from qnexp.network.network import Network
from qnexp.runs.defaults import refuse
from qnexp.sweeps.composing import Composer, as_if_running, explained
from qnexp.sweeps.naming import Directories, labels_of, run_name
from qnexp.sweeps.order import REPORTING, Order
from qnexp.sweeps.overrides import key_of
from qnexp.sweeps.preparing import Parts

_FINISHED = ("summary.json", "policy.ckpt")
_KEPT_NETWORKS = 16


class Usage(NamedTuple):
    """Which typed keys a run uses. The others come with the messages that would refuse them."""

    used: set[str]
    unknown: dict[str, str]
    idle: dict[str, str]
    options: dict[str, str | None]

    def drops(self, override: str) -> bool:
        parts = key_of(override).partition("[")[0].split(".")
        unused = self.unknown.keys() | self.idle.keys()
        return parts[0] in unused or ".".join(parts[:2]) in unused


@dataclass(frozen=True)
class Planned:
    """A combination of overrides, without the keys that only the sweep's other runs use."""

    order: Order
    labels: dict[str, str]
    usage: Usage

    @property
    def values(self) -> dict[str, Any]:
        """What decides its results, under dotted keys."""
        config = {key: each for key, each in self.order.config.items() if key not in REPORTING}
        if not self.usage.options["ppo"]:
            config.pop("ppo", None)
        options = {group: each for group, each in self.usage.options.items() if group != "ppo"}
        seeds = {key: self.labels[key] for key in REPLICATE_KEYS}
        flat = {key: each for key, each in flatten(config).items() if "_target_" not in key}
        return flat | seeds | options


class Planner:
    def __init__(self, composer: Composer, config: DictConfig, given: Mapping[str, Any]) -> None:
        """`config` is that of the sweep as a whole, and `given` as in `Order`."""
        self._composer, self._config, self._given = composer, config, given
        self.used: set[str] = set()
        """The typed keys that some planned run uses."""
        self._usages: dict[str, Usage] = {}
        self._networks: dict[str, Network] = {}
        self._directories = Directories()
        self._planned: dict[tuple[object, ...], Planned] = {}
        self._count = 0

    def plan(self, runs: Iterable[Sequence[str]], spared: Collection[str] = ()) -> list[Planned]:
        """One entry for each run, and the very same entry for runs that come to the same.

        A typed key that none of them uses is refused, unless it is `spared`.
        """
        drafts = [self.draft(run, number) for number, run in enumerate(runs, self._count)]
        self._count += len(drafts)
        self.check([each.usage for each in drafts], spared)
        return list(map(self._placed, drafts))

    def check(self, usages: Sequence[Usage], spared: Collection[str] = ()) -> None:
        used = set[str]().union(*(each.used for each in usages))
        self.used |= used
        messages: dict[str, str] = {}
        for usage in usages:
            for key, message in (usage.unknown | usage.idle).items():
                if key not in used and key not in spared and "did you" not in messages.get(key, ""):
                    messages[key] = message
        refuse(messages)

    def draft(self, overrides: Sequence[str], number: int = 0) -> Planned:
        config = self.compose(overrides, number)
        order = replace(self._composer.order(config), given=self._given)
        usage, settings = self._usage(order), config.hydra
        settings.runtime.choices.update({k: each for k, each in usage.options.items() if each})
        with as_if_running(config):
            sweep, subdir = order.cwd / settings.sweep.dir, str(settings.sweep.subdir)
        if (kept := [text for text in order.overrides if not usage.drops(text)]) != order.overrides:
            order = replace(self._composer.order(self.compose(kept, number)), given=self._given)
            usage = usage._replace(options=self._usage(order).options)
        labels = labels_of(order, usage.options)
        sweep = Path(os.path.normpath(sweep))
        directory = sweep / subdir if subdir else self._directories.named(sweep, run_name(labels))
        directory = Path(os.path.normpath(directory))
        order = replace(order, directory=directory, sweep=sweep, number=number)
        return Planned(order, labels, usage)

    def compose(self, overrides: Sequence[str], number: int) -> DictConfig:
        config = self._composer.load_sweep_config(self._config, list(overrides))
        config.hydra.mode = RunMode.MULTIRUN
        config.hydra.job.id = config.hydra.job.num = number
        return config

    def _usage(self, order: Order) -> Usage:
        """The same for runs that differ only in their seeds, so it is found once for them."""
        values = {k: v for k, v in flatten(order.config).items() if k not in REPLICATE_KEYS}
        key = repr((values, order.options, sorted(order.presets), sorted(order.unlisted)))
        if key not in self._usages:
            topology = repr([each for each in values.items() if each[0].startswith("topology.")])
            self._usages[key] = self._look_at(order, topology)
        return self._usages[key]

    def _look_at(self, order: Order, topology: str) -> Usage:
        parts = None
        # A run that cannot be built says why when its turn comes, and costs no other run.
        with suppress(Exception), held_back(), chdir(order.cwd):
            parts = Parts(order, refuses=False)
            if topology not in self._networks:
                if len(self._networks) >= _KEPT_NETWORKS:
                    self._networks.clear()
                self._networks[topology] = parts.network()
            parts.resolve(self._networks[topology], only_looks=True)
        if parts is None:
            return Usage(set(), {}, {}, order.options)
        used = parts.typed - parts.unknown.keys() - parts.idle.keys()
        return Usage(used, parts.unknown, parts.idle, parts.options)

    def _placed(self, run: Planned) -> Planned:
        order, name = run.order, run_name(run.labels)
        same = (
            name,
            hash(repr(sorted(run.values.items()))),
            repr([*map(order.config.get, REPORTING)]),
        )
        if same not in self._planned:
            self._directories.claim(order.directory, name)
            if order.sweep and order.directory != self._directories.named(order.sweep, name):
                self._refuse_other_run(run)
            self._planned[same] = run
        return self._planned[same]

    def _refuse_other_run(self, run: Planned) -> None:
        """A finished run may give way to the same run with changed inputs, and to nothing else."""
        directory, theirs = run.order.directory, {}
        if not any((directory / file).exists() for file in _FINISHED):
            return
        with suppress(OSError, InputError, TypeError), explained():
            overrides = yaml.safe_load((directory / ".hydra/overrides.yaml").read_bytes())
            theirs = self.draft(overrides).values
        ours = run.values
        for key in sorted(theirs | ours, key=lambda key: (key not in run.usage.options, key)):
            if theirs.get(key) != ours.get(key):
                was, now = (_spelled(each.get(key)) for each in (theirs, ours))
                difference = f", with {key}={was} and not {now}" if theirs else ""
                raise InputError(
                    f"{directory} holds another finished run{difference}. Choose another "
                    "hydra.sweep.dir, or leave out hydra.sweep.subdir, so that each directory is "
                    "named by its run's settings"
                )


def _spelled(value: object) -> str:
    return "null" if value is None else str(value)
