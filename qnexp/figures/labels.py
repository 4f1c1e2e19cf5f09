"""What keys, metrics and values are called: the user's labels where given, and otherwise ours."""

import re
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

from qnexp.errors import InputError
from qnexp.figures.spelling import MISSING, is_number, listed, typed
from qnexp.messages import printable, shortened
from qnexp.simulation.catalog import METRICS

GROWING = "†"
"""Marks a mean of runs in which the queue kept growing."""

HEURISTICS = (
    *("dynamic_efficient", "dynamic_fifo", "static_efficient", "static_fifo", "milp", "random"),
    *("success_enhancement", "max_success", "max_weight", "max_utility", "edf", "critical_path"),
    *("shortest_job", "qcast", "qpass", "greedy_hops"),
)
"""The built-in schedulers that need no training."""
_SPELLINGS = {word: word.upper() for word in ("fifo", "milp", "edf", "ppo", "a2c", "dqn")}
_SPELLINGS |= {"qcast": "Q-CAST", "qpass": "Q-PASS"}
KEYS = {
    "slots": "Run length (slots)",
    "queue_limit": "Queue limit (requests)",
    "max_wait_slots": "Longest wait allowed (slots)",
    "retries.max": "Retries",
    "topology": "Network",
    "topology.name": "Network",
    "topology.path": "Network file",
    "topology.channels": "Channels per link",
    "topology.memories": "Memories per node",
    "topology.mean_link_km": "Mean link length (km)",
    "physics.slot_us": "Slot length (µs)",
    "physics.attempts": "Attempts per slot",
    "physics.swap_us": "Swap time (µs)",
    "physics.gate_us": "Gate time (µs)",
    "physics.t1_ms": "Relaxation time T1 (ms)",
    "physics.t2_ms": "Coherence time T2 (ms)",
    "physics.modes": "Memory modes",
    "requests.min_fidelity": "Least fidelity",
    "requests.pairs": "Pairs needed",
    "pairs.buffer": "Buffer (pairs/link)",
    "arrivals.count": "Flows",
    "arrivals.rate": "Arrival rate (requests/slot)",
    "arrivals.min": "Fewest arrivals (requests/slot)",
    "arrivals.max": "Most arrivals (requests/slot)",
    "arrivals.share": "Share to hotspots",
    "arrivals.path": "Traffic file",
    "dynamics.spread": "Spread of log attenuation",
    "scheduler.candidates": "Candidate paths",
    "scheduler.link_price": "Link price (successes/link)",
    "ppo.hidden": "Hidden units",
}
"""Those that do not follow from the key's own words and its ending."""

UNITS = {
    "_us_per_km": "µs/km",
    "_db_km": "dB/km",
    "_ms_per_slot": "ms/slot",
    "_per_s": "1/s",
    "_km": "km",
    "_ns": "ns",
    "_us": "µs",
    "_ms": "ms",
    "_s": "s",
    "_hz": "Hz",
    "_db": "dB",
    "_slots": "slots",
}
"""By a name's ending, which serves a user's own keys and statistics too."""

_SNAKE_CASE = re.compile(r"[a-z][a-z0-9]*(_[a-z0-9]+)*")
_NULL_IS_DEFAULT = ("arrivals.", "scheduler.", "ppo.", "pairs.buffer", "physics.slot_us")
_NOT_FIGURES = ("format_version", "slots", "warnings", "queue_growing", "kind")
_HIDDEN_AT_ZERO = ("pending", "unroutable", "dropped", "rejected", "cause.")


