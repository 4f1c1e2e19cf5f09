"""The tables of docs/results/jobs.md, and the time line of docs/jobs.md."""

import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import qnexp
from benchmarks.studies.replicates import FIGURES, Summary, cell

SEEDS = "seed=range(10)"
"""The schedulers were developed on seeds from 100 on."""


def summaries(*overrides: str) -> list[Summary]:
    with TemporaryDirectory() as folder:
        results = qnexp.sweep(*overrides, SEEDS, f"hydra.sweep.dir={folder}", progress=False)
        return [result.summary for result in results]


def main() -> None:
    for name in ("dynamic_fifo", "edf", "critical_path", "shortest_job"):
        runs = summaries("experiment=programs", f"scheduler={name}")
        times = (
            cell((run[key] / 1e3 for run in runs), ".0f") for key in ("mean_job_us", "p95_job_us")
        )
        busy = cell((100 * run["capacity_utilization"] for run in runs), ".0f")
        print(f"| `{name}` |", " | ".join([*times, busy]), "|", flush=True)
    for admission in ("false", "true"):
        runs = summaries("experiment=periodic", "scheduler=edf", f"scheduler.admission={admission}")
        counts = (cell((run[key] for run in runs), ".0f") for key in ("jobs", "jobs_succeeded"))
        share = cell((100 * run["admitted_success_ratio"] for run in runs), ".1f")
        print(f"| `{admission}` |", " | ".join([*counts, share]), "|", flush=True)
    with TemporaryDirectory() as folder:
        shown = "experiment=programs", "scheduler=shortest_job", "slots=400", "figures=true"
        qnexp.sweep(*shown, f"hydra.sweep.dir={folder}", progress=False)
        shutil.copy(next(Path(folder).rglob("metrics.png")), FIGURES / "jobs_time_line.png")


if __name__ == "__main__":
    main()
