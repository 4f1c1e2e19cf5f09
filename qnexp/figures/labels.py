"""Labels for keys, metrics and values: the user's where given, and otherwise ours."""

import difflib
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeGuard

from qnexp.errors import InputError
from qnexp.figures.vocabulary import KEYS, METRICS, SCHEDULERS, UNITS

_SNAKE_CASE = re.compile(r"[a-z][a-z0-9]*(_[a-z0-9]+)*")
_NUMBER = re.compile(r"(?<![^=])-?\d+(\.\d+|(\.\d+)?e-?\d+)(?![^ ])")
_MOST_LISTED = 80
_NULL_IS_DEFAULT = ("arrivals.", "scheduler.", "ppo.")


@dataclass(frozen=True)
class Wording:
    """The user's own labels and order. Each names a key, a metric, a value or `key=value`."""

    labels: Mapping[str, str] = field(default_factory=dict)
    order: Sequence[str] = ()

    @classmethod
    def of(cls, labels: Mapping[Any, Any] | None, order: Sequence[str] = ()) -> "Wording":
        """From what a user wrote, in which 4.0 and 4 are one value."""
        if not isinstance(labels, Mapping | None):
            raise InputError(f"labels {labels!r}: must map names to their labels")
        texts = {_one_spelling(typed(name)): str(text) for name, text in (labels or {}).items()}
        return cls(texts, [_one_spelling(name) for name in order])

    def key(self, key: str) -> str:
        return self.own(key) or KEYS.get(key) or _from_words(key.partition(".")[2] or key)

    def metric(self, name: str) -> str:
        """
        >>> Wording({"qkd": "Key exchange"}).metric("class.qkd.mean_delay_us")
        'Key exchange: mean delay (µs)'
        """
        if label := self.own(name) or METRICS.get(name):
            return label
        group, _, rest = name.partition(".")
        if name.endswith("_diff"):
            return f"Difference in {_in_a_sentence(self.metric(name.removesuffix('_diff')))}"
        if group == "class" and "." in rest:
            text, _, metric = rest.rpartition(".")
            return f"{self.own(text) or printable(text)}: {_in_a_sentence(self.metric(metric))}"
        if group == "cause" and rest:
            return f"{_from_words(rest)} (requests)"
        return self.metric(rest) if group == "summary" and rest else _from_words(name)

    def value(self, key: str, value: Any) -> str:
        if label := self.own(f"{key}={typed(value)}") or self._own_word(value):
            return label
        if key == "scheduler" and _SNAKE_CASE.fullmatch(value):
            return SCHEDULERS.get(value) or " ".join(map(str.capitalize, value.split("_")))
        if value is None:
            return "default" if key.startswith(_NULL_IS_DEFAULT) else "none"
        if isinstance(value, bool):
            return "yes" if value else "no"
        return f"{value:,.10g}" if is_number(value) else typed(value)

    def setting(self, key: str, value: Any) -> str:
        """
        >>> Wording().setting("physics.memory_dephasing_rate_hz", 2000.0)
        'Memory dephasing rate: 2,000 Hz'
        """
        if label := self.own(f"{key}={typed(value)}") or self._own_word(value):
            return label
        name, unit = split_unit(self.key(key))
        return f"{name}: {self.value(key, value)} {unit * is_number(value)}".rstrip()

    def rank(self, key: str, value: Any) -> int:
        """What `order` does not list comes after what it does."""
        names = (f"{key}={typed(value)}", typed(value))
        places = (place for place, name in enumerate(self.order) if name in names)
        return next(places, len(self.order))

    def own(self, name: str) -> str | None:
        return printable(self.labels[name]) if (name := printable(name)) in self.labels else None

    def _own_word(self, value: Any) -> str | None:
        return self.own(_one_spelling(printable(value))) if isinstance(value, str) else None


def metric_label(name: str) -> str:
    return Wording().metric(name)


def choices(wrong: str, known: Sequence[str]) -> str:
    """The end of a message about a name that is not among the known ones."""
    hint = did_you_mean(wrong, known)
    listed = ", ".join(known[:_MOST_LISTED]) + ", …" * (len(known) > _MOST_LISTED)
    return printable(f"{hint}choose from {listed}") if known else "there is none to choose"


def did_you_mean(wrong: str, known: Sequence[str]) -> str:
    close = difflib.get_close_matches(str(wrong), known, n=1)
    return printable(f"did you mean {close[0]}? ") if close else ""


def split_unit(label: str) -> tuple[str, str]:
    match = re.fullmatch(r"(.+) \(([^()]+)\)", label)
    return (match[1], match[2]) if match else (label, "")


def typed(value: Any) -> str:
    """A value as one would type it, with 4 for 4.0."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return printable(
        value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)
    )


def printable(text: str) -> str:
    r"""With escapes in place of control characters and undecodable bytes.

    >>> print(printable("Zürich\n\x1b[2J"))
    Zürich\n\x1b[2J
    """
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def shortened(text: str, length: int) -> str:
    """Keeps both ends, since names often differ only in their last part."""
    tail = length // 3
    return text if len(text) <= length else f"{text[: length - tail - 1]}…{text[-tail:]}"


def is_scheduler_key(key: str) -> bool:
    return key.partition(".")[0] in ("scheduler", "ppo")


def is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, float) or (type(value) is int and abs(value) < 2**53)


def _one_spelling(name: str) -> str:
    return _NUMBER.sub(lambda number: typed(float(number[0])), name)


def _from_words(name: str) -> str:
    if not _SNAKE_CASE.fullmatch(name.replace(".", "_")):
        return printable(name)
    ending = next((ending for ending in UNITS if name.endswith(ending)), "")
    words = re.sub("[_.]", " ", name.removesuffix(ending)).capitalize()
    return f"{words} ({UNITS[ending]})" if ending else words


def _in_a_sentence(label: str) -> str:
    return label[0].lower() + label[1:] if label.partition(" ")[0][1:].isalpha() else label
