"""The tools for speed: numba's kernels, with a cache that is never stale and never required."""

import hashlib
import inspect
import logging
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from time import perf_counter
from types import FunctionType
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.dispatcher import Dispatcher
from numba.core.runtime.nrt import rtsys
from numba.extending import register_jitable

if TYPE_CHECKING:
    lazy = cached_property
else:

    class lazy(cached_property):
        """A `cached_property` that takes no lock, for objects that are made by the million."""

        def __get__(self, instance, owner=None):
            if instance is None:
                return self
            object.__setattr__(instance, self.attrname, value := self.func(instance))
            return value


log = logging.getLogger(__name__)

F = TypeVar("F", bound=Callable[..., Any])
Records = Any
"""An array of a `record_type`, or one of its records. In a kernel, the fields are attributes."""

_CALLABLES, _UNUSABLE = (Dispatcher, FunctionType), (OSError, EOFError, pickle.UnpicklingError)


def kernel(function: F, allocates: bool = True) -> F:
    """`numba.njit`, cached on disk where possible. One that never `allocates` compiles sooner."""
    # numba names a cache file by the function's name, and looks only at its own file's date.
    function.__qualname__ += f"_{(source_hash := _source_hash(function))}"
    options: Any = {"no_cfunc_wrapper": True, "_nrt": allocates}
    compiled: Any = numba.njit(**options)(function)
    compiled.source_hash = source_hash
    with suppress(RuntimeError):  # Neither the package nor the home directory can be written.
        compiled._cache = _Cache(function)  # type: ignore[no-untyped-call]  # noqa: SLF001
    return cast(F, compiled)


def shared(function: F) -> F:
    """A function that stays plain Python, and that kernels can call too. It must not allocate.

    It is compiled without a wrapper and without counting references, so it is quick to compile
    and quick to call.
    """
    function.source_hash = _source_hash(function)  # type: ignore[attr-defined]
    return register_jitable(_nrt=False, forceinline=True, error_model="numpy")(function)


def record_type(reals: str = "", integers: str = "", flags: str = "") -> np.dtype[Any]:
    """The type of a record, from the names of its fields with spaces between them."""
    kinds = (reals, "f8"), (integers, "i8"), (flags, "?")
    return np.dtype([(name, kind) for names, kind in kinds for name in names.split()], align=True)


class _Cache(FunctionCache):
    """numba's cache, but one that cannot be written or read only costs time."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)  # numba's own would import all that compiling needs.
        with suppress(*_UNUSABLE):
            if found := self._load_overload(sig, target_context):  # type: ignore[no-untyped-call]
                return found
        _announce()

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(*_UNUSABLE):
            super().save_overload(sig, data)  # type: ignore[no-untyped-call]


@cache
def _announce() -> None:
    log.info("Compiling the simulator's inner loops. This takes some seconds, on first use only")


def _source_hash(function: Callable[..., Any]) -> str:
    """Of its file, and of the compiled functions that it can call, also in our modules."""
    names = list(function.__globals__.values())
    for module in filter(inspect.ismodule, names.copy()):
        names += vars(module).values() if module.__name__.startswith("qnexp.") else ()
    hashes = (getattr(each, "source_hash", "") for each in names if isinstance(each, _CALLABLES))
    digest = hashlib.sha256("".join(hashes).encode())
    with suppress(OSError):
        digest.update(Path(inspect.getfile(function)).read_bytes())
    return digest.hexdigest()[:8]


# numba holds one lock while it compiles or loads a kernel, a user's too.
_compiling = event.TimingListener()
event.register("numba:compiler_lock", _compiling)
with event.trigger_event("numba:compiler_lock"):  # It has a duration only after its first event.
    pass


def clock() -> float:
    """Seconds on a clock that stands still during compiling."""
    return perf_counter() - _compiling.duration  # type: ignore[no-any-return]
