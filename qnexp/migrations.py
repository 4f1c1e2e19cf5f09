"""All that qnexp knows of what earlier releases stored.

Each function brings one kind of content up to date as it is opened. Files stay as they are.
"""

import pickle
from collections.abc import Callable, Mapping
from contextlib import suppress
from io import BytesIO
from itertools import combinations
from pathlib import Path
from typing import Any

import polars as pl

import qnexp
from qnexp.causes import NAMES
from qnexp.errors import InputError
from qnexp.identity.description import (
    GROUPS,
    RESULTS_VERSION,
    STORED_NETWORK,
    TARGET,
    flatten,
    is_public,
    kind_of,
)
from qnexp.physics.key import key_fraction
from qnexp.settings import Settings
from qnexp.simulation.metrics import delivery
from qnexp.simulation.recording import JOBS, ROUTES, Tables, with_needs

FORMAT_VERSION = 2
"""Of the run directory. It rises only with a migration here."""
CHECKPOINT_VERSION = 2
"""The same for a policy's file."""

_RESULTS_VERSIONS = {"0.1.0": 1, "0.2.0": 2}
_FIRST_COLUMNS, _FIRST_GROUPS = 18, {"needs": 5, "stock": 6, "widths": 3}
_LATER_SETTINGS = {"requests": "single", "pairs": "on_demand", "cooldown_slots": 0}
_FORMER_DEFAULTS: dict[str, dict[str, Any]] = {
    "qnexp.RepeaterPhysics": {"delays": False, "streaming": False},
    "qnexp.StoredPairs": {"refresh": False},
    "qnexp.MaxWeight": {"search_stock": False},
}
"""The values that keys had before they existed."""


def check_version(file: Path, version: int, newest: int) -> None:
    if version > newest:
        raise InputError(
            f"{file} has format version {version}, and this qnexp reads up to {newest}; "
            "upgrade qnexp"
        )


def record(
    stored: dict[str, Any], config_of_run: Callable[[], Mapping[str, Any]]
) -> dict[str, Any]:
    """The content of run.json."""
    if stored["format_version"] == FORMAT_VERSION:
        return stored
    release = stored["qnexp_version"]
    settings = {k: each for k, each in stored["settings"].items() if not k.endswith(".revision")}
    settings |= {key: each for key, each in _LATER_SETTINGS.items() if key not in settings}
    settings["results_version"] = _RESULTS_VERSIONS.get(release, 3)
    kinds = {}
    if "kinds" not in stored:  # 0.1.0 recorded each part by its option. Its config has the class.
        with suppress(InputError):
            for group, node in config_of_run().items():
                if group in GROUPS and isinstance(node, dict) and TARGET in node:
                    name = str(node[TARGET]).replace(":", ".").rpartition(".")[2]
                    settings[group] = settings.get(group) or kind_of(group, name)
                    kinds[f"{group}={settings[group]}"] = kind_of(group, name)
    lacked = {
        "kinds": kinds,
        "versions": {"qnexp": release},
        "inputs": [],
        "messages": [],
        "training": {},
        "chosen": [],
    }
    return lacked | stored | {"settings": settings}


def results(
    summary: dict[str, Any], settings: Mapping[str, Any], directory: Path
) -> tuple[dict[str, Any], Tables]:
    """The summary and the tables."""
    if summary["format_version"] == FORMAT_VERSION:
        return summary, Tables.scan(directory)
    files = Tables.files(directory)[:3]
    requests, paths, slots = (pl.scan_parquet(file, glob=False) for file in files)
    if "cause" not in requests.collect_schema():  # 0.1.0.
        cause = pl.when(pl.col("status") != "succeeded").then(pl.lit("unknown"))
        requests = with_needs(requests.with_columns(cause=cause))
    requests = requests.with_columns(window_us=pl.lit(None, pl.Float64))
    if "qber" not in summary:  # Before 0.3.0. A Werner state's error rates stand in.
        werner = 2 * (1 - pl.col("fidelity")) / 3
        requests = requests.with_columns(error_x=werner, error_z=werner)
    if summary.get("min_flow_pairs_per_s") is not None:  # Each slot had the same flows, in order.
        flows = summary["arrived"] // summary["slots"]
        requests = requests.with_columns(flow=pl.col("request") % flows)
    tables = Tables(requests, paths, slots, _routes(requests), pl.LazyFrame(schema=JOBS))
    lacked: dict[str, Any] = {f"cause.{name}": 0 for name in NAMES}
    lacked |= {"kind": _kind(summary, settings), "rejected": 0}
    if "qber" not in summary:
        seconds = summary["slots"] * settings.get("physics.slot_us", float("nan")) * 1e-6
        lacked |= flatten(delivery(tables, seconds, slots=summary["slots"]))
    return summary | lacked | summary, tables


def _routes(requests: pl.LazyFrame) -> pl.LazyFrame:
    """Key came from the mean error rates of all of a node pair's routes, at the Shannon limit."""
    columns, ends = requests.collect_schema(), ("source", "destination")
    late = pl.col("cooldown_pairs") if "cooldown_pairs" in columns else 0
    pooled = pl.min_horizontal(ends), pl.max_horizontal(ends).alias("other")
    known = pl.col("pairs") * pl.col("error_x").is_not_null()
    errors = {
        name: ((pl.col(name) * known).sum() / known.sum()).over(pooled).fill_nan(None)
        for name in ("error_x", "error_z")
    }
    flow = pl.col("flow") if "flow" in columns else pl.lit(None, pl.Int64)
    rows = requests.with_columns(pairs=pl.col("pairs_delivered") - late, flow=flow)
    routes = (
        rows.filter(pl.col("pairs") > 0)
        .with_columns(**errors)
        .group_by(*ends, "class", "flow", *errors, maintain_order=True)
        .agg(pl.sum("pairs"))
    )
    fraction = pl.struct(*errors).map_elements(_key_fraction, pl.Float64)
    filled = routes.with_columns(nodes=None, key_bits=fraction * pl.col("pairs"))
    return filled.select(ROUTES.names()).cast(ROUTES)


