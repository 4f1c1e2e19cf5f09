"""Each run beside the most that any scheduler could have delivered in its place."""

from qnexp.analysis.metrics import CEILING_SHARE, Values
from qnexp.errors import InputError
from qnexp.figures.labels import is_scheduler_key, printable
from qnexp.identity import digest
from qnexp.runs.result import Result


class Ceilings:
    """Solves each scenario once for each network, whatever the schedulers and seeds."""

    def __init__(self) -> None:
        self.refusals: dict[str, None] = {}
        self._known: dict[str, float | None] = {}

    def beside(self, result: Result, network: str, metrics: Values) -> dict[str, float | None]:
        """The run's share of its ceiling, and the ceiling in the units of each metric it bounds."""
        ceiling = self._per_slot(result, network)
        slots, successes = metrics["slots"] or 0, metrics["successes_per_slot"] or 0
        return {
            CEILING_SHARE: successes / ceiling if ceiling else None,
            "successes_per_slot_ceiling": ceiling,
            "succeeded_ceiling": None if ceiling is None else ceiling * slots,
        }

    def _per_slot(self, result: Result, network: str) -> float | None:
        from qnexp.analysis.capacity import ceiling_of  # Loads the solver.

        scenario = {k: v for k, v in result.settings.items() if not is_scheduler_key(k)}
        key = digest([scenario | {"seed": None}, network])
        if key not in self._known:
            try:
                self._known[key] = ceiling_of(result).successes_per_slot
            except InputError as error:
                self._known[key] = None
                self.refusals[printable(f"some runs get no ceiling: {error}")] = None
        return self._known[key]
