"""Labels for keys, metrics and values: the user's where given, and otherwise ours."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from qnexp.causes import CAUSES
from qnexp.errors import InputError
from qnexp.figures.spelling import is_number, printable, typed
from qnexp.figures.vocabulary import KEYS, METRICS, OPTIONS, SCHEDULERS, UNITS

_SNAKE_CASE = re.compile(r"[a-z][a-z0-9]*(_[a-z0-9]+)*")
_NUMBER = re.compile(r"(?<![^=])-?\d+(\.\d+|(\.\d+)?e-?\d+)(?![^ ])")
_CAUSES = {cause.name: cause.label for cause in CAUSES}
_CLASSES = "requests.classes."
_WORDY = ("physics", "pairs", "arrivals")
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
        if key.startswith(_CLASSES) and not self.own(key):
            text, _, need = key.removeprefix(_CLASSES).rpartition(".")
            return self._of_class(text, self.key(f"requests.{need}"))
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
            return self._of_class(text, self.metric(metric))
        if group == "cause" and rest in _CAUSES:
            return f"{_CAUSES[rest].capitalize()} (requests)"
        return self.metric(rest) if group == "summary" and rest else _from_words(name)

    def value(self, key: str, value: Any) -> str:
        if label := self.own(f"{key}={typed(value)}") or self._own_word(value):
            return label
        if key == "scheduler" and _SNAKE_CASE.fullmatch(value):
            return SCHEDULERS.get(value) or " ".join(map(str.capitalize, value.split("_")))
        if isinstance(value, str) and key in _WORDY:
            return OPTIONS.get(value, printable(value))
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

    def _of_class(self, name: str, label: str) -> str:
        return f"{self.own(name) or printable(name)}: {_in_a_sentence(label)}"

    def _own_word(self, value: Any) -> str | None:
        return self.own(_one_spelling(printable(value))) if isinstance(value, str) else None


def metric_label(name: str) -> str:
    return Wording().metric(name)


def split_unit(label: str) -> tuple[str, str]:
    match = re.fullmatch(r"(.+) \(([^()]+)\)", label)
    return (match[1], match[2]) if match else (label, "")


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
