"""A user's own reward, features, model and teacher: how they are found, called and checked."""

import inspect
import pkgutil
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np

import qnexp
from qnexp.errors import InputError
from qnexp.identity.description import kind_of
from qnexp.messages import quoted
from qnexp.schedulers.max_utility import MaxUtility
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Allocation, Outcome, Slot

_KINDS = {
    "reward": "a function (slot, outcome), or a class whose objects are called so",
    "features": "a function (slot, request, path), or a class whose objects are called so",
    "model": "a torch.nn.Module class",
    "imitate": "a scheduler, or a class of schedulers that needs no arguments",
}
_WANTED = {
    "reward": "a reward must be one finite number",
    "features": "features must be a flat list of finite numbers, always of the same length",
}
_LARGEST = float(np.finfo(np.float32).max)


def found(key: str, given: Any) -> Any:
    """What a dotted name stands for. Anything else stands for itself."""
    if not isinstance(given, str):
        return given
    if key == "imitate" and not {".", ":"} & set(given):
        options = {kind_of("scheduler", name): name for name in qnexp.__all__}
        if given not in options:
            raise ValueError(f"imitate={given}: no such scheduler; name one such as max_success")
        return getattr(qnexp, options[given])
    try:
        return pkgutil.resolve_name(given)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(
            f"{key}={given}: cannot import it ({error}). Name it as module.name, with the module "
            "in the working directory or in --config-dir"
        ) from None


def check_code(key: str, given: Any) -> None:
    """Raise `ValueError` if it is not the kind of thing that the key asks for."""
    code = found(key, given)
    is_built = key == "model" and hasattr(code, "training")
    if is_built or not (hasattr(code, "schedule") if key == "imitate" else callable(code)):
        raise ValueError(f"{key}={name_of(given)}: must be {_KINDS[key]}")


def has_argument(code: Any, name: str) -> bool:
    with suppress(TypeError, ValueError):  # Compiled code may not state its arguments.
        return name in inspect.signature(code).parameters
    return False


def name_of(given: Any) -> str:
    if isinstance(given, partial):
        return name_of(given.func)
    if hasattr(given, "schedule"):
        return kind_of("scheduler", getattr(given, "__name__", type(given).__name__))
    if isinstance(given, str) or not callable(given):
        return str(given)
    named = given if hasattr(given, "__qualname__") else type(given)
    return f"{named.__module__}.{named.__qualname__}"


@contextmanager
def calling(what: str, slot: int) -> Iterator[None]:
    """An error in the user's code keeps its traceback, and says where it happened."""
    try:
        yield
    except Exception as error:
        error.add_note(f"It happened in {what}, in slot {slot}")
        raise


class OwnCode:
    """The user's code in one episode or run. An object may remember, so each gets its own."""

    def __init__(self, key: str, given: Any) -> None:
        code, self._key, self._what = found(key, given), key, f"{key}={name_of(given)}"
        self._code = code() if isinstance(code, type) else deepcopy(code)

    def observe(self, slot: Slot, outcome: Outcome) -> None:
        if observe := getattr(self._code, "observe", None):
            with calling(self._what, slot.index):
                observe(outcome)

    def numbers(self, slot: Slot, *arguments: object, count: int | None = None) -> list[float]:
        """Call the reward or the features. They must be finite as the 32-bit floats of a policy."""
        with calling(self._what, slot.index):
            value = self._code(slot, *arguments)
            value = list(value) if isinstance(value, Iterator) else value
        with suppress(TypeError, ValueError, OverflowError, RuntimeError):
            given, most_dimensions = np.asarray(value), 1 if self._key == "features" else 0
            if given.dtype.kind in "biufO" and given.ndim <= most_dimensions:
                numbers: list[float] = given.astype(np.float64).ravel().tolist()
                if count in (None, len(numbers)) and all(abs(n) <= _LARGEST for n in numbers):
                    return numbers
        wanted = _WANTED[self._key]
        raise InputError(f"{self._what} returned {quoted(value)} in slot {slot.index}; {wanted}")


class Teacher(OwnCode):
    """The scheduler that a policy imitates or is compared with. It has a `plan` for each slot."""

    def __init__(self, given: Any, scenario: Scenario) -> None:
        super().__init__("imitate", given)
        if isinstance(self._code, MaxUtility) and scenario.arrivals.wants_key:
            self._code = self._code.with_defaults(utility="key")
        if start := getattr(self._code, "start", None):
            start(scenario)
        reserves = getattr(self._code, "reserve", None) and scenario.pairs.name != "on_demand"
        if reserves or getattr(self._code, "admit", None):
            does = "reserves links before it routes" if reserves else "refuses jobs"
            raise InputError(f"ppo.{self._what}: it {does}, which an agent cannot; choose another")

    def begin(self, slot: Slot) -> None:
        with calling(self._what, slot.index):
            self.plan: Allocation = dict(self._code.schedule(slot))


def counted(allocation: Allocation) -> Counter[tuple[int, tuple[int, ...]]]:
    """How often each request has each route."""
    return Counter((each.id, path.nodes) for each, paths in allocation.items() for path in paths)
