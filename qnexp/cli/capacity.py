"""`qnexp capacity`: the most that any scheduler could deliver in a scenario."""

from qnexp.cli.app import run_app
from qnexp.messages import printable
from qnexp.storing import write_json
from qnexp.sweeps.order import Order, Reply


def _capacity(order: Order) -> Reply:
    # Late, so that --help and typos answer at once.
    from qnexp.ceiling.capacity import ceiling
    from qnexp.comparison.page import Table, for_terminal
    from qnexp.figures.labels import metric_label
    from qnexp.figures.spelling import suited
    from qnexp.sweeps.preparing import Setup

    scenario, file = Setup(order, schedules=False).scenario, order.directory / "capacity.json"
    found = ceiling(scenario)._asdict()
    found["bottlenecks"] = places = [each._asdict() for each in found["bottlenecks"]]
    file.parent.mkdir(parents=True, exist_ok=True)
    write_json(file, found | {"settings": scenario.describe()})
    figures = [(name, found[name]) for name in found if not isinstance(found[name], list)]
    if not order.sweep:
        rows = [[metric_label(name), suited(value, None)] for name, value in figures]
        parts = [Table("The most that any scheduler could deliver", ["Figure", "Ceiling"], rows)]
        if places:
            header, rows = ["At", *map(metric_label, list(places[0])[2:])], []
            for kind, name, *gains in map(dict.values, places):
                rows.append([printable(f"{kind} {name}"), *(suited(each, None) for each in gains)])
            parts.append(Table("What one more channel or memory would add", header, rows))
        print(for_terminal(*parts, *(f"Note: {printable(note)}" for note in found["notes"])))
        print(f"Written to {order.shown(file)}")
    line = ", ".join(f"{name} {suited(value, None)}" for name, value in figures[:2])
    return Reply(f"at most {line}", figures[0][1])


def main() -> None:
    run_app(_capacity, resumable=False)
