"""Keeps the module paths of earlier releases alive, for pickles, `_target_` names and imports.

Where a class is today is looked up on demand, so moving one needs no entry here. Only a renamed
class needs a line in `RENAMED`.
"""

import re
import sys
from collections.abc import Mapping, Sequence
from functools import cache, partial
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import Any

RENAMED = {"Sight": "FeatureGroups"}

RELEASED = {
    "analysis.api": "compare_runs",
    "analysis.capacity": "capacity",
    "analysis.capacity.ceiling": "Bottleneck Capacity capacity",
    "analysis.plots": "plot_load plot_slot plot_network plot_sweep plot_heatmap",
    "causes": "Cause",
    "cli.sweep": "sweep",
    "errors": "InputError AllocationError",
    "figures.style": "figure_style",
    "identity.inputs": "Input",
    "identity.parts": "Description",
    "learning.adapter": "PolicyScheduler",
    "learning.checkpoint": "Checkpoint",
    "learning.environment": "SchedulingEnv",
    "learning.graph_agent": "GraphPicking",
    "learning.graph_extras": "Sight",
    "learning.paper_agent": "PaperPicking",
    "learning.picking": "Picking",
    "learning.players": "Player OnlinePlayer",
    "learning.policy": "PathEmbedding Policy",
    "learning.sb3": "Chooser",
    "learning.scheduler": "Dqn A2c Ppo Learned",
    "learning.settings": "PpoSettings A2cSettings DqnKeys DqnSettings",
    "network.dynamics": "Drift Static Dynamics",
    "network.generators": "Grid paper_network Geometric WattsStrogatz GeneratedTopology",
    "network.network": "Network Load DemandTable",
    "network.origin": "Origin",
    "network.outages": "Outages",
    "network.sources": "TopoHub FileTopology from_networkx ImportedTopology _GraphTopology",
    "network.topology": "Topology",
    "physics.backend": "Costs Backend _AtLeast",
    "physics.base": "Physics",
    "physics.ensemble": "EnsemblePhysics",
    "physics.law": "Chain PathLaw",
    "physics.netsquid": "NetSquidPhysics",
    "physics.paper": "PaperPhysics",
    "physics.pauli": "BellDiagonal",
    "physics.purification": "Purified",
    "physics.repeater": "RepeaterPhysics",
    "physics.samples": "Sample Totals _Entry SampleTable",
    "physics.table": "TablePhysics",
    "results.comparison": "compare_runs",
    "results.comparison.api": "compare_runs",
    "results.directory": "load_run",
    "results.result": "Result",
    "results.store": "Tables",
    "routing.path": "Path Request",
    "routing.residual": "Residual",
    "runs.directory": "load_run",
    "runs.provenance": "Provenance",
    "runs.result": "Result",
    "runs.simulate": "simulate",
    "schedulers.dynamic": "DynamicFifo DynamicEfficient Edf",
    "schedulers.max_success": "MaxSuccess",
    "schedulers.max_success.fairness": "Ledger",
    "schedulers.max_success.menu": "Menu Menus",
    "schedulers.max_success.scheduler": "MaxSuccess",
    "schedulers.max_weight": "MaxWeight",
    "schedulers.max_weight.scheduler": "MaxWeight",
    "schedulers.milp": "Milp",
    "schedulers.milp.scheduler": "Milp",
    "schedulers.ppo": "Ppo",
    "schedulers.protocol": "Slot Scheduler Allocation",
    "schedulers.static": "StaticEfficient StaticFifo",
    "schedulers.success_enhancement": "SuccessEnhancement",
    "schedulers.timed": "TimeLimited",
    "settings": "SettingError Settings",
    "simulation.loop": "Outcome",
    "simulation.scenario": "Scenario",
    "simulation.simulate": "simulate",
    "simulation.slot": "Slot Scheduler Outcome Allocation",
    "simulation.store": "Tables",
    "simulation.supply": "OnDemand StoredPairs Pairs",
    "traffic.arrivals": "Arrivals",
    "traffic.bursty": "Bursty",
    "traffic.classes": "SingleRequests Requests",
    "traffic.demands": "Demands",
    "traffic.hotspot": "Hotspot",
    "traffic.mixed": "MixedRequests _RequestClass",
    "traffic.needs": "Needs Stated",
    "traffic.poisson": "Poisson",
    "traffic.trace": "Trace",
    "traffic.weighted": "WeightedPairs",
}
"""Where 0.1.0 and 0.2.0 kept their public names, and the classes that public objects hold."""