class Wording:
    """The user's own labels and order. Each names a key, a metric, a value or `key=value`."""

    separator = ", "

    def __init__(self, labels: Mapping[Any, Any] | None = None, order: object = None) -> None:
        if not isinstance(labels, Mapping | None):
            raise InputError(f"labels {labels!r}: must map names to their labels")
        given = (labels or {}).items()
        self.labels = {typed(name): printable(str(text)) for name, text in given}
        self.order = listed(order)

    def key(self, key: str) -> str:
        return self.own(key) or KEYS.get(key) or _from_words(key.partition(".")[2] or key)

    def metric(self, name: str) -> str:
        """
        >>> Wording({"qkd": "Key exchange"}).metric("class.qkd.mean_delay_us")
        'Key exchange: mean delay (µs)'
        """
        if label := self.own(name) or (name in METRICS and METRICS[name].title):
            return label
        group, _, rest = name.partition(".")
        if name.endswith("_diff"):
            return f"Difference in {in_a_sentence(self.metric(name.removesuffix('_diff')))}"
        if name.endswith("_diff_relative"):
            label = split_unit(self.metric(name.removesuffix("_diff_relative")))[0]
            return f"Relative difference in {in_a_sentence(label)}"
        if group in ("class", "flow") and "." in rest:
            part, _, metric = rest.rpartition(".")
            return f"{self.own(part) or printable(part)}: {in_a_sentence(self.metric(metric))}"
        return self.metric(rest) if group == "summary" and rest else _from_words(name)

    def value(self, key: str, value: Any) -> str:
        if label := self._own_value(key, value):
            return label
        if key == "scheduler" and _SNAKE_CASE.fullmatch(value):
            return " ".join(_SPELLINGS.get(word, word.capitalize()) for word in value.split("_"))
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
        name, unit = split_unit(self.key(key))
        usual = f"{name}: {self.value(key, value)} {unit if is_number(value) else ''}"
        return self._own_value(key, value) or usual.rstrip()

    def rank(self, key: str, value: Any) -> int:
        """What `order` does not list comes after what it does."""
        names = (f"{key}={typed(value)}", typed(value))
        places = (place for place, name in enumerate(self.order) if name in names)
        return next(places, len(self.order))

    def own(self, name: str) -> str | None:
        return self.labels.get(printable(name))

    def _own_value(self, key: str, value: Any) -> str | None:
        """A word may be labelled without its key, and a number only with it."""
        word = self.own(value) if isinstance(value, str) else None
        return self.own(f"{key}={typed(value)}") or word


class AsTyped(Wording):
    """Keys and values as on the command line, so that they can be copied from a terminal."""

    separator = " "

    def key(self, key: str) -> str:
        return key

    def value(self, key: str, value: Any) -> str:
        return typed(value)

    def setting(self, key: str, value: Any) -> str:
        return f"{key}={typed(value)}"


def metric_label(name: str) -> str:
    return Wording().metric(name)


def split_unit(label: str) -> tuple[str, str]:
    match = re.fullmatch(r"(.+) \(([^()]+)\)", label)
    return (match[1], match[2]) if match else (label, "")


def _from_words(name: str) -> str:
    if not _SNAKE_CASE.fullmatch(name.replace(".", "_")):
        return printable(name)
    ending = next((ending for ending in UNITS if name.endswith(ending)), "")
    words = re.sub("[_.]", " ", name.removesuffix(ending)).capitalize()
    return f"{words} ({UNITS[ending]})" if ending else words


def in_a_sentence(label: str) -> str:
    tail = label.partition(" ")[0][1:].replace("-", "")
    return label[0].lower() + label[1:] if tail.isalpha() and tail.islower() else label


def joined(words: Sequence[str]) -> str:
    """
    >>> joined(["a"]), joined(["a", "b", "c"])
    ('a', 'a, b and c')
    """
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def brief(value: object) -> str:
    """A number to three digits or more, or another value in a line."""
    if not is_number(value):
        return MISSING if value is None else shortened(typed(value), 80)
    whole = isinstance(value, int) or abs(value) >= 99.95 or not value
    return (f"{value:,.0f}" if whole else f"{value:#.3g}").replace("-", "−")


def summary_html(summary: Mapping[str, Any], settings: Mapping[str, Any]) -> str:
    """A run's summary as a notebook shows it."""
    from tabulate import tabulate

    scheduler = Wording().value("scheduler", settings["scheduler"])
    length = f"{summary['slots']:,} slots, seed {settings['seed']}"
    title = f"{scheduler} on {settings.get('topology.name') or settings['topology']}, {length}"
    rows = [
        (metric_label(name), brief(value), printable(name))
        for name, value in summary.items()
        if name not in _NOT_FIGURES and (value or not name.startswith(_HIDDEN_AT_ZERO))
    ]
    table = tabulate(rows, tablefmt="html", disable_numparse=True)
    lines = [title, *(f"Warning: {warning}" for warning in summary.get("warnings", ()))]
    first, *warnings = (f"<p>{escape(printable(line))}</p>" for line in lines)
    # These classes keep Jupyter from setting the text between two dollars as a formula.
    start = '<div class="tex2jax_ignore mathjax_ignore">'
    return "\n".join([start, first, table, *warnings, "</div>"])
