"""Stands in for Hydra's launcher, to run each distinct job once and report it as it ends."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from hydra.core.utils import JobReturn, JobStatus
from hydra.plugins.launcher import Launcher
from hydra.types import HydraContext
from omegaconf import DictConfig

from qnexp.cli.keys import as_typed
from qnexp.cli.launching.work import Ended, Work, on_all_cores
from qnexp.cli.naming import NOT_NAMED, job_name
from qnexp.errors import InputError


class JobFailedError(InputError):
    """Tells a sweeper that a job gave no value. The reason has been shown already."""


class _Failed(JobReturn):
    @property
    def return_value(self) -> Any:
        raise JobFailedError

    @return_value.setter
    def return_value(self, value: Any) -> None:
        raise NotImplementedError


class Dispatcher:
    """Has the `launch` of a Hydra launcher, and takes its settings from the one it replaces."""

    def __init__(
        self,
        replaced: Launcher,
        context: HydraContext,
        config: DictConfig,
        work: Work,
        watch: Callable[[Iterator[Ended], int], Iterator[Ended]],
        tells_failures: bool,
    ) -> None:
        """A sweeper that hears of no failure goes on with its next batch."""
        self._replaced: Any = replaced
        self._loader, self._config = context.config_loader, config
        self._work, self._watch = work, watch
        self.kind = type(replaced).__name__
        self._tells_failures = tells_failures

    def launch(
        self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int
    ) -> list[JobReturn]:
        jobs = {number: list(job) for number, job in enumerate(job_overrides, initial_job_idx)}
        first: dict[str, int] = {}
        twin = {n: first.setdefault(_sameness(self._composed(n, jobs[n])), n) for n in jobs}
        distinct = {number: jobs[number] for number in first.values()}
        ended = {job.number: job for job in self._watch(self._run(distinct), len(distinct))}
        return [self._returned(jobs[number], ended[twin[number]]) for number in jobs]

    def _run(self, jobs: dict[int, list[str]]) -> Iterator[Ended]:
        configs = (self._composed(number, overrides) for number, overrides in jobs.items())
        if self.kind == "BasicLauncher":
            yield from map(self._work, configs)
        elif self.kind == "JoblibLauncher":
            yield from on_all_cores(self._work, configs, self._replaced.joblib)
        elif self.kind in ("SlurmLauncher", "LocalLauncher"):
            from qnexp.cli.launching.cluster import Cluster

            cluster = Cluster(self._replaced.params, local=self.kind == "LocalLauncher")
            yield from cluster.run(self._work, configs)
        else:
            returns = self._replaced.launch(list(jobs.values()), initial_job_idx=min(jobs))
            yield from map(Ended.of, jobs, returns)

    def _composed(self, number: int, overrides: list[str]) -> DictConfig:
        config = self._loader.load_sweep_config(self._config, overrides)
        config.hydra.job.id = config.hydra.job.num = number
        return config

    def _returned(self, overrides: list[str], job: Ended) -> JobReturn:
        if job.error is not None and self._tells_failures:
            return _Failed(overrides, status=JobStatus.FAILED)
        metric = job.reply.metric if job.reply else None
        return JobReturn(overrides, status=JobStatus.COMPLETED, _return_value=metric)


def _sameness(config: DictConfig) -> str:
    """Equal for jobs that differ only in keys that they do not take."""
    reporting = [
        text
        for text in as_typed(config.hydra.overrides.task)
        if text.lstrip("+").partition("=")[0].partition(".")[0] in NOT_NAMED
    ]
    return repr([job_name(config, config.hydra), reporting])
