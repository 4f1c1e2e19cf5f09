"""Warnings about runs whose numbers would mislead, and the hint on what kept requests back."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import polars as pl

from qnexp.advice.remedies import dead_part, noisiest, remedy
from qnexp.causes import CAUSES, LOW_FIDELITY, NAMES, PHOTONS_LOST
from qnexp.errors import InputError
from qnexp.messages import listed
from qnexp.network.network import UNLIMITED
from qnexp.physics.chain import Chain
from qnexp.routing.router import Router
from qnexp.simulation.loop import Simulation
from qnexp.simulation.metrics import flow_rates
from qnexp.simulation.recording import Tables
from qnexp.simulation.scenario import Scenario

_TYPICAL_PATHS, _MOST_NAMED, _FEW = 20, 3, 5
_OPEN_SHARE, _HOPELESS = 0.02, 0.15
_OF_PATHS = (*NAMES[:LOW_FIDELITY], "no_pairs")
"""The causes that lie in a path's hardware."""
_STILL_POSSIBLE = pl.col("cause").is_in(["run_ended", "links_busy", "memories_busy", "no_pairs"])
"""The causes of pending requests that more slots would serve."""


def warnings_before(simulation: Simulation) -> Iterator[str]:
    """What is known to be wrong before the first slot."""
    scenario = simulation.scenario
    network, physics = scenario.network, scenario.physics
    yield from physics.warnings()
    yield from scenario.arrivals.warnings(network, scenario.slots)
    yield from scenario.dynamics.warnings(network, scenario.slots)
    yield from _of_unused_hardware(scenario)
    yield from _of_memories_for_purification(scenario)
    has_timed_links = scenario.pairs.name != "on_demand" and "modes" in dict(physics)
    if has_timed_links and (never := (physics.pair_chances(network) == 0).sum()):
        yield (
            f"{never:,} of {len(network.links):,} links never make a pair within "
            f"physics.slot_us={physics.slot_us:g}; lengthen it, or set topology.repeater_spacing_km"
        )


def _of_unused_hardware(scenario: Scenario) -> Iterator[str]:
    network, used = scenario.network, scenario.physics.used_attributes | {"cost"}
    of_links = list(network.link_attributes)
    if network.fidelity is not None and not scenario.physics.uses_link_fidelity:
        of_links.insert(0, "fidelity")
    for part, stated in (("node", network.node_attributes), ("link", of_links)):
        if unused := [name for name in stated if name not in used]:
            yield (
                f"the {part}s' own {' and '.join(unused)} {'have' if unused[1:] else 'has'} no "
                "effect under this physics; physics=repeater uses a network's hardware"
            )


def _of_memories_for_purification(scenario: Scenario) -> Iterator[str]:
    network, keys = scenario.network, dict(scenario.physics)
    if "purify" not in keys or not (rounds := keys["purification_rounds"]):
        return
    degrees = np.bincount(network.links.ravel(), minlength=len(network.nodes))
    if names := list(compress(network.nodes, network.memories < (rounds + 1) * degrees.clip(0, 2))):
        outcome = "paths avoid" if keys["purify"] == "always" else "links do fewer rounds at"
        yield (
            f"physics.purification_rounds={rounds} takes {rounds + 1} memories at a path's end and "
            f"{2 * rounds + 2} at a repeater, so {outcome} the nodes that have too few: "
            f"{listed(names)}. topology.memories={2 * rounds + 2} is enough"
        )


