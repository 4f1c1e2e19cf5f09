"""Whether each of the paper's conclusions follows from its own tables, and from our runs."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import polars as pl

from qnexp.analysis.intervals import Estimate, estimate
from qnexp.reproduction.claims import CLAIMS, Inequality
from qnexp.reproduction.measured import Measured
from qnexp.reproduction.paper import Cell, published
from qnexp.reproduction.plan import READINGS

PUBLISHED = "published"

BySeed = Callable[[Cell], Mapping[int, float]]


def verdicts(measured: Measured) -> pl.DataFrame:
    """A row for each conclusion and source: the published tables, or one of our readings."""
    sources: dict[str, Callable[[Inequality], Estimate]] = {PUBLISHED: _published_margin}
    sources |= {name: partial(margin, partial(measured.values, name)) for name in READINGS}
    rows = []
    for claim, inequalities in CLAIMS.items():
        for source, margin_of in sources.items():
            margins = [margin_of(inequality) for inequality in inequalities]
            agreeing = sum(mean is not None and mean > 0 for mean, _ in margins)
            rows.append((claim, source, verdict(margins), agreeing, len(margins)))
    columns = ["conclusion", "source", "verdict", "agreeing", "comparisons"]
    return pl.DataFrame(rows, schema=columns, orient="row")


def margin(values: BySeed, inequality: Inequality) -> Estimate:
    """By how much the inequality holds, paired over the seeds that all its cells have."""
    more, less = ([values(cell) for cell in side] for side in inequality)
    seeds = sorted(set.intersection(*map(set, more + less)))
    return estimate(
        ((seed,), sum(each[seed] for each in more) - sum(each[seed] for each in less))
        for seed in seeds
    )


def verdict(margins: Sequence[Estimate]) -> str:
    """It holds if every interval is above 0, and fails if any is not even partly so."""
    if any(mean is None for mean, _ in margins):
        return "not run"
    bounds = [(mean - ci, mean + ci) for mean, ci in margins if mean is not None and ci is not None]
    if any(high <= 0 for _, high in bounds):
        return "fails"
    return "holds" if sum(low > 0 for low, _ in bounds) == len(margins) else "unclear"


def _published_margin(inequality: Inequality) -> Estimate:
    """The paper's numbers are taken as exact."""
    return Estimate(margin(lambda cell: {0: published()[cell]}, inequality).mean, 0.0)
