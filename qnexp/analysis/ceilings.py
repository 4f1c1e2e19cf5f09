"""Each run beside the most that any scheduler could have delivered in its place."""

from typing import TYPE_CHECKING

from qnexp.analysis.metrics import CEILING_SHARE, Values
from qnexp.errors import InputError
from qnexp.figures.spelling import is_scheduler_key, printable
from qnexp.identity import digest
from qnexp.identity.hashing import kind_behind
from qnexp.runs.result import Result

if TYPE_CHECKING:
    from qnexp.analysis.capacity import Capacity


class Ceilings:
    """Solves each scenario once for each network, whatever the schedulers and seeds."""

    def __init__(self, warmup_slots: int) -> None:
        self._warmup_slots = warmup_slots
        self.notes: dict[str, None] = {}
        """Why some are missing or loose."""
        self._known: dict[str, Capacity | None] = {}

    def beside(self, result: Result, network: str, metrics: Values) -> dict[str, float | None]:
        """The run's share of its ceiling, and the ceiling in the units of each metric it bounds."""
        capacity = self._capacity(result, network)
        most, rate = (
            (capacity.successes_per_slot, capacity.requests_per_slot) if capacity else (0, 0)
        )
        figures = {
            CEILING_SHARE: (metrics["successes_per_slot"] or 0) / most if most else None,
            "successes_per_slot_ceiling": most,
            "succeeded_ceiling": most * (metrics["slots"] or 0),
            "success_ratio_ceiling": most / rate if rate else None,
        }
        if "pairs_per_s" in metrics and "physics.slot_us" in result.settings:
            # With needs, one success can be several pairs.
            single = not any(name.startswith("class.") for name in result.summary)
            per_s = most / result.settings["physics.slot_us"] * 1e6
            figures["pairs_per_s_ceiling"] = per_s if single else None
        return figures if capacity else dict.fromkeys(figures)

    def _capacity(self, result: Result, network: str) -> "Capacity | None":
        from qnexp.analysis.capacity import ceiling_of  # Loads the solver.

        scenario = {k: v for k, v in result.settings.items() if not is_scheduler_key(k)}
        key = digest([scenario | {"seed": None}, network])
        if key not in self._known:
            try:
                if self._warmup_slots and _follows_a_timetable(result):
                    raise InputError(
                        "that of a trace or an outage schedule holds for the whole run alone, "
                        "so it cannot go with a warm-up"
                    )
                self._known[key] = capacity = ceiling_of(result)
                notes = [f"ceiling: {note}" for note in capacity.notes]
            except InputError as error:
                self._known[key], notes = None, [f"some runs get no ceiling: {error}"]
            self.notes |= dict.fromkeys(map(printable, notes))
        return self._known[key]


def _follows_a_timetable(result: Result) -> bool:
    arrivals = kind_behind("arrivals", result.settings.get("arrivals"), result._provenance.kinds)
    return arrivals == "trace" or bool(result.settings.get("dynamics.path"))
