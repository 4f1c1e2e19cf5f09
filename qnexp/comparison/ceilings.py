"""Each run's ceiling, in the units of the metrics that it bounds."""

from qnexp.ceiling.capacity import Capacity, FlowCapacity, ceiling_of
from qnexp.errors import InputError
from qnexp.figures.spelling import is_scheduler_key
from qnexp.identity.description import kind_behind
from qnexp.identity.files import digest
from qnexp.messages import printable
from qnexp.runs.result import Result

Values = dict[str, float | None]

CEILING_SHARE = "ceiling_share"
LEAST_FLOW = "min_flow_pairs_per_s"
"""Only runs of flows have it, and it is None if the flows change."""


class Ceilings:
    """Solves each scenario once for each network. `notes` say why some are missing or loose."""

    def __init__(self, warmup_slots: int) -> None:
        self._warmup_slots, self.notes = warmup_slots, dict[str, str]()
        self._known: dict[str, Capacity | FlowCapacity | None] = {}

    def beside(self, result: Result, network: str, metrics: Values) -> Values:
        """The run's share of its ceiling, and the ceiling in the units of each metric it bounds."""
        if (found := self._capacity(result, network)) is None:
            return {CEILING_SHARE: None}
        if isinstance(found, FlowCapacity):
            bounds = {name: most for name, most in found._asdict().items() if name in metrics}
            measure = "pairs_per_s"
        else:
            bounds, measure = _of_requests(result, found, metrics), "successes_per_slot"
        share = (metrics[measure] or 0) / bounds[measure] if bounds[measure] else None
        return {CEILING_SHARE: share} | {f"{name}_ceiling": most for name, most in bounds.items()}

    def _capacity(self, result: Result, network: str) -> Capacity | FlowCapacity | None:
        given = {key: each for key, each in result.settings.items() if not is_scheduler_key(key)}
        arrivals = kind_behind("arrivals", given.get("arrivals"), result.provenance.kinds)
        are_listed = any(given.get(f"arrivals.{key}") for key in ("between", "sites", "path"))
        # The seed counts only where the ceiling is that of the run's own, random requests.
        seed_decides = not are_listed if arrivals == "flows" else "arrivals.code" in given
        key = digest([given if seed_decides else given | {"seed": None}, network])
        flows_change = result.summary.get(LEAST_FLOW, 0) is None and given.get("arrivals.path")
        if key not in self._known:
            try:
                if self._warmup_slots and (
                    arrivals == "trace" or flows_change or given.get("dynamics.path")
                ):
                    raise InputError(
                        "that of a trace or an outage schedule holds for the whole run alone, "
                        "so it cannot go with a warm-up"
                    )
                self._known[key] = capacity = ceiling_of(result)
                notes = [f"ceiling: {note}" for note in capacity.notes]
            except InputError as error:
                self._known[key], notes = None, [f"some runs get no ceiling: {error}"]
            for note in map(printable, notes):  # What follows a semicolon can differ by seed.
                self.notes.setdefault(note.partition(";")[0], note)
        return self._known[key]


def _of_requests(result: Result, found: Capacity, metrics: Values) -> Values:
    most, rate, slots = found.successes_per_slot, found.requests_per_slot, metrics["slots"] or 1
    # Requests can also succeed in the cooldown.
    outcomes = min(most * (1 + result.settings.get("cooldown_slots", 0) / slots), rate)
    bounds: Values = {"successes_per_slot": most, "succeeded": outcomes * slots}
    bounds["success_ratio"] = outcomes / rate if rate else None
    if "pairs_per_s" in metrics and "physics.slot_us" in result.settings:
        # With needs, one success can be several pairs.
        single = not any(name.startswith("class.") for name in result.summary)
        bounds["pairs_per_s"] = most / result.settings["physics.slot_us"] * 1e6 if single else None
        bounds["pairs_per_slot"] = most if single else None
    return bounds
