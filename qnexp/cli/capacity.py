"""`qnexp capacity`: the most that any scheduler could deliver in a scenario."""

from qnexp.cli.app import run_app
from qnexp.messages import printable
from qnexp.storing import write_json
from qnexp.sweeps.order import Order, Reply

_MEANINGS = {
    "successes_per_slot": "Successes a slot",
    "max_rate": "Rate at which all pairs are served",
    "pairs_per_s": "Pairs/s in all",
    "key_bits_per_s": "Key bits/s in all",
    "min_flow_pairs_per_s": "Pairs/s for every flow",
    "min_flow_key_bits_per_s": "Key bits/s for every flow",
    "pairs_per_slot": "Pairs a slot in all",
}


def _capacity(order: Order) -> Reply:
    # Late, so that --help and typos answer at once.
    from qnexp.ceiling.capacity import ceiling
    from qnexp.comparison.page import Table, for_terminal
    from qnexp.figures.spelling import suited
    from qnexp.sweeps.preparing import Setup

    scenario, file = Setup(order, schedules=False).scenario, order.directory / "capacity.json"
    found = ceiling(scenario)._asdict()
    found["bottlenecks"] = places = [each._asdict() for each in found["bottlenecks"]]
    file.parent.mkdir(parents=True, exist_ok=True)
    write_json(file, found | {"settings": scenario.describe()})
    figures = {name: suited(found[name], None) for name in _MEANINGS if name in found}
    if not order.sweep:
        rate = found.get("requests_per_slot")
        title = "At most, under any scheduler" + (
            f", of {rate:.4g} requests a slot" if rate else ""
        )
        rows = [[_MEANINGS[name], text] for name, text in figures.items()]
        tables = [Table(title, ["Figure", "Ceiling"], rows)]
        if places:
            names = list(places[0])[2:]
            rows = [
                [
                    printable(f"{each['kind']} {each['name']}"),
                    *(suited(each[x], None) for x in names),
                ]
                for each in places
            ]
            header = ["At", *map(_MEANINGS.__getitem__, names)]
            tables.append(Table("What one more channel or memory would add", header, rows))
        print(for_terminal(*tables, *(f"Note: {printable(note)}" for note in found["notes"])))
        print(f"Written to {order.shown(file)}")
    line = ", ".join(f"{name} {figures[name]}" for name in list(figures)[:2])
    return Reply(f"at most {line}", found[next(iter(figures))])


def main() -> None:
    run_app(_capacity, resumable=False)
