"""Warnings about runs whose numbers would mislead, and the hint on what kept requests back."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from statistics import median
from typing import Any

import numpy as np
import polars as pl

from qnexp.causes import CAUSES, DEADLINE, LOW_FIDELITY, NAMES, NO_ROUTE
from qnexp.errors import InputError
from qnexp.physics.backend import heeded
from qnexp.routing.path import Path
from qnexp.routing.router import Router
from qnexp.simulation.loop import Simulation
from qnexp.simulation.metrics import flow_rates
from qnexp.simulation.recording import Tables
from qnexp.simulation.scenario import Scenario
from qnexp.supply.on_demand import SAMPLED_PATHS

_TYPICAL_PATHS, _OTHER_PATHS, _MOST_NAMED = 20, 4, 3
_OPEN_SHARE, _NOTABLE_SHARE = 0.02, 0.1
_STILL_POSSIBLE = ("run_ended", "links_busy", "memories_busy", "no_pairs")
"""The causes of pending requests that more slots would serve."""
_FEW_PAIRS = 30
"""A path that streams more in a slot loses little by restarting, so it is not looked at."""
_IDLE_HERALDS = 2
"""A channel that could make this many pairs in a slot, but stops at one, loses over half."""


def warnings_before(simulation: Simulation) -> Iterator[str]:
    """What is known to be wrong before the first slot."""
    scenario, router, supply = simulation.scenario, simulation.intact_router, simulation.supply
    network, physics = scenario.network, router.physics
    yield from physics.warnings()
    yield from scenario.arrivals.warnings(network, scenario.slots)
    yield from scenario.dynamics.warnings(network, scenario.slots)
    chains = [path.chain for path in islice(_sampled_paths(router), _TYPICAL_PATHS)]
    yield from physics.warnings_on(network, chains, scenario.pairs.name)
    yield from _keys_without_effect(scenario)
    hopeless: list[str] = []
    with suppress(InputError):  # A sample table need only hold the paths that the run really uses.
        if hopeless := list(supply.warnings_before(_sampled_paths(router), scenario.slots)):
            likeliest = (_likeliest(router, path) for path in _sampled_paths(router))
            hopeless = hopeless if any(supply.warnings_before(likeliest, scenario.slots)) else []
    yield from hopeless


def _keys_without_effect(scenario: Scenario) -> Iterator[str]:
    if scenario.arrivals.are_flows:
        given = {
            "retries.max": scenario.retries or None,
            "max_wait_slots": scenario.max_wait_slots,
            "cooldown_slots": scenario.cooldown_slots or None,
        }
        for key, value in given.items():
            if value is not None:
                yield f"{key}={value} has no effect: a flow's request ends with its slot"


def _sampled_paths(router: Router) -> Iterator[Path]:
    """The cheapest between random nodes. Where none can pass, it is one that cannot."""
    ends = router.network.endpoints
    if len(ends) < 2:  # Only a trace can run here.
        ends = np.arange(len(router.network.nodes))
    pairs = ends[np.random.default_rng(0).integers(len(ends), size=(3 * SAMPLED_PATHS, 2))].tolist()
    paths = (_usual_path(router, source, target) for source, target in pairs if source != target)
    return islice(filter(None, paths), SAMPLED_PATHS)


def _usual_path(router: Router, source: int, destination: int) -> Path | None:
    found = router.cheapest(source, destination)
    if found or not router.finder.filter_by_fidelity:
        return found
    return router.finder.cheapest_of_all(source, destination)


def _likeliest(router: Router, cheapest: Path) -> Path:
    """A scheduler may know better than to take the cheapest path."""
    ends = cheapest.nodes[0], cheapest.nodes[-1]
    paths = filter(
        None, [cheapest, router.cleanest(*ends), *router.candidates(*ends, _OTHER_PATHS)]
    )
    return max(paths, key=lambda path: path.success_probability)


class Diagnosis:
    """What a finished run's tables and summary show."""

    def __init__(self, simulation: Simulation, tables: Tables, summary: dict[str, Any]) -> None:
        self._simulation, self._tables, self._summary = simulation, tables, summary
        self._scenario, self._router = simulation.scenario, simulation.intact_router
        self._number = {name: place for place, name in enumerate(self._scenario.network.nodes)}

    def hint(self) -> str | None:
        """The keys that help against the commonest cause, if there are any."""
        counts = [self._summary[f"cause.{name}"] for name in NAMES]
        if not any(counts):
            return None
        return self._remedy(counts.index(max(counts)) + 1) or None

    def _remedy(self, cause: int) -> str:
        scenario, of_cause = self._scenario, pl.col("cause") == NAMES[cause - 1]
        if cause == DEADLINE and scenario.states_needs:
            return "deadline_slots or max_wait_slots"
        if cause == NO_ROUTE and scenario.network.limits_memory:
            return "topology.memories"
        mostly_unroutable = 2 * self._too_noisy > self._summary["cause.low_fidelity"]
        is_of_hardware = cause == LOW_FIDELITY and mostly_unroutable
        if not is_of_hardware and (remedy := self._simulation.supply.remedy(cause)):
            return remedy
        if cause <= LOW_FIDELITY and (paths := self._paths_of(of_cause)):
            physics = paths[0]._context.physics
            if remedy := physics.remedy(cause, [path.chain for path in paths]):
                own_threshold = physics != self._router.physics
                key = "physics.fidelity_threshold"
                return remedy.replace(key, "min_fidelity") if own_threshold else remedy
        return CAUSES[cause - 1].key

    def warnings(self) -> Iterator[str]:
        summary, scenario = self._summary, self._scenario
        if overflowed := self._simulation.queue.overflowed:
            yield f"{overflowed:,} requests were dropped at queue_limit={scenario.queue_limit}"
        yield from self._of_flows() if scenario.arrivals.are_flows else self._of_requests()
        yield from self._simulation.supply.warnings_after(summary)
        with suppress(InputError):  # The physics may refuse the other slot lengths that this tries.
            yield from self._of_the_slots_length()
        if summary.get("time_limited_slots"):
            yield (
                f"{summary['time_limited_slots']:,} slots hit scheduler.time_limit_s and used the "
                "best answer found, so this seed may give other results next time"
            )

    def _of_requests(self) -> Iterator[str]:
        summary = self._summary
        if summary["queue_growing"]:
            how_far = (
                "until the cooldown"
                if self._scenario.cooldown_slots
                else f"({summary['pending']:,} requests are left)"
            )
            yield (
                f"the queue kept growing {how_far}: "
                f"{summary['arrived'] / summary['slots']:.2f} requests arrive a slot, more than "
                "this scheduler clears on this network, so mean delay depends on the run's length. "
                "Lower arrivals.rate or retries.max, raise topology.channels, or set max_wait_slots"
            )
        elif summary["pending"] > (notable := max(_OPEN_SHARE * summary["arrived"], 2)):
            yield from self._of_open_requests(notable)
        yield from self._of_unroutable("requests")

    def _of_open_requests(self, notable: float) -> Iterator[str]:
        could_end = (pl.col("status") == "pending") & pl.col("cause").is_in(_STILL_POSSIBLE)
        if (count := self._count(could_end)) > notable:
            scenario = self._scenario
            yield (
                f"{count:,} requests ({count / self._summary['arrived']:.0%}) were still open when "
                "the run ended. They count as not succeeded, so the success ratio is too low; set "
                f"cooldown_slots={max(scenario.slots, 4 * scenario.cooldown_slots, 100)} to let "
                "them end"
            )

    @property
    def _too_noisy(self) -> int:
        return int(self._summary["unroutable"] - self._summary["cause.no_route"])

    def _of_unroutable(self, noun: str) -> Iterator[str]:
        if cut_off := self._summary["cause.no_route"]:
            yield (
                f"{cut_off:,} {noun} were unroutable: no path with enough memories connects their "
                f"ends{self._examples('no_route')}"
            )
        if self._too_noisy:
            needs = "their min_fidelity and " * self._scenario.states_needs
            yield (
                f"{self._too_noisy:,} {noun} were unroutable: no path between their ends can reach "
                f"{needs}physics.fidelity_threshold{self._examples('low_fidelity')}"
            )

    def _examples(self, cause: str) -> str:
        """A run has few flows, and each matters, so those are named."""
        if not self._scenario.arrivals.are_flows:
            return ""
        rows = self._tables.requests.filter(status="unroutable", cause=cause)
        ends = rows.select("source", "destination").unique(maintain_order=True)
        return f" ({_named(ends.collect())})"

    def _of_flows(self) -> Iterator[str]:
        yield from self._of_unroutable("requests of flows")
        if self._summary["min_flow_pairs_per_s"] != 0:
            return
        requests = self._tables.requests
        rates = flow_rates(requests, 1)
        first = requests.head(rates.height).select("status").collect().to_series()
        idle = rates.filter(pl.col("pairs") == 0, first != "unroutable")
        tried = requests.filter(pl.col("tries") > 0).select("source", "destination").unique()
        unserved = idle.join(tried.collect(), ["source", "destination"], "anti")
        if unserved.height:
            yield (
                f"{unserved.height:,} of {rates.height:,} flows were never served "
                f"({_named(unserved)}); scheduler=max_utility with scheduler.alpha=1 shares the "
                "network among all flows"
            )
        if idle.height > unserved.height:
            failed = idle.join(unserved, ["source", "destination"], "anti")
            share = f"{failed.height:,} of {rates.height:,}"
            yield f"{share} flows got paths but no pair ({_named(failed)})"

    def _of_the_slots_length(self) -> Iterator[str]:
        """Where a rate is set by the slot, and not by the hardware."""
        simulation, summary = self._simulation, self._summary
        flows = self._scenario.arrivals.are_flows
        is_saturated = summary["queue_growing"] or (
            summary["cause.links_busy"] + summary["cause.queue_full"]
            > _NOTABLE_SHARE * summary["arrived"]
        )
        if not simulation.supply.can_stream:
            if flows or is_saturated:
                yield from self._of_one_pair_a_channel()
        elif flows:
            yield from self._of_restarts()
        elif self._router.physics.streaming_key:
            yield from self._of_one_pair_a_path(is_saturated)

    def _of_one_pair_a_channel(self) -> Iterator[str]:
        physics = self._router.physics
        idles = physics.heralds_per_slot(self._scenario.network) > _IDLE_HERALDS
        paths = self._busiest_paths()
        if 2 * sum(bool(idles[list(path.links)].all()) for path in paths) > len(paths):
            yield (
                f"physics.slot_us={physics.slot_us:g} sets this run's rates, and not the hardware: "
                f"under pairs={self._scenario.pairs.name} a channel makes at most one pair in a "
                "slot, and most make it early on. Shorten the slot, or use pairs=on_demand with "
                "arrivals=flows"
            )

    def _of_restarts(self) -> Iterator[str]:
        slot_us, losses = self._scenario.physics.slot_us, []
        for path in (paths := self._busiest_paths()):
            if 0 < path.expected_pairs < _FEW_PAIRS:
                physics = path._context.physics
                longer = heeded(physics.model_copy(update={"slot_us": 20 * slot_us}))
                pairs, at_length = (
                    each.expected_yield(path.chain, 0.03).pairs for each in (physics, longer)
                )
                losses.append((1 - 20 * pairs / max(at_length, 1e-300), pairs, path.chain.nodes))
        if not losses:
            return
        loss, pairs, nodes = max(losses)
        if max(sum(each[0] for each in losses) / len(paths), loss / 2) > _NOTABLE_SHARE:
            yield (
                f"paths restart in every slot, which costs the flow {nodes[0]}–{nodes[-1]} about "
                f"{loss:.0%} of its rate, since it gets only {pairs:.2g} pairs in one; "
                f"physics.slot_us={20 * slot_us:.15g} measures the hardware better"
            )

    def _of_one_pair_a_path(self, is_saturated: bool) -> Iterator[str]:
        slow = 0
        if self._scenario.states_needs and not self._router.physics.streams_requests:
            several = pl.col("pairs") > 1
            capped = several & (pl.col("pairs_delivered") > 0)
            capped &= (pl.col("tries") > 1) | (pl.col("status") != "succeeded")
            if (slow := self._count(capped)) <= _NOTABLE_SHARE * self._count(several):
                slow = 0
        if not (slow or is_saturated) or not self._router.context.can_stream:
            return
        paths = self._busiest_paths()
        if not paths or (could := median(path.expected_pairs for path in paths)) < 2:
            return
        advice = (
            f"That held back {slow:,} requests for several pairs; set physics.streaming=true"
            if slow
            else "So physics.slot_us sets the rates, and not the hardware; arrivals=flows measures "
            "that, and physics.streaming=true lets requests for several pairs go on"
        )
        yield (
            f"each path stops at its first pair, though a typical one could deliver {could:,.0f} "
            f"in a slot. {advice}"
        )

    def _count(self, condition: pl.Expr) -> int:
        return int(self._tables.requests.select(condition.sum()).collect().item())

    def _paths_of(self, condition: pl.Expr) -> list[Path]:
        """The usual paths of the first such requests."""
        rows = self._tables.requests.filter(condition).head(_TYPICAL_PATHS)
        ends = rows.select("source", "destination", "min_fidelity").collect().iter_rows()
        paths = (
            _usual_path(
                self._router.for_min_fidelity(least), self._number[one], self._number[other]
            )
            for one, other, least in ends
        )
        return list(filter(None, paths))

    def _busiest_paths(self) -> list[Path]:
        """Each of the node pairs that were served most often, with the path that served it most."""
        nodes = pl.col("nodes")
        uses = self._tables.paths.head(100_000).group_by(nodes, maintain_order=True).len()
        busiest = uses.sort("len", descending=True, maintain_order=True).select(
            nodes, first=nodes.list.first(), last=nodes.list.last()
        )
        routes = busiest.unique(["first", "last"], keep="first", maintain_order=True)
        return [
            self._router.path_through([self._number[name] for name in route])
            for route in routes.head(_TYPICAL_PATHS // 2).collect()["nodes"].to_list()
        ]


def _named(flows: pl.DataFrame) -> str:
    ends = flows.head(_MOST_NAMED).select("source", "destination").iter_rows()
    more = f" and {flows.height - _MOST_NAMED:,} more" if flows.height > _MOST_NAMED else ""
    return ", ".join("–".join(each) for each in ends) + more
