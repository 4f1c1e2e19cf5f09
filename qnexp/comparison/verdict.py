"""What a comparison found, in words: the significant differences first, and then the ties."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

from qnexp.comparison.comparison import Comparison
from qnexp.comparison.experiments import Experiment, is_significant
from qnexp.comparison.page import percent
from qnexp.figures.labels import in_a_sentence, joined, split_unit
from qnexp.simulation.catalog import is_lower_better, metric_of

_MOST_SENTENCES = 8

Names = Callable[[Experiment], tuple[str, str]]
"""What an experiment's scenario and scheduler are called."""


def outcome(comparison: Comparison, experiment: Experiment, metric: str) -> str | None:
    """Against its baseline: `better`, `worse` or `tie`, and None where there is no test. A metric
    that judges nothing, or whose direction we do not know, is only `higher` or `lower`."""
    if (p := comparison.p_value(experiment, metric)) is None:
        return None
    if not is_significant(p):
        return "tie"
    is_higher = (comparison.differences[experiment].mean(metric).mean or 0) > 0
    if (known := metric_of(metric)) and known.better:
        return "better" if is_higher != is_lower_better(metric) else "worse"
    return "higher" if is_higher else "lower"


def verdict(comparison: Comparison, names: Names) -> list[str]:
    """A sentence for each scheduler that differs from its baseline, and one for those that tie."""
    rivals = defaultdict(list)
    for each in (each for scenario in comparison.scenarios for each in scenario):
        if difference := comparison.differences.get(each):
            rivals[names(each)[1], names(difference.baseline)[1]].append(each)
    sentences = []
    tied, untested = defaultdict[str, list[str]](list), defaultdict[str, list[str]](list)
    for (name, baseline), experiments in rivals.items():
        found = defaultdict(list)
        for word, text in _findings(comparison, experiments, names):
            found[word].append(text)
        if found.keys() - {"tie"}:
            sentences.append(_sentence(name, baseline, found))
        else:
            (tied if found else untested)[baseline].append(name)
    if left_out := len(sentences[_MOST_SENTENCES:]):
        sentences[_MOST_SENTENCES:] = [f"The table has {left_out:,} more that differ."]
    for baseline, some in tied.items():
        verb = "tie" if some[1:] else "ties"
        sentences.append(f"{joined(some)} {verb} with {baseline}: no difference is beyond chance.")
    for baseline, some in untested.items():
        sentences.append(f"It takes several shared seeds to tell {joined(some)} from {baseline}.")
    return sentences


def _sentence(name: str, baseline: str, found: dict[str, list[str]]) -> str:
    judged = [word for word in found if word in ("better", "worse")]  # The headline's is first.
    if judged:
        text = f"{name} is {judged[0]} than {baseline} in {joined(found[judged[0]])}."
        text += "".join(f" It is {word} in {joined(found[word])}." for word in judged[1:])
    if others := [*found.get("higher", ()), *found.get("lower", ())]:
        start = f"{text} It also differs" if judged else f"{name} differs from {baseline}"
        text = f"{start} in {joined(others)}."
    return f"{text} They tie in {joined(found['tie'])}." if "tie" in found else text


def _findings(
    comparison: Comparison, experiments: Sequence[Experiment], names: Names
) -> Iterator[tuple[str, str]]:
    """For each metric, each outcome with its size. It is a tie only if it is one everywhere."""
    for metric in comparison.shown_metrics:
        label = in_a_sentence(split_unit(comparison.options.wording.metric(metric))[0])
        by_outcome = defaultdict(list)
        for each in experiments:
            if word := outcome(comparison, each, metric):
                by_outcome[word].append(each)
        if by_outcome.pop("tie", None) and not by_outcome:
            yield "tie", label
        for word, some in by_outcome.items():
            where = f", in {len(some):,} of {len(experiments):,} scenarios"
            where = ", in every scenario" if len(some) == len(comparison.scenarios) else where
            if len(some) == 1:
                where = f", with {names(some[0])[0]}" if len(comparison.scenarios) > 1 else ""
            yield word, f"{label} ({_size(comparison, some, metric)}{where})"


def _size(comparison: Comparison, experiments: Sequence[Experiment], metric: str) -> str:
    differences = [comparison.differences[each] for each in experiments]
    way = "higher" if (differences[0].mean(metric).mean or 0) > 0 else "lower"
    shares = [each.relative(metric) for each in differences]
    sizes = sorted((abs(mean), ci95) for mean, ci95 in shares if mean is not None)
    if len(sizes) < len(shares):  # The baseline has 0.
        return way
    if len(sizes) == 1:
        return f"{percent(*sizes[0])} {way}"
    return f"{' to '.join(dict.fromkeys(percent(sizes[end][0]) for end in (0, -1)))} {way}"
