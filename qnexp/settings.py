"""The base of every configurable object: typed, checked on creation, and immutable."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import pydantic
from pydantic import AfterValidator, BeforeValidator, Field

from qnexp.errors import InputError
from qnexp.messages import did_you_mean


def _refuse_flag(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


def split_sheet(path: Path) -> tuple[Path, str | None]:
    """The file, and the sheet that a name such as book.xlsx#Links chooses in it."""
    named = re.fullmatch(r"(?is)(.+\.xls[xm]?(?:\.gz)?)#(.+)", path.name)
    return (path.with_name(named[1]), named[2]) if named and not path.is_file() else (path, None)


def _existing_file(path: Path) -> Path:
    path = path.expanduser().absolute()
    if not split_sheet(path)[0].is_file():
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


class SettingError(InputError):
    """Bad settings, one line each. Every line starts with the key at fault."""

    def under(self, group: str) -> "SettingError":
        """The same error with its keys spelled as on the command line."""
        return SettingError("\n".join(f"{group}.{line}" for line in str(self).splitlines()))


class Settings(pydantic.BaseModel):
    """Keyword arguments in, a checked object or a `SettingError` out.

    A check across fields is a `model_validator` that raises `ValueError("key=value: why")`.

    A key is *given* if it is in `model_fields_set`, and then no default replaces its value. A given
    key is *typed* unless a preset or a stored config gave it. Only typed keys are refused as idle.
    Results depend on the values alone, and never on who gave them.
    """

    model_config = pydantic.ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        arbitrary_types_allowed=True,
        defer_build=True,
    )

    code_keys: ClassVar[tuple[str, ...]] = ()
    """The keys that name code, or a file whose loading runs code. `rerun` asks first."""
    same_quantity: ClassVar[tuple[tuple[str, ...], ...]] = ()
    """Groups of keys that state one quantity. Typing one drops a preset's value of the others."""

    _untyped: frozenset[str] = frozenset()

    def __init__(self, **values: Any) -> None:
        try:
            super().__init__(**values)
        except pydantic.ValidationError as error:
            lines = (_explain(problem, type(self).model_fields) for problem in error.errors())
            raise SettingError("\n".join(lines)) from None
        self.model_fields_set.intersection_update(values)  # What a validator added is a default.

    @classmethod
    def from_preset(cls, preset: Mapping[str, Any], /, **typed: Any) -> Self:
        """An object with the values of a preset or a stored config, and the typed ones on top."""
        replaced = set(typed)
        for keys in cls.same_quantity:
            if any(typed.get(key) is not None for key in keys):
                replaced.update(keys)
            else:  # A stored config lists the other ways too, at their defaults.
                usual = {key for key in keys if preset.get(key) == cls.model_fields[key].default}
                if any(preset.get(key) is not None for key in set(keys) - usual):
                    replaced.update(usual)
        kept = {key: value for key, value in preset.items() if key not in replaced}
        made = cls(**kept, **typed)
        made._untyped = frozenset(kept)
        return made

    @property
    def typed_keys(self) -> set[str]:
        """The keys that the user gave: on the command line, as keywords, or in their own YAML."""
        return self.model_fields_set - self._untyped

    def with_typed(self, **typed: Any) -> Self:
        """A new, checked object in which these keys are typed too."""
        given = {key: getattr(self, key) for key in self.model_fields_set}
        made = self.from_preset(given, **typed)
        made._untyped -= self.typed_keys  # noqa: SLF001
        return made

    def with_defaults(self, **defaults: Any) -> Self:
        """A new, checked object with these values for the keys that were not given, or are None."""
        given = {key: getattr(self, key) for key in self.model_fields_set}
        given = {k: each for k, each in given.items() if each is not None or k not in defaults}
        typed = {key: given.pop(key) for key in self.typed_keys & given.keys()}
        return self.from_preset(defaults | given, **typed)

    def idle_keys(self) -> dict[str, str]:
        """The keys that have no effect beside this object's other values, each with the reason."""
        return {}

    def describe(self) -> dict[str, Any]:
        """The settings that decide results. A subclass leaves out those it does not use."""
        values = {key: getattr(self, key) for key in type(self).model_fields}
        return {k: v.describe() if isinstance(v, Settings) else v for k, v in values.items()}


def unknown_key(key: str, known: Iterable[str]) -> str:
    """The message for a key that does not exist."""
    known = sorted(known)
    return f"{key}: unknown key; {did_you_mean(key, known)}known keys: {', '.join(known) or 'none'}"


def _explain(problem: Mapping[str, Any], fields: Iterable[str]) -> str:
    key = ".".join(str(part) for part in problem["loc"])
    reason: str = problem["msg"].removeprefix("Value error, ").replace("Input should", "must")
    if problem["type"] == "extra_forbidden":
        return unknown_key(key, fields)
    if problem["type"] == "missing":
        return f"{key}: a value is required"
    if isinstance(problem["input"], str) and problem["input"] == "none":
        reason += "; for no value, write null"
    return f"{key}={problem['input']}: {reason}" if key else reason
