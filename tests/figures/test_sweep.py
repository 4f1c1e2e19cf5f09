import subprocess
from contextlib import nullcontext
from itertools import combinations, pairwise
from shutil import which
from unittest.mock import MagicMock

import matplotlib
import numpy as np
import polars as pl
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_rgb
from matplotlib.markers import MarkerStyle

import qnexp
from qnexp.figures.charts import facets, logarithmic
from qnexp.figures.comparisons import Chart
from qnexp.figures.formats import Format
from qnexp.figures.labels import HEURISTICS, Wording
from qnexp.figures.means import Means
from qnexp.figures.style import PRINT, scheduler_looks, styled
from tests.figures.frames import frame, series, texts

RATES = {"arrivals__rate": [2.0, 4.0, 6.0]}


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def test_it_draws_the_means_and_intervals_on_the_callers_axes(ax):
    before = dict(matplotlib.rcParams)
    means = frame(lambda row: row["arrivals.rate"] / 10, scheduler=["dynamic_fifo"], **RATES)
    assert qnexp.plot_sweep(means.reverse(), ax=ax) is ax
    line, bars = series(ax)["Dynamic FIFO"]
    assert line.get_xydata().tolist() == [[2, 0.2], [4, 0.4], [6, 0.6]]
    assert bars.get_segments()[1] == pytest.approx(np.array([[4, 0.3], [4, 0.5]]))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Arrival rate (requests/slot)", "Success ratio")
    assert dict(matplotlib.rcParams) == before


