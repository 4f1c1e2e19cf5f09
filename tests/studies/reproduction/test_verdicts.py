import pytest
from scipy import stats

from qnexp.comparison.intervals import Estimate
from qnexp.studies.reproduction.measuring import margin, verdict, verdicts
from qnexp.studies.reproduction.paper import CLAIMS


@pytest.mark.parametrize(
    ("margins", "expected"),
    [
        ([(2, 1), (5, 0)], "holds"),
        ([(2, 1), (1, 2)], "unclear"),
        ([(2, 1), (-1, 2)], "unclear"),
        ([(2, None)], "unclear"),
        ([(2, 1), (-2, 1)], "fails"),
        ([(0, 0)], "fails"),
        ([(2, 1), (None, None)], "not run"),
    ],
)
def test_a_verdict_needs_every_interval_on_its_side(margins, expected):
    assert verdict([Estimate(*each) for each in margins]) == expected


def test_margins_are_paired_over_the_seeds_in_common():
    values = {"few": [12, 25, 31], "many": [10, 20, 30, 99]}
    low, high = stats.ttest_rel([12, 25, 31], [10, 20, 30]).confidence_interval()
    expected = pytest.approx(((high + low) / 2, (high - low) / 2))
    assert margin(values.get, ["few"], ["many"]) == expected


def test_the_papers_tables_bear_out_its_conclusions_but_for_two_cells():
    """On ws10, Static FIFO has 1,907 successes to Dynamic Efficient's 1,914, and a delay of 244 µs
    to Success Enhancement's 283. An inequality written the wrong way round would fail here too."""
    table = verdicts({}).filter(source="published")
    assert table.height == len(CLAIMS)
    failing = table.filter(table["verdict"] != "holds")
    assert failing.select("conclusion", failing["comparisons"] - failing["agreeing"]).rows() == [
        ("The static methods have more successes than the dynamic ones", 1),
        ("Static FIFO has the highest delay at every network size", 1),
    ]