def _key_fraction(errors: Mapping[str, Any]) -> float | None:
    error_x, error_z = errors.values()
    return None if error_x is None else key_fraction(error_x, error_z, error_correction=1)


def _kind(summary: Mapping[str, Any], settings: Mapping[str, Any]) -> str:
    if "min_flow_pairs_per_s" in summary:
        return "key_flows"
    if any(key.startswith("class.") for key in summary):
        return "needs"
    return "paper" if settings.get("physics") == "paper" else "requests"


def config(stored: dict[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """The content of config.yaml, so that the run repeats with the values that it had."""
    if settings["results_version"] == RESULTS_VERSION:
        return stored
    if not stored:
        raise InputError("qnexp 0.1.0 stored no config.yaml with a result that Python saved")
    # Every scheduler had the others' keys, and null stood for its own default.
    stored["scheduler"] = {k: each for k, each in stored["scheduler"].items() if each is not None}
    for group in stored.keys() & GROUPS:
        module, _, name = str(stored[group].get(TARGET)).rpartition(".")
        if module.startswith("qnexp.") and name in qnexp.__all__:  # Its module may have moved.
            stored[group][TARGET] = f"qnexp.{name}"
        stored[group] = _FORMER_DEFAULTS.get(stored[group].get(TARGET), {}) | stored[group]
    stored["physics"]["error_correction"] = 1.0
    return stored | {"topology": dict(STORED_NETWORK)}  # Its file may be read differently by now.


def training_record(config: Mapping[str, Any]) -> dict[str, Any]:
    """The content of training.json, for a training of 0.2.0, which kept only its config."""
    settings = {}
    for name, value in flatten(config).items():
        key = name.replace("scheduler.ppo.", "ppo.")
        if key.endswith(f".{TARGET}"):
            settings[key.removesuffix(f".{TARGET}")] = value.rpartition(".")[2].lower()
        elif key.partition(".")[0] not in ("wandb", "figures", "metric"):
            settings[key] = value
    return {"settings": settings}


def checkpoint(stored: dict[str, Any], file: Path) -> dict[str, Any]:
    """The content of a policy's file, without its format version."""
    check_version(file, version := stored.pop("format_version"), CHECKPOINT_VERSION)
    if version == CHECKPOINT_VERSION:
        return stored
    settings, columns, own = stored["settings"], stored.pop("columns"), stored.pop("own_columns", 0)
    groups = feature_groups(columns - own) if settings["agent"] == "graph" else ()
    history = [
        {"steps": epoch * settings["rollout_picks"]} | figures
        for epoch, figures in enumerate(stored["history"], start=1)
    ]
    # Code was hashed in another way, so whether it has changed since is not known.
    sources = {key: [name, None] for key, (name, _) in stored.get("sources", {}).items()}
    changed = {
        "learner": settings.pop("learner", "ppo"),
        "layout": {"columns": columns, "own_columns": own, "groups": groups},
        "history": history,
        "sources": sources,
    }
    return {"memory": None, "family": None} | stored | changed


def feature_groups(columns: int) -> tuple[str, ...]:
    """The graph agent's groups of columns, which up to 0.3.0 only their number told."""
    for size in range(len(_FIRST_GROUPS) + 1):
        for groups in combinations(_FIRST_GROUPS, size):
            if _FIRST_COLUMNS + sum(_FIRST_GROUPS[name] for name in groups) == columns:
                return groups
    return ()


def unpickled(content: bytes) -> Any:
    """A user's object under inputs/. This runs its code."""
    part = _renewed(_Unpickler(BytesIO(content)).load())
    for name, value in getattr(part, "__dict__", {}).items():
        vars(part)[name] = _renewed(value)
    return part


class _Gone:
    """Stands in for an internal class that no longer exists, and keeps what its object held."""

    def __init__(self, *arguments: object) -> None:
        pass

    def __setstate__(self, state: object) -> None:
        vars(self).update(state if isinstance(state, dict) else {})


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        """A public class may be in another module by now."""
        if not module.startswith("qnexp."):
            return super().find_class(module, name)
        with suppress(ImportError, AttributeError):
            return super().find_class(module, name)
        return getattr(qnexp, name, _Gone)


def _renewed(part: Any) -> Any:
    """One of our own objects is made again from its keys, and a user's subclass is completed."""
    if is_public(kind := type(part)):
        keys = {key: each for key, each in vars(part).items() if key in kind.model_fields}
        if isinstance(table := getattr(keys.get("rows"), "table", None), _Gone):  # 0.3.0's Trace.
            keys["rows"] = vars(table)["frame"].drop("line")
        return kind.from_preset(keys)
    if isinstance(part, Settings):
        _complete(part)
    return part


def _complete(part: Settings) -> None:
    """Give it the defaults of all that its bases have gained since it was pickled."""
    private = dict(part.__pydantic_private__ or {})
    for base in type(part).__mro__:
        for name, field in vars(base).get("__pydantic_fields__", {}).items():
            if not field.is_required():
                vars(part).setdefault(name, field.get_default(call_default_factory=True))
        for name, attribute in vars(base).get("__private_attributes__", {}).items():
            private.setdefault(name, (attribute.default_factory or attribute.get_default)())
    object.__setattr__(part, "__pydantic_private__", private)
