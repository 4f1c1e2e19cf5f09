"""The base of every configurable object: typed, checked on creation, and immutable."""

import difflib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar

import pydantic
from pydantic import AfterValidator, BeforeValidator, Field

from qnexp.errors import InputError
from qnexp.moved import completed


def _refuse_flag(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


def _existing_file(path: Path) -> Path:
    path = path.expanduser().absolute()
    if not path.is_file():
        raise ValueError("is a directory, not a file" if path.is_dir() else "no such file")
    return path


Integer = Annotated[int, BeforeValidator(_refuse_flag)]
Number = Annotated[float, BeforeValidator(_refuse_flag)]
Count = Annotated[Integer, Field(ge=0)]
PositiveCount = Annotated[Integer, Field(ge=1)]
NonNegative = Annotated[Number, Field(ge=0)]
Positive = Annotated[Number, Field(gt=0)]
Probability = Annotated[Number, Field(ge=0, le=1)]
Seed = Annotated[Integer, Field(ge=0, lt=2**63)]
InputFile = Annotated[Path, AfterValidator(_existing_file)]
"""A file that a run reads. Its content, not its location, is part of the run's identity."""

ADDED = "added"
"""Marks a key that 0.1.0 lacked, in `Annotated`. At its default it is no part of an identity."""

SHARED_SCHEDULER_KEYS = frozenset(
    {
        *("on_conflict", "candidates", "similarity", "good_below", "worst_above"),
        *("request_weight", "time_limit_s", "link_price", "fairness", "checkpoint", "online"),
    }
)
"""0.1.0 accepted these beside every scheduler, so the set stays. Null is a scheduler's default."""


class SettingError(InputError):
    """Bad settings, one line each. Every line starts with the key at fault."""

    def under(self, group: str) -> "SettingError":
        """The same error with its keys spelled as on the command line."""
        return SettingError("\n".join(f"{group}.{line}" for line in str(self).splitlines()))


class Settings(pydantic.BaseModel):
    """Keyword arguments in, a checked object or a `SettingError` out.

    A check across fields is a `model_validator` that raises `ValueError("key=value: why")`.
    """

    model_config = pydantic.ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        arbitrary_types_allowed=True,
        defer_build=True,
    )

    _code_keys: ClassVar[tuple[str, ...]] = ()
    """The keys that name code, or a file whose loading runs code. `rerun` asks first."""

    def __init__(self, **values: Any) -> None:
        try:
            super().__init__(**values)
        except pydantic.ValidationError as error:
            lines = (_explain(problem, type(self).model_fields) for problem in error.errors())
            raise SettingError("\n".join(lines)) from None

    def __setstate__(self, state: dict[Any, Any]) -> None:
        super().__setstate__(completed(type(self), state))  # An earlier release may have made it.

    def describe(self) -> dict[str, Any]:
        """The settings that decide results. A subclass leaves out those it does not use.

        It adds `revision` where a release has changed the results that these settings give.
        """
        return {
            key: value.describe() if isinstance(value, Settings) else value
            for key, field in type(self).model_fields.items()
            for value in [getattr(self, key)]
            if not (ADDED in field.metadata and value == field.default)
        }


def unknown_key(key: str, known: Iterable[str]) -> str:
    """The message for a key that does not exist."""
    known = sorted(known)
    close = difflib.get_close_matches(key, known, n=1)
    hint = f"did you mean {close[0]}? " if close else ""
    return f"{key}: unknown key; {hint}known keys: {', '.join(known) or 'none'}"


def _explain(problem: Mapping[str, Any], fields: Iterable[str]) -> str:
    key = ".".join(str(part) for part in problem["loc"])
    reason: str = problem["msg"].removeprefix("Value error, ").replace("Input should", "must")
    if problem["type"] == "extra_forbidden":
        return unknown_key(key, fields)
    if problem["type"] == "missing":
        return f"{key}: a value is required"
    return f"{key}={problem['input']}: {reason}" if key else reason
