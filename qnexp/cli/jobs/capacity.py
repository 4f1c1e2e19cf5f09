"""The capacity job: work out the ceiling, write capacity.json, and show it."""

from collections.abc import Iterator
from pathlib import Path

from omegaconf import DictConfig

from qnexp.analysis.capacity import Capacity, ceiling
from qnexp.cli.job import build_job
from qnexp.cli.launching import Reply, in_sweep
from qnexp.figures.spelling import printable
from qnexp.runs.record import write_json

FILE = "capacity.json"


def capacity_job(config: DictConfig, directory: Path) -> Reply:
    scenario = build_job(config).scenario
    found, file = ceiling(scenario), directory / FILE
    bottlenecks = [each._asdict() for each in found.bottlenecks]
    directory.mkdir(parents=True, exist_ok=True)
    write_json(
        file, found._asdict() | {"bottlenecks": bottlenecks, "settings": scenario.describe()}
    )
    shown = file.relative_to(Path.cwd()) if file.is_relative_to(Path.cwd()) else file
    most, rate = found.successes_per_slot, found.max_rate
    line = f"{shown}: at most {most:,.3f} successes a slot, max_rate {rate:,.3f}"
    if not in_sweep():
        print(*_lines(found), f"Written to {shown}", sep="\n")
    return Reply(line, found.successes_per_slot)


def _lines(found: Capacity) -> Iterator[str]:
    yield f"Requests      {found.requests_per_slot:>12,.3f} a slot"
    yield f"Successes     {found.successes_per_slot:>12,.3f} a slot at most, under any scheduler"
    yield (
        f"Highest rate  {found.max_rate:>12,.3f} requests a slot at which every pair is served in "
        "full"
    )
    names = [f"{each.kind} {printable(each.name)}" for each in found.bottlenecks]
    title = "One more channel or memory at"
    width = max(len(name) + 2 for name in [title, *names])
    if names:
        yield f"{title:<{width}}  adds successes  adds to the highest rate"
    for name, each in zip(names, found.bottlenecks, strict=True):
        yield f"{'  ' + name:<{width}}{each.successes_per_slot:>16.3f}{each.max_rate:>26.3f}"
    yield from (f"Note: {note}" for note in found.notes)
