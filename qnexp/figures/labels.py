"""What keys, metrics and values are called: the user's labels where given, and otherwise ours."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any

from qnexp.causes import CAUSES
from qnexp.errors import InputError
from qnexp.figures.spelling import is_number, printable, shortened, typed

GROWING = "†"
"""Marks a mean of runs in which the queue kept growing."""

SCHEDULERS = {
    "dynamic_efficient": "Dynamic Efficient",
    "dynamic_fifo": "Dynamic FIFO",
    "static_efficient": "Static Efficient",
    "static_fifo": "Static FIFO",
    "success_enhancement": "Success Enhancement",
    "milp": "MILP",
    "max_success": "Max Success",
    "edf": "EDF",
    "max_weight": "Max Weight",
    "ppo": "PPO",
    "a2c": "A2C",
    "dqn": "DQN",
    "policy": "Policy",
    "max_utility": "Max Utility",
    "qcast": "Q-CAST",
    "qpass": "Q-PASS",
    "greedy_hops": "Greedy Hops",
    "random": "Random",
}

OPTIONS = {
    "on_demand": "on demand",
    "trapped_ion": "trapped ion",
    "better_hardware": "better hardware",
    "netsquid": "NetSquid",
    "one_shot": "one shot",
    "as_needed": "as needed",
    "for_key": "for key",
    "poisson": "Poisson",
}

METRICS = {
    "arrived": "Requests",
    "succeeded": "Successes",
    "failed": "Failed requests",
    "pending": "Pending requests",
    "unroutable": "Unroutable requests",
    "dropped": "Dropped requests",
    "successes_per_slot": "Successes per slot",
    "success_ratio": "Success ratio",
    "value_ratio": "Share of value delivered",
    "ceiling_share": "Share of the ceiling",
    "pairs_per_s": "Pair rate (pairs/s)",
    "pairs_per_slot": "Pairs per slot",
    "key_bits_per_s": "Key rate (bit/s)",
    "secret_bits_per_s": "Key rate, judged pair by pair (bit/s)",
    "qber": "QBER",
    "min_flow_pairs_per_s": "Least flow's pair rate (pairs/s)",
    "min_flow_key_bits_per_s": "Least flow's key rate (bit/s)",
    "rate_fairness": "Fairness of the flows' rates",
    "reward": "Training reward per slot",
    "held_out_reward": "Held-out reward per slot",
    "held_out_pairs_per_slot": "Held-out pairs per slot",
    "mean_delay_us": "Mean delay (µs)",
    "p50_delay_us": "Median delay (µs)",
    "p95_delay_us": "95th percentile delay (µs)",
    "p99_delay_us": "99th percentile delay (µs)",
    "mean_fidelity": "Mean fidelity",
    "capacity_utilization": "Capacity utilization",
    "handling_rate": "Handling rate",
    "jain_fairness": "Jain's fairness",
    "longest_wait_slots": "Longest wait (slots)",
    "mean_queue": "Queue (requests)",
    "queue_growing": "Share of runs with a growing queue",
    "scheduling_ms_per_slot": "Scheduling time (ms/slot)",
    "time_limited_slots": "At the time limit (slots)",
    "mean_stock": "Stock (pairs)",
    "mean_pair_age_slots": "Mean pair age (slots)",
}

KEYS = {
    "slots": "Run length (slots)",
    "queue_limit": "Queue limit (requests)",
    "max_wait_slots": "Longest wait allowed (slots)",
    "cooldown_slots": "Cooldown (slots)",
    "retries.max": "Retries",
    "topology": "Network",
    "topology.name": "Network",
    "topology.path": "Network file",
    "topology.channels": "Channels per link",
    "topology.memories": "Memories per node",
    "topology.mean_link_km": "Mean link length (km)",
    "topology.lengths_km": "Link lengths (km)",
    "topology.neighbors": "Neighbours per node",
    "topology.rewiring": "Rewiring probability",
    "topology.radius": "Connection radius",
    "topology.load_rate": "Default arrival rate (requests/slot)",
    "topology.load_max": "Default most arrivals (requests/slot)",
    "topology.side_km": "Side of the square (km)",
    "topology.mean_link_success": "Mean link success probability",
    "physics.slot_us": "Slot length (µs)",
    "physics.attempts": "Attempts per slot",
    "physics.light_us_per_km": "Flight time (µs/km)",
    "physics.swap_us": "Swap time (µs)",
    "physics.gate_us": "Gate time (µs)",
    "physics.prepare_us": "Preparation time (µs)",
    "physics.swap_success": "Swap success probability",
    "physics.link_success": "Link success probability",
    "physics.t2_ms": "Coherence time T2 (ms)",
    "physics.purify": "Purification",
    "physics.delays": "Classical delays",
    "physics.modes": "Memory modes",
    "physics.samples": "Samples per path",
    "physics.path": "Sample table",
    "physics.seed": "Sampling seed",
    "requests.share": "Share of requests",
    "requests.min_fidelity": "Least fidelity",
    "requests.pairs": "Pairs needed",
    "pairs.use": "Pair used first",
    "pairs.buffer": "Buffer (pairs/link)",
    "arrivals.count": "Flows",
    "arrivals.between": "Flows between",
    "arrivals.redraw": "New flows in each slot",
    "arrivals.rate": "Arrival rate (requests/slot)",
    "arrivals.min": "Fewest arrivals (requests/slot)",
    "arrivals.max": "Most arrivals (requests/slot)",
    "arrivals.mean_on_slots": "Mean burst (slots)",
    "arrivals.mean_off_slots": "Mean pause (slots)",
    "arrivals.share": "Share to hotspots",
    "arrivals.nodes": "Hot nodes",
    "arrivals.weights": "Pair weights",
    "arrivals.path": "Traffic file",
    "dynamics.spread": "Spread of log attenuation",
    "dynamics.correlation_slots": "Correlation time (slots)",
    "dynamics.link_up_slots": "Mean link uptime (slots)",
    "dynamics.link_down_slots": "Mean link outage (slots)",
    "dynamics.node_up_slots": "Mean node uptime (slots)",
    "dynamics.node_down_slots": "Mean node outage (slots)",
    "dynamics.path": "Outage schedule",
    "scheduler.candidates": "Candidate paths",
    "scheduler.link_price": "Link price (successes/link)",
    "scheduler.fairness": "Fairness weight",
    "scheduler.alpha": "Fairness α",
    "scheduler.range": "Recovery range (hops)",
    "scheduler.training": "Training",
    "ppo.networks": "Training networks",
    "ppo.candidates": "Candidate paths",
    "ppo.link_price": "Link price (successes/link)",
    "ppo.hidden": "Hidden units",
    "ppo.embedding": "Embedding size",
    "ppo.gae_lambda": "GAE λ",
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
_NUMBER = re.compile(r"(?<![^=])-?\d+(\.\d+|(\.\d+)?e-?\d+)(?![^ ])")
_CAUSES = {cause.name: cause.label for cause in CAUSES}
_CLASSES = "requests.classes."
_HARDWARE = "topology.hardware."
_WORDY = ("physics", "pairs", "arrivals", "physics.purify")
_NULL_IS_DEFAULT = ("arrivals.", "scheduler.", "ppo.", "pairs.buffer")


_NOT_FIGURES = ("format_version", "slots", "warnings", "queue_growing", "secret_bits_per_s")
_HIDDEN_AT_ZERO = ("pending", "unroutable", "dropped", "cause.")
_LONGEST_VALUE = 80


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
        if key.startswith(_HARDWARE) and not self.own(key):
            node, _, attribute = key.removeprefix(_HARDWARE).rpartition(".")
            return self._of_class(node, self.key(f"physics.{attribute}"))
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
            return f"Difference in {in_a_sentence(self.metric(name.removesuffix('_diff')))}"
        if name.endswith("_diff_relative"):
            label = split_unit(self.metric(name.removesuffix("_diff_relative")))[0]
            return f"Relative gain in {in_a_sentence(label)}"
        if group in ("class", "flow") and "." in rest:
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
        return f"{self.own(name) or printable(name)}: {in_a_sentence(label)}"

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


def in_a_sentence(label: str) -> str:
    tail = label.partition(" ")[0][1:].replace("-", "")
    return label[0].lower() + label[1:] if tail.isalpha() and tail.islower() else label


def summary_html(summary: Mapping[str, Any], settings: Mapping[str, Any]) -> str:
    wording = Wording()
    scheduler = wording.value("scheduler", settings["scheduler"])
    length = f"{summary['slots']:,} slots, seed {settings['seed']}"
    title = f"{scheduler} on {settings.get('topology.name') or settings['topology']}, {length}"
    rows = [
        f'<tr><th style="text-align: left">{_text(wording.metric(name))}</th>'
        f'<td style="padding: 0 1em">{_text(_figure(value))}</td>'
        f'<td style="text-align: left"><code>{_text(name)}</code></td></tr>'
        for name, value in summary.items()
        if name not in _NOT_FIGURES and (value or not name.startswith(_HIDDEN_AT_ZERO))
    ]
    warnings = (f"<p>Warning: {_text(warning)}</p>" for warning in summary.get("warnings", ()))
    # These classes keep Jupyter from setting the text between two dollars as a formula.
    start = '<div class="tex2jax_ignore mathjax_ignore">'
    table = [f"<table><caption>{_text(title)}</caption>", *rows, "</table>"]
    return "\n".join([start, *table, *warnings, "</div>"])


def _text(text: str) -> str:
    return escape(printable(text))


def _figure(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "–" if value is None else shortened(typed(value), _LONGEST_VALUE)
    return f"{value:,.0f}" if isinstance(value, int) or abs(value) >= 1000 else f"{value:.4g}"
