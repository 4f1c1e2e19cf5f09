"""Saves a long run's state every few minutes, so that a run that is killed goes on from there.

A state is a pickle, and loading one runs code. So each is signed with a key that only this user
can read, and nothing is loaded whose signature is wrong.
"""

import hmac
import logging
import os
import pickle
import random
import secrets
import sys
import time
from collections.abc import Iterable
from contextlib import suppress
from io import BytesIO
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Any

import numpy as np

from qnexp.errors import InputError
from qnexp.identity.files import NoFingerprintError, digest
from qnexp.identity.fingerprints import Fingerprints
from qnexp.identity.sources import is_library
from qnexp.runs.record import versions
from qnexp.shell import cache_folder
from qnexp.storing import checksum, replacing

log = logging.getLogger(__name__)

STATE, CHUNKS = ".state", ".chunks"
INTERVAL_VARIABLE, _INTERVAL_S = "QNEXP_SAVE_EVERY_S", 120.0
_HASH_BYTES, _RUN_BYTES = 32, 16


class SavedState:
    """The state of the run with this `identity`, in its directory."""

    def __init__(self, directory: Path, identity: str, parts: Iterable[object]) -> None:
        """`parts` are the run's scheduler, physics and so on, before the run starts."""
        self._directory = directory.absolute()
        self._run = digest([identity, versions()]).encode()
        self._classes = [type(part) for part in parts if not is_library(type(part).__module__)]
        self._outside = self._outside_state()
        self._checksums: dict[str, int] = {}
        self._interval_s = _interval_s()
        self._due = time.monotonic() + self._interval_s
        self._has_warned = False

    def save_if_due(self, state: object) -> None:
        """Call it between two slots. A state that cannot be saved costs one warning."""
        if (started := time.monotonic()) < self._due:
            return
        try:
            self._save(state)
        except Exception as error:  # Pickling runs a user's code, which may raise anything.
            if not self._has_warned:
                log.warning(
                    f"this run's state cannot be saved ({error}), so if the run is killed, it "
                    "cannot go on from where it was"
                )
            self._has_warned = True
        now = time.monotonic()
        self._due = now + max(self._interval_s, 20 * (now - started))

    def load(self) -> Any:
        """What was saved last, or None if the run must start at slot 0."""
        state, file = None, self._directory / STATE
        if file.is_file():
            try:
                state = self._load(file.read_bytes())
            except Exception as error:
                log.warning(f"{file} is not used, and the run starts at slot 0: {error}")
                file.unlink()
        if (self._directory / CHUNKS).is_symlink():  # It may lead to files that are not a run's.
            (self._directory / CHUNKS).unlink()
        for rows in self._directory.glob(f"{CHUNKS}/*"):
            if rows.name not in self._checksums:  # A killed run wrote them after its last save.
                rows.unlink()
        return state

    def _save(self, state: object) -> None:
        import cloudpickle

        if self._outside_state() != self._outside:
            raise ValueError("your code changes a value of its module or class; keep it in self")
        for file in self._directory.glob(f"{CHUNKS}/*"):
            if file.name not in self._checksums:  # A chunk is written once.
                self._checksums[file.name] = checksum(file)
        pickle.dump(self._checksums, buffer := BytesIO())
        pickler = cloudpickle.Pickler(buffer)
        pickler.persistent_id = self._reference
        pickler.dump((state, _shared_generators()))
        content = self._run + buffer.getvalue()
        with replacing(self._directory / STATE) as partial, partial.open("wb") as stream:
            partial.chmod(0o600)  # It holds all that the user's objects hold.
            stream.write(hmac.digest(_own_key(), content, "sha256") + content)
            stream.flush()
            os.fsync(stream.fileno())

    def _load(self, signed: bytes) -> Any:
        signature, content = signed[:_HASH_BYTES], signed[_HASH_BYTES:]
        if not hmac.compare_digest(signature, hmac.digest(_own_key(), content, "sha256")):
            raise ValueError("your own qnexp did not write it, or it is damaged")
        if content[:_RUN_BYTES] != self._run:
            raise ValueError("the run's settings or libraries have changed since it was saved")
        checksums = pickle.load(buffer := BytesIO(content[_RUN_BYTES:]))
        if any(checksum(self._directory / CHUNKS / name) != checksums[name] for name in checksums):
            raise ValueError("the rows that were saved with it are damaged")
        unpickler = _Unpickler(buffer)
        unpickler.persistent_load = self._referred_to  # type: ignore[method-assign]
        state, generators = unpickler.load()
        _restore_generators(generators)
        self._checksums = checksums
        return state

    def _reference(self, value: object) -> tuple[str, Any] | None:
        """The directory may move. A notebook's class must stay the one that the notebook has."""
        if isinstance(value, Path) and value.absolute().is_relative_to(self._directory):
            return "path", str(value.absolute().relative_to(self._directory))
        if isinstance(value, type):
            if value in self._classes:
                return "class", self._classes.index(value)
            name = value.__name__
            if value.__module__ == "__main__" and vars(sys.modules["__main__"]).get(name) is value:
                return "main", name
        return None

    def _referred_to(self, reference: tuple[str, Any]) -> Any:
        kind, name = reference
        if kind == "path":
            return self._directory / name
        return self._classes[name] if kind == "class" else getattr(sys.modules["__main__"], name)

    def _outside_state(self) -> str:
        """A hash of the values in a user's modules and classes, which a pickle leaves out."""
        try:
            return digest([Fingerprints().behaviour(kind) for kind in self._classes])
        except (NoFingerprintError, RecursionError):
            return secrets.token_hex()


class _Unpickler(pickle.Unpickler):
    """Under Python 3.13.0, only a subclass's objects take a `persistent_load`."""


def _interval_s() -> float:
    given = os.environ.get(INTERVAL_VARIABLE) or _INTERVAL_S
    with suppress(ValueError):
        if float(given) >= 0:
            return float(given)
    raise InputError(f"{INTERVAL_VARIABLE}={given}: must be a number of seconds, 0 or more")


def _shared_generators() -> tuple[Any, ...]:
    """A user's code may draw from the libraries' global generators."""
    torch = sys.modules.get("torch")
    return random.getstate(), np.random.get_state(), torch and torch.get_rng_state()  # noqa: NPY002


def _restore_generators(states: tuple[Any, ...]) -> None:
    random.setstate(states[0])
    np.random.set_state(states[1])  # noqa: NPY002
    if states[2] is not None:
        sys.modules["torch"].set_rng_state(states[2])


def _own_key() -> bytes:
    """Made on first use. Users may share a cache, so the file must be this user's alone."""
    user = os.getuid() if hasattr(os, "getuid") else None
    if not (file := cache_folder() / f"state-key-{user}").exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        with NamedTemporaryFile(dir=file.parent, buffering=0) as new, suppress(FileExistsError):
            new.write(secrets.token_bytes(_HASH_BYTES))
            os.link(new.name, file)  # Of several jobs at once, the first one's key stays.
    with file.open("rb") as stream:
        status, key = os.fstat(stream.fileno()), stream.read()
    is_private = user is None or (status.st_uid == user and not status.st_mode & 0o077)
    if not is_private or len(key) != _HASH_BYTES:
        raise ValueError(f"{file} is damaged, or others have access to it; remove it")
    return key
