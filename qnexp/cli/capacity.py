"""`qnexp capacity`: the most that any scheduler could deliver in a scenario."""

from collections.abc import Iterator, Sequence
from contextlib import chdir
from typing import TYPE_CHECKING, Any

from qnexp.cli.app import run_app
from qnexp.messages import printable
from qnexp.sweeps.order import Order, Reply

if TYPE_CHECKING:
    from qnexp.ceiling.capacity import Capacity, FlowCapacity

FILE = "capacity.json"


def _capacity(order: Order) -> Reply:
    # Late, so that --help and typos answer at once.
    from qnexp.ceiling.capacity import FlowCapacity, ceiling
    from qnexp.runs.record import write_json
    from qnexp.sweeps.preparing import set_up

    scenario, file = set_up(order).scenario, order.directory / FILE
    with chdir(order.cwd):
        found = ceiling(scenario)
    bottlenecks = [each._asdict() for each in found.bottlenecks]
    file.parent.mkdir(parents=True, exist_ok=True)
    write_json(
        file, found._asdict() | {"bottlenecks": bottlenecks, "settings": scenario.describe()}
    )
    if isinstance(found, FlowCapacity):
        lines, most = _of_flows(found, scenario.arrivals.wants_key), found.pairs_per_s
        brief = f"{_figure(most, 1)} pairs or {_figure(found.key_bits_per_s, 1)} key bits a second"
    else:
        lines, most = _of_requests(found), found.successes_per_slot
        brief = f"{_figure(most)} successes a slot, max_rate {_figure(found.max_rate)}"
    if not order.sweep:
        notes = (f"Note: {printable(note)}" for note in found.notes)
        print(*lines, *notes, f"Written to {order.shown(file)}", sep="\n")
    return Reply(f"at most {brief}", most)


def _of_requests(found: "Capacity") -> Iterator[str]:
    most, rate = _figure(found.successes_per_slot), _figure(found.max_rate)
    yield f"Requests      {_figure(found.requests_per_slot):>12} a slot"
    yield f"Successes     {most:>12} a slot at most, under any scheduler"
    yield f"Highest rate  {rate:>12} requests a slot at which every pair is served in full"
    yield from _bottlenecks(found.bottlenecks, "adds successes", "adds to the highest rate", 3)


def _of_flows(found: "FlowCapacity", wants_key: bool) -> Iterator[str]:
    rows = {
        "In all": (found.pairs_per_s, found.key_bits_per_s),
        "For every flow at once": (found.min_flow_pairs_per_s, found.min_flow_key_bits_per_s),
    }
    yield f"{'At most, under any scheduler':<28}{'pairs/s':>14}{'key bits/s':>14}"
    for name, (pairs, bits) in rows.items():
        if pairs is not None:
            yield f"  {name:<26}{_figure(pairs, 1):>14}{_figure(bits, 1):>14}"
    yield f"  {'In all, in one slot':<26}{_figure(found.pairs_per_slot):>14} pairs"
    gains = [(*each[:2], *(each[4:] if wants_key else each[2:4])) for each in found.bottlenecks]
    unit = "key bits" if wants_key else "pairs"
    yield from _bottlenecks(gains, f"adds {unit}/s in all", "for every flow", 1)


def _bottlenecks(found: Sequence[Any], first: str, second: str, decimals: int) -> Iterator[str]:
    rows = [("One more channel or memory at", first, second)] + [
        (f"  {kind} {printable(name)}", *(_figure(gain, decimals) for gain in gains))
        for kind, name, *gains in found
    ]
    width = max(len(row[0]) for row in rows) + 2
    for name, one, other in rows if found else ():
        yield f"{name:<{width}}  {one:>{len(first)}}  {other:>{len(second)}}"


def _figure(value: float | None, decimals: int = 3) -> str:
    """A value that those decimals would hide gets two digits."""
    if value is None:
        return "–"
    return f"{value:.2g}" if 0 < value < 10 ** (1 - decimals) else f"{value:,.{decimals}f}"


def main() -> None:
    run_app(_capacity, resumable=False)