_FIRST_HOMES = ("qnexp.schedulers.protocol", "qnexp.schedulers.ppo", "qnexp.simulation.loop")
"""Those of classes that 0.2.0 had moved already."""

_PACKAGE = Path(__file__).parent
_DEFINITION = re.compile(r"^(?:class |def |(?=\w+(?:: \w+)? = ))(\w+)", re.M)


@cache
def released() -> dict[str, list[str]]:
    """The names that each released module held. A package may hold none."""
    names: dict[str, list[str]] = {}
    for module, held in RELEASED.items():
        names[f"qnexp.{module}"] = held.split()
        while module := module.rpartition(".")[0]:
            names.setdefault(f"qnexp.{module}", [])
    return names


def last_released_in(name: str) -> str | None:
    """The module that defined a class in 0.2.0."""
    homes = [module for module, held in released().items() if name in held]
    return max(homes, key=lambda module: (module not in _FIRST_HOMES, len(module)), default=None)


def _todays(module: str, name: str) -> Any:
    """The `__getattr__` of a released module, which Python asks for the names that it lacks."""
    if name in released()[module]:
        package, wanted = sys.modules["qnexp"], RENAMED.get(name, name)
        homes = [each for each in _homes().get(wanted, ()) if each != module or wanted != name]
        if len(homes) > 1 and wanted in package.__all__:
            return getattr(package, wanted)
        if homes:
            nearest = max(homes, key=lambda home: len({*home.split(".")} & {*module.split(".")}))
            return getattr(import_module(nearest), wanted)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


@cache
def _homes() -> dict[str, list[str]]:
    """The modules that define each name. They are read, since importing them all takes seconds."""
    homes: dict[str, list[str]] = {}
    for file in sorted(_PACKAGE.rglob("*.py")):
        parts = file.relative_to(_PACKAGE.parent).with_suffix("").parts
        for name in _DEFINITION.findall(file.read_text(encoding="utf-8")):
            homes.setdefault(name, []).append(".".join(parts).removesuffix(".__init__"))
    return homes


class _FormerPackage(ModuleType):
    """A package that has become one file. Its old submodules must not hide its functions."""

    __path__ = ()  # type: ignore[assignment]

    def __setattr__(self, name: str, value: object) -> None:
        if not (isinstance(value, ModuleType) and name in vars(self)):
            super().__setattr__(name, value)


class _Source(SourceFileLoader):
    """Loads a released module that still exists."""

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        had_modules = any(each.startswith(f"{spec.name}.") for each in released())
        kind = _FormerPackage if had_modules and not self.is_package(spec.name) else ModuleType
        return _forwarding(kind(spec.name))


class _Finder:
    """Finds the released modules, and stands in for those that are gone."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if not name.startswith("qnexp.") or name not in released():
            return None
        spec = PathFinder.find_spec(name, path, target)
        if spec is None or spec.origin is None:  # An upgrade may leave an empty folder behind.
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        if type(spec.loader) is SourceFileLoader:
            spec.loader = _Source(name, spec.origin)
        return spec

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _forwarding(ModuleType(spec.name))

    def exec_module(self, module: ModuleType) -> None:
        pass


def _forwarding(module: ModuleType) -> ModuleType:
    vars(module)["__getattr__"] = partial(_todays, module.__name__)
    return module


def install() -> None:
    sys.meta_path.insert(0, _Finder())


def completed(kind: Any, state: Mapping[str, Any]) -> dict[str, Any]:
    """The pickled state of a `Settings`, with the defaults of all that its class has gained since.

    The bases are asked too, since a class that was pickled with its code lists only its old fields.
    """
    from pydantic_core import PydanticUndefined

    values, private = dict(state["__dict__"]), dict(state.get("__pydantic_private__") or {})
    for base in kind.__mro__:
        for name, field in vars(base).get("__pydantic_fields__", {}).items():
            if name not in values and not field.is_required():
                values[name] = field.get_default(call_default_factory=True)
        for name, attribute in vars(base).get("__private_attributes__", {}).items():
            if name not in private and attribute.default_factory:
                private[name] = attribute.default_factory()
            elif name not in private and attribute.default is not PydanticUndefined:
                private[name] = attribute.get_default()
    return {**state, "__dict__": values, "__pydantic_private__": private or None}