class Diagnosis:
    """What a finished run's tables and summary show."""

    def __init__(
        self, simulation: Simulation, tables: Tables, summary: dict[str, Any], scheduler: object
    ) -> None:
        self._scheduler = scheduler
        self._simulation, self._tables, self._summary = simulation, tables, summary
        self._scenario, self._router = simulation.scenario, simulation.intact_router
        self._physics = self._scenario.physics
        self._number = {name: place for place, name in enumerate(self._scenario.network.nodes)}
        # A task that left with its failed job has no cause of its own.
        counts = {name: summary[f"cause.{name}"] for name in NAMES if name != "job_failed"}
        self._cause = max(counts, key=counts.__getitem__)
        self._lost = counts[self._cause]

    def hint(self) -> str | None:
        """The keys that help against the commonest cause, if there are any."""
        return self._remedy if self._lost and self._remedy else None

    def warnings(self) -> Iterator[str]:
        summary, scenario = self._summary, self._scenario
        if overflowed := self._simulation.queue.overflowed:
            yield f"{overflowed:,} requests were dropped at queue_limit={scenario.queue_limit}"
        yield from self._of_unroutable()
        yield from self._of_flows() if scenario.arrivals.are_flows else self._of_requests()
        if summary.get("time_limited_slots"):
            yield (
                f"{summary['time_limited_slots']:,} slots hit scheduler.time_limit_s and used the "
                "best answer found, so this seed may give other results next time"
            )

    @cached_property
    def _remedy(self) -> str:
        scenario, cause = self._scenario, self._cause
        if scenario.arrivals.are_flows and cause in ("passed_over", "deadline", "run_ended"):
            return ""  # A flow's request just ended with its slot.
        if cause == "deadline" and scenario.states_needs:
            return "deadline_slots or max_wait_slots"
        if cause == "no_route":
            return self._why_cut_off[1]
        if cause not in _OF_PATHS:
            return CAUSES[NAMES.index(cause)].key
        keys, number = [], PHOTONS_LOST if cause == "no_pairs" else NAMES.index(cause) + 1
        of_supply = dict(scenario.pairs)
        if of_supply.get("refresh") is False and cause in ("no_pairs", "low_fidelity"):
            keys.append("pairs.refresh")
        if of_supply.get("cutoff_slots") is not None and cause == "no_pairs":
            keys.append("pairs.cutoff_slots")
        with suppress(InputError):  # A table of samples knows only the paths that were used.
            keys.append(remedy(self._physics, number, self._chains_of(self._ends(cause))))
        if cause == "low_fidelity":
            keys.append(self._threshold())
        return " or ".join(filter(None, keys))

    def _threshold(self) -> str:
        """The key that judged the pairs which were too noisy."""
        if self._count(pl.col("min_fidelity") > 0, cause="low_fidelity"):
            return "min_fidelity"
        is_judged = isinstance(self._physics.describe().get("fidelity_threshold"), float)
        return "physics.fidelity_threshold" if is_judged else ""

    def _of_requests(self) -> Iterator[str]:
        summary, scenario = self._summary, self._scenario
        if summary["queue_growing"]:
            holds = ". A request holds its path for a whole physics.slot_us"
            yield (
                f"the queue kept growing: {summary['arrived'] / summary['slots']:.2f} requests "
                "arrive a slot, more than this scheduler clears on this network, so mean delay "
                "depends on the run's length. Lower arrivals.rate, raise topology.channels, or set "
                f"max_wait_slots{holds if self._router.context.has_circuits else ''}"
            )
        elif summary["pending"]:
            count = self._count(_STILL_POSSIBLE, status="pending")
            if count > max(_OPEN_SHARE * summary["arrived"], 2):
                yield (
                    f"{count:,} requests ({count / summary['arrived']:.0%}) were still open when "
                    "the run ended. They count as not succeeded, so the success ratio is too low; "
                    f"set cooldown_slots={max(scenario.slots, 4 * scenario.cooldown_slots, 100)} "
                    "to let them end"
                )
        is_hopeless = self._lost >= _FEW and summary["success_ratio"] < _HOPELESS
        is_told = self._cause == "low_fidelity" and 2 * self._too_noisy > self._lost
        if is_hopeless and self._cause in _OF_PATHS and not is_told:
            yield f"hardly any request succeeded ({summary['success_ratio']:.1%}): {self._why()}"

    def _why(self) -> str:
        """The commonest cause, with what helps."""
        label = CAUSES[NAMES.index(self._cause)].label
        return f"{label}; see {self._remedy}" if self._remedy else label

    @cached_property
    def _too_noisy(self) -> int:
        return self._count(status="unroutable", cause="low_fidelity")

    def _of_unroutable(self) -> Iterator[str]:
        if not self._summary["unroutable"]:
            return
        if self._summary["cause.no_route"]:
            reason, key = self._why_cut_off
            yield f"{self._unroutable('no_route')}: {reason}; see {key}"
        if self._summary["cause.window_too_large"]:
            reason = "their ends cannot hold all their pairs at once; see topology.memories"
            yield f"{self._unroutable('window_too_large')}: {reason}"
        if self._too_noisy:
            noise = noisiest(self._physics, self._chains_of(self._ends("low_fidelity")))
            wanted = self._threshold() or "a fidelity that gives key"
            advice = f"; see {noise}" if noise else ""
            if self._scenario.arrivals.wants_key:
                advice += ", or set arrivals.want=pairs"
            reason = f"no path between their ends can reach {wanted}"
            yield f"{self._unroutable('low_fidelity')}: {reason}{advice}"

    def _unroutable(self, cause: str) -> str:
        """A run has few flows, and each matters, so those are named."""
        if self._scenario.arrivals.are_flows:
            return f"flows were unroutable ({_named(self._ends(cause))})"
        return f"{self._count(status='unroutable', cause=cause):,} requests were unroutable"

    @cached_property
    def _why_cut_off(self) -> tuple[str, str]:
        """The reason why some ends have no route, and the key to look at."""
        network = self._scenario.network
        ends = [self._number[name] for name in self._ends("no_route").row(0)]
        roomy = replace(network, memories=np.full_like(network.memories, UNLIMITED))
        if not (path := Router(roomy, self._physics).cheapest_of_all(*ends)):
            return "their ends lie in different parts of the network", "topology"
        if dead := dead_part(self._physics, path.chain):
            return dead
        if network.limits_memory:
            return "no path between their ends has enough memories", "topology.memories"
        return "every path between their ends has a link or node that cannot serve it", "topology"

    def _of_flows(self) -> Iterator[str]:
        summary = self._summary
        wants_key = self._scenario.arrivals.wants_key
        rate = "key_bits_per_s" if wants_key else "pairs_per_s"
        if 0 not in (summary[rate], summary[f"min_flow_{rate}"]):  # Drawn flows have no least one.
            return
        flows, ends = flow_rates(self._tables, 1), ["source", "destination"]
        routable = self._tables.requests.filter(pl.col("status") != "unroutable")
        tries = routable.group_by(ends).agg(pl.sum("tries")).collect()
        rates = flows.join(tries, ends, maintain_order="left")

        def share(some: pl.DataFrame) -> str:
            return f"{some.height:,} of {flows.height:,} flows ({_named(some)})"

        if (unserved := rates.filter(tries=0)).height:
            yield f"{share(unserved)} got no path; {self._why_unserved(unserved)}"
        if (failed := rates.filter(pl.col("tries") > 0, pairs=0)).height:
            yield f"{share(failed)} got paths but no pair: {self._why()}"
        if wants_key and (noisy := rates.filter(pl.col("pairs") > 0, key_bits_per_s=0)).height:
            noise = noisiest(self._physics, self._chains_of(noisy))
            blocks = " or physics.key_block_pairs" if self._physics.key_block_pairs else ""
            yield (
                f"{share(noisy)} got no key, since their error rate is {min(noisy['qber']):.1%} "
                f"or more; see {noise or 'physics'}{blocks}, or set arrivals.want=pairs"
            )

    def _why_unserved(self, flows: pl.DataFrame) -> str:
        physics, chains = self._physics, self._chains_of(flows)
        if chains and (dead := dead_part(physics, chains[0])):
            return "; see ".join(dead)
        if (alpha := getattr(self._scheduler, "alpha", None)) is None:
            return "scheduler=max_utility shares the network among all flows"
        if not alpha:
            return "scheduler.alpha=1 shares the network among all flows"
        if self._scenario.arrivals.wants_key and (noise := noisiest(physics, chains)):
            return f"no route gives them key. See {noise}, or set arrivals.want=pairs"
        return "no route gives them pairs, or the run had too few slots for their turns"

    def _count(self, *conditions: pl.Expr, **values: str) -> int:
        rows = self._tables.requests.filter(*conditions, **values)
        return int(rows.select(pl.len()).collect().item())

    def _ends(self, cause: str) -> pl.DataFrame:
        """Of the requests that were lost to this cause."""
        rows = self._tables.requests.filter(cause=cause).select("source", "destination")
        return rows.unique(maintain_order=True).collect()

    def _chains_of(self, ends: pl.DataFrame) -> list[Chain]:
        """The usual paths between the first of these ends, even if none of them can pass."""
        router, chains = self._router, []
        for names in ends.select("source", "destination").head(_TYPICAL_PATHS).iter_rows():
            one, other = (self._number[name] for name in names)
            if path := router.cheapest(one, other) or router.cheapest_of_all(one, other):
                chains.append(path.chain)
        return chains


def _named(flows: pl.DataFrame) -> str:
    ends = flows.head(_MOST_NAMED).select("source", "destination").iter_rows()
    more = f" and {flows.height - _MOST_NAMED:,} more" if flows.height > _MOST_NAMED else ""
    return ", ".join("–".join(each) for each in ends) + more