def test_labels_and_order_are_the_users(ax):
    means = frame(scheduler=["edf", "hardest_first", "milp"], **RATES)
    labels = {"milp": "Exact", "arrivals.rate": "Load", "success_ratio": "Served"}
    qnexp.plot_sweep(means, ax=ax, labels=labels, order="milp,hardest_first")
    assert legend(ax) == ["Exact", "Hardest First", "EDF"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Load", "Served")


def test_a_scheduler_keeps_its_look_in_other_company():
    few, many = scheduler_looks(["milp", "mine"]), scheduler_looks(["a2c", "edf", "milp", "mine"])
    assert few == {name: many[name] for name in few}


def test_a_dozen_schedulers_differ_clearly_in_colour_and_in_solid_markers():
    everyone = [*HEURISTICS, "ppo", "a2c", "dqn", "policy", "mine", "yours"]
    for start in range(len(everyone)):
        looks = scheduler_looks((everyone * 2)[start : start + 12]).values()
        assert len({look["marker"] for look in looks}) == 12
        assert all(MarkerStyle(look["marker"]).is_filled() for look in looks)
        assert "P" not in {look["marker"] for look in looks}
        colours = [np.array(to_rgb(look["color"])) for look in looks]
        assert min(np.linalg.norm(a - b) for a, b in combinations(colours, 2)) > 0.25


def test_settings_of_one_scheduler_share_its_colour_but_not_its_dashes(ax):
    means = frame(scheduler=["edf", "milp"], scheduler__candidates=[2, 3], **RATES)
    lines = series(qnexp.plot_sweep(means, x="arrivals.rate", ax=ax))
    two, three = (lines[f"MILP, Candidate paths: {count}"][0] for count in (2, 3))
    assert (two.get_color(), two.get_marker()) == (three.get_color(), three.get_marker())
    assert two.get_fillstyle() != three.get_fillstyle()


def drawn_at(axes, point):
    axes.figure.draw_without_rendering()
    artists = (artist for pair in series(axes).values() for artist in pair)
    return [artist.get_transform().transform(point)[0] for artist in artists]


def test_on_a_numeric_axis_every_point_is_at_its_true_place(ax):
    qnexp.plot_sweep(frame(scheduler=["edf", "milp", "ppo"], **RATES), ax=ax)
    assert set(drawn_at(ax, (4, 1))) == {ax.transData.transform((4, 1))[0]}


def test_among_names_the_series_stand_side_by_side(ax):
    qnexp.plot_sweep(frame(scheduler=["edf", "milp", "ppo"], topology=["a", "b"]), ax=ax)
    places = drawn_at(ax, (0, 1))[::2]
    assert all(2 < abs(a - b) * 72 / ax.figure.dpi < 13 for a, b in combinations(places, 2))


def test_a_series_that_is_alone_at_its_name_stands_on_the_tick(ax):
    qnexp.plot_sweep(frame(scheduler=["edf", "milp", "ppo"]), ax=ax)
    assert set(drawn_at(ax, (0, 1))) == {ax.transData.transform((0, 1))[0]}


@pytest.mark.parametrize(
    ("metric", "log", "ends"),
    [
        ("mean_delay_us", "none", [0, 0.9]),
        ("mean_delay_us_diff", "none", [-0.5, 0.9]),
    ],
)
def test_an_interval_stays_within_what_its_metric_can_be(ax, metric, log, ends):
    means = frame(lambda row: row["arrivals.rate"] / 10, 0.7, metric, **RATES)
    qnexp.plot_sweep(means, metric, ax=ax, log=log)
    assert series(ax)["MILP"][1].get_segments()[0][:, 1] == pytest.approx(ends)
    assert ax.get_ylim()[0] < ends[0]


def test_a_ratio_does_not_pass_1(ax):
    qnexp.plot_sweep(frame(**RATES), ax=ax)
    assert series(ax)["MILP"][1].get_segments()[0][:, 1] == pytest.approx([0.9, 1])


def test_an_overloaded_line_over_time_is_marked_at_its_end(tmp_path, monkeypatch, ax):
    monkeypatch.setattr("qnexp.figures.charts.facets", lambda *given: given[3]([ax], "mean_queue"))
    means = frame(scheduler=["edf", "milp"]).with_columns(queue_growing=pl.Series([0, 2]))
    windows = [pl.DataFrame({"last_slot": [50, 100], "mean_queue": [1, end]}) for end in (1, 9)]
    Chart(Means(means, Wording(), Format())).draw_tables(tmp_path, windows, ["mean_queue"])
    assert [(text.get_text(), text.xy) for text in ax.texts] == [("†", (100, 9))]


def test_overloaded_points_are_marked(ax):
    means = frame(**RATES).with_columns(queue_growing=pl.Series([0, 0, 2]))
    qnexp.plot_sweep(means, ax=ax)
    assert [(text.get_text(), text.xy) for text in ax.texts] == [("†", (6, 1))]
    assert "queue kept growing" in ax.get_legend().get_title().get_text()


def test_classes_are_the_series_of_one_panel(ax):
    means = frame(lambda row: row["arrivals.rate"] / 10, metric="class.a.b.success_ratio", **RATES)
    means = means.with_columns(**{"class.keys.success_ratio": 0.5})
    qnexp.plot_sweep(means, "success_ratio", series="classes", ax=ax)
    lines = {label: list(line.get_ydata()) for label, (line, _) in series(ax).items()}
    assert lines == {"a.b": [0.2, 0.4, 0.6], "keys": [0.5] * 3}


def test_a_narrow_heatmap_names_each_of_its_columns(ax):
    ax.figure.set_size_inches(1.5, 1.5)
    means = frame(physics__cutoff_us=[1e3, 2e3, 4e3, 8e3], **RATES)
    qnexp.plot_heatmap(means, "success_ratio", "physics.cutoff_us", "arrivals.rate", ax=ax)
    assert len(ax.get_xticklabels()) == 4


@pytest.mark.parametrize(
    ("metrics", "scenarios", "width", "pages"), [(4, 12, None, 4), (12, 1, 3.4, 3), (4, 4, 7, 1)]
)
def test_what_is_taller_than_a_page_goes_on_in_further_files(
    tmp_path, monkeypatch, metrics, scenarios, width, pages
):
    def grid(file, shape, *_):
        assert shape[0] <= 4
        return nullcontext([[MagicMock() for _ in range(shape[1])] for _ in range(shape[0])])

    monkeypatch.setattr("qnexp.figures.charts.grid", grid)  # Drawing them all takes seconds.
    plot = MagicMock()
    files = facets(tmp_path / "w.png", range(metrics), ["a"] * scenarios, plot, Format(width))
    drawn = [(len(panels), metric) for (panels, metric), _ in plot.call_args_list]
    assert drawn == [(scenarios, metric) for metric in range(metrics)]
    assert [file.name for file in files] == ["w.png", "w_2.png", "w_3.png", "w_4.png"][:pages]


def test_a_height_too_small_for_the_rows_does_not_let_them_overlap(tmp_path):
    every = []

    def plot(panels, _):
        every.extend(panels)
        panels[0].set(xlabel="Along", ylabel="Up")

    facets(tmp_path / "w.png", range(3), [""], plot, Format(2.5, 1.5))
    assert all(a.get_tightbbox().y0 > b.get_tightbbox().y1 for a, b in pairwise(every))


@pytest.mark.parametrize(("metrics", "titles"), [(4, 1), (1, 2), (3, 1)])
@pytest.mark.parametrize("width", ["one-column", "two-column"])
def test_no_label_runs_off_the_figure(tmp_path, metrics, titles, width):
    every = []

    def plot(panels, _):
        every.extend(panels)
        for axes in panels:
            axes.plot([5, 500], [1000, 25_000])
            axes.set(xlabel="Coherence time T2 (ms)", ylabel="Least flow's key rate (bit/s)")

    names = ["Memory dephasing rate: 2,000 Hz"] * titles
    facets(tmp_path / "w.png", range(metrics), names, plot, Format(width))
    for axes in every:
        assert axes.figure.bbox.count_contains(axes.get_tightbbox().corners()) == 4


def test_a_difference_stays_on_a_linear_axis(ax):
    means = frame(lambda row: 100 ** row["arrivals.rate"], metric="succeeded_diff", **RATES)
    assert qnexp.plot_sweep(means, "succeeded_diff", ax=ax).get_yscale() == "linear"


def test_each_metric_starts_a_row_of_panels_that_share_their_scale(tmp_path):
    drawn = {}

    def plot(panels, metric):
        drawn[metric] = panels
        for height, axes in enumerate(panels):
            axes.plot([0, 1], [0, metric * (1 + height)])

    facets(tmp_path / "w.png", [1, 10], ["a", "b", "c"], plot, Format(3.4))
    assert [len({axes.get_ylim() for axes in panels}) for panels in drawn.values()] == [1, 1]
    assert drawn[1][0].get_ylim()[1] < 10
    assert drawn[10][0].get_subplotspec().is_first_col()
    assert drawn[1][0].figure.axes == [*drawn[1], *drawn[10]]


def test_a_growing_queue_is_explained_also_where_the_axis_names_the_schedulers(ax):
    means = frame(scheduler=["edf", "milp"]).with_columns(queue_growing=pl.Series([0, 2]))
    assert (
        "queue kept growing" in qnexp.plot_sweep(means, ax=ax).get_legend().get_title().get_text()
    )


@pytest.mark.parametrize(
    ("values", "log", "scale"),
    [
        ([1, 10, 100], "auto", "log"),
        ([1, 2, 4, 8, 16], "auto", "log"),
        ([0, 1e-4, 1e-2, 1], "auto", "symlog"),
        ([1, 25, 50, 75, 100], "auto", "linear"),
        ([1, 10, 100], "none", "linear"),
        ([2, 3], "x", "log"),
    ],
)
def test_a_sweep_over_decades_gets_a_log_axis(ax, values, log, scale):
    qnexp.plot_sweep(frame(physics__cutoff_us=[float(v) for v in values]), ax=ax, log=log)
    ax.figure.draw_without_rendering()
    assert (ax.get_xscale(), ax.get_xlabel()) == (scale, "Cutoff (µs)")
    assert ax.get_xlim()[0] < min(values) < max(values) < ax.get_xlim()[1]
    assert not any("$" in label.get_text() for label in ax.get_xticklabels())


def test_a_scheduler_without_the_setting_is_a_level(ax):
    swept = frame(scheduler=["max_success"], scheduler__link_price=[0.1, 0.2])
    level = frame(lambda _: 0.7, scheduler__link_price=[None])
    qnexp.plot_sweep(pl.concat([swept, level], how="vertical_relaxed"), ax=ax)
    (line,) = (line for line in ax.lines if line.get_label() == "MILP")
    assert list(line.get_ydata()) == [0.7, 0.7]


def test_names_stay_text_and_the_callers_formulas_stay_formulas(ax):
    ax.set_title("$x^2$")
    names = ["$\\bad{$", "_hidden"]
    qnexp.plot_sweep(frame(scheduler=names, topology=["$\\no$", "b"]), ax=ax)
    ax.figure.draw_without_rendering()
    assert legend(ax) == names
    assert ax.get_xticklabels()[0].get_text() == "$\\no$"
    assert ax.title.get_parse_math()


def test_a_heatmap_has_each_mean_in_its_cell(ax):
    def value(row):
        return row["arrivals.rate"] + 10 * row["topology.channels"]

    means = frame(value, topology__channels=[2, 1], **RATES)
    assert (
        qnexp.plot_heatmap(means, "success_ratio", "arrivals.rate", "topology.channels", ax=ax)
        is ax
    )
    assert ax.collections[0].get_array().tolist() == [[12, 14, 16], [22, 24, 26]]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["1", "2"]
    assert "24.0" in texts(ax)


def test_mistakes_are_refused_with_the_choices(ax):
    means = frame(scheduler=["edf", "milp"], topology__channels=[1, 2], **RATES)
    with pytest.raises(qnexp.InputError, match="also differ in scheduler"):
        qnexp.plot_heatmap(means, "success_ratio", "arrivals.rate", "topology.channels", ax=ax)
    with pytest.raises(qnexp.InputError, match=r"did you mean arrivals\.rate"):
        qnexp.plot_sweep(means, x="arrival.rate", ax=ax)
    with pytest.raises(qnexp.InputError, match="sucess_ratio: the frame lacks it"):
        qnexp.plot_sweep(means, "sucess_ratio", ax=ax)
    with pytest.raises(qnexp.InputError, match="nothing to plot"):
        qnexp.plot_sweep(means.clear(), ax=ax)
    assert not ax.has_data()


@pytest.mark.skipif(not which("pdffonts"), reason="needs poppler's pdffonts")
def test_pdfs_that_the_caller_saves_have_no_type_3_font(tmp_path):
    with pyplot.rc_context(qnexp.figure_style("two-column")):
        qnexp.plot_sweep(frame(**RATES)).figure.savefig(tmp_path / "ours.pdf")
        figure, axes = pyplot.subplots()
        qnexp.plot_sweep(frame(**RATES), ax=axes)
        figure.savefig(tmp_path / "theirs.pdf")
    pyplot.close("all")
    assert figure.get_figwidth() == 7
    for file in tmp_path.iterdir():
        fonts = subprocess.check_output(["pdffonts", file], text=True)
        assert "TrueType" in fonts and "Type 3" not in fonts


@pytest.mark.parametrize("ends", [(2500, 50_000), (50, 120_000), (10, 2e6)])
def test_wide_labels_on_a_narrow_log_axis_do_not_touch(ax, ends):
    ax.figure.set_size_inches(2.3, 2)
    with styled(PRINT):
        ax.plot(ends, [0, 1])
        logarithmic(ax, "x")
        ax.tick_params(labelsize=PRINT["xtick.labelsize"])
        ax.figure.draw_without_rendering()
        boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert all(right.x0 - left.x1 > 4 for left, right in pairwise(boxes))
