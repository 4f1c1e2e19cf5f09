"""The defaults that depend on the scenario, and the keys that a scenario leaves idle.

The shell and Python both come here, so a run is the same from either.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from qnexp.errors import InputError
from qnexp.messages import note
from qnexp.network.dynamics import Drift
from qnexp.network.network import Network
from qnexp.network.sources import as_network
from qnexp.physics.memoryless import PaperPhysics
from qnexp.physics.repeater import RepeaterPhysics
from qnexp.schedulers.heuristics import DynamicEfficient
from qnexp.schedulers.max_utility import MaxUtility
from qnexp.settings import Settings
from qnexp.simulation.load import lacks_load, slot_for_programs, with_rate
from qnexp.simulation.scenario import PARTS, Scenario
from qnexp.traffic.arrivals import LONGEST_COOLDOWN
from qnexp.traffic.poisson import Poisson

DEFAULT_OPTIONS: dict[str, type[Settings]] = {
    "paper": PaperPhysics,
    "repeater": RepeaterPhysics,
    "dynamic_efficient": DynamicEfficient,
    "max_utility": MaxUtility,
}
_ONLY_FOR_REQUESTS = ("retries", "max_wait_slots", "cooldown_slots")
_PHYSICS_FOR_KEY = {"ends": "measure", "purify": "for_key", "fidelity_threshold": "for_key"}


class Resolved(NamedTuple):
    """A run's parts, with every default filled in."""

    scenario: Scenario
    scheduler: Any
    chosen: dict[str, Any]
    """The values that were filled in, under their command-line keys."""
    idle: dict[str, str]
    """The typed keys that have no effect, each with the message that refuses it."""


def usual_options(network: Network, arrivals: object) -> dict[str, str]:
    """The physics and the scheduler that suit the network and the arrivals."""
    flows = getattr(arrivals, "are_flows", False)
    is_real = network.is_imported or network.states_hardware
    return {
        "physics": "repeater" if flows or is_real else "paper",
        "scheduler": "max_utility" if flows else "dynamic_efficient",
    }


def resolve(network: Any, scheduler: Any = None, **options: Any) -> Resolved:
    """Fill in whatever `simulate`'s arguments leave open. None stands for the default."""
    network, open_keys = as_network(network), (*PARTS, "scheduler", "slots", "cooldown_slots")
    options["scheduler"] = scheduler
    given = {key: each for key, each in options.items() if each is not None or key not in open_keys}
    usual = usual_options(network, given.get("arrivals"))
    chosen: dict[str, Any] = {group: each for group, each in usual.items() if group not in given}
    given |= {group: DEFAULT_OPTIONS[option]() for group, option in chosen.items()}
    scheduler, scenario = given.pop("scheduler"), Scenario(network=network, **given)

    def filled(part: Any, prefix: str, defaults: Mapping[str, Any]) -> Any:
        """The part with those of the defaults that change a key that was not given."""
        unset = {
            key: value
            for key, value in defaults.items()
            if _is_open(part, key) and value != getattr(part, key)
        }
        chosen.update({prefix + key: value for key, value in unset.items()})
        return part.with_defaults(**unset) if unset else part

    # Each rule sees what the earlier ones chose.
    for group, rule in (("physics", _for_key), ("physics", _slot), ("arrivals", _load)):
        part = filled(getattr(scenario, group), f"{group}.", rule(scenario))
        scenario = scenario.with_typed(**{group: part})
    if scenario.arrivals.wants_key and isinstance(scheduler, MaxUtility):
        scheduler = filled(scheduler, "scheduler.", {"utility": "key"})
    scenario = filled(scenario, "", _lengths(scenario))
    return Resolved(scenario, scheduler, chosen, _idle(scenario, scheduler))


def refuse(idle: Mapping[str, str]) -> None:
    if idle:
        raise InputError("\n".join(idle.values()))


def scenario_of(network: Any, **options: Any) -> Scenario:
    """The scenario of `simulate`'s arguments, for work that needs no scheduler."""
    resolved = resolve(network, **options)
    refuse(resolved.idle)
    return resolved.scenario


def announce(chosen: Mapping[str, Any]) -> None:
    """Tells the user what was chosen for them, if anything was."""
    words = (f"{k}={v:.6g}" if isinstance(v, float) else f"{k}={v}" for k, v in chosen.items())
    if chosen:
        note(f"Chosen for this scenario: {' '.join(words)}")


def _is_open(part: Settings, key: str) -> bool:
    return key not in part.model_fields_set or getattr(part, key) is None


def _for_key(scenario: Scenario) -> dict[str, Any]:
    physics = scenario.physics
    if not (scenario.arrivals.wants_key and isinstance(physics, RepeaterPhysics)):
        return {}
    idle = physics.idle_keys_on(scenario.network, scenario.pairs.name)
    return {key: value for key, value in _PHYSICS_FOR_KEY.items() if key not in idle}


def _slot(scenario: Scenario) -> dict[str, Any]:
    """Where a slot holds just one step of the work, a long one would set the result by itself."""
    if _is_open(scenario.physics, "slot_us") and (slot_us := slot_for_programs(scenario)):
        return {"slot_us": slot_us}
    return scenario.pairs.physics_defaults(scenario.physics, scenario.network)


def _load(scenario: Scenario) -> dict[str, Any]:
    network, arrivals = scenario.network, scenario.arrivals
    if isinstance(arrivals, Poisson) and lacks_load(network):
        return {"rate": float(max(1, arrivals.min or 0))}
    rated = with_rate(scenario)
    return {} if rated is arrivals else {"rate": rated.describe()["rate"]}


def _lengths(scenario: Scenario) -> dict[str, int]:
    """The slots with arrivals, and the most further ones in which open requests can end."""
    network, physics, arrivals = scenario.network, scenario.physics, scenario.arrivals
    own = None if "slots" in scenario.model_fields_set else arrivals.run_length(network)
    if arrivals.are_flows:
        cooldown = 0
    elif own or arrivals.has_jobs(network):
        cooldown = LONGEST_COOLDOWN
    elif isinstance(physics, PaperPhysics) or physics.known_paths() is not None:
        cooldown = 0  # The paper has none, and a table may lack the paths that it would take.
    else:
        cooldown = scenario.slots
    return {"slots": own or scenario.slots, "cooldown_slots": cooldown}


def _idle(scenario: Scenario, scheduler: Any) -> dict[str, str]:
    network, physics = scenario.network, scenario.physics
    parts = {group: getattr(scenario, group) for group in PARTS} | {"scheduler": scheduler}
    reasons: dict[str, str] = {}
    for group, part in parts.items():
        if isinstance(part, Settings):
            idle = part.idle_keys()
            if part is physics:
                idle = idle | physics.idle_keys_on(network, scenario.pairs.name)
            typed = (key for key in idle if key in part.typed_keys)
            reasons |= {f"{group}.{k}": idle[k] for k in typed if getattr(part, k) is not None}
    if isinstance(scenario.dynamics, Drift) and (reason := physics.ignores_fibre(network)):
        reasons["dynamics"] = reason
    reroutes = isinstance(scheduler, MaxUtility) and "reroute" in scheduler.typed_keys
    if reroutes and scheduler.reroute and scenario.pairs.name == "stored":
        reasons["scheduler.reroute"] = "stored pairs are always routed after the links' attempts"
    if scenario.arrivals.are_flows:
        numbers = (key for key in _ONLY_FOR_REQUESTS if getattr(scenario, key))
        reasons |= dict.fromkeys(numbers, "a flow never ends, and takes what each slot gives")
    return {key: f"{key}: has no effect here, since {reason}" for key, reason in reasons.items()}
