import json
import shutil
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import qnexp
from qnexp.comparison.runs import read_run
from qnexp.identity.description import RESULTS_VERSION
from qnexp.runs.directory import set_aside

HOPELESS = qnexp.PaperPhysics(slot_us=1)


def summaries(directories, key="succeeded"):
    return np.array([json.loads((each / "summary.json").read_text())[key] for each in directories])


def half_width(test):
    low, high = test.confidence_interval()
    return pytest.approx((high - low) / 2)


def test_means_and_paired_differences_match_scipy(add_run, tmp_path):
    dynamic = [add_run(seed=seed) for seed in (0, 1, 2, 3)]
    milp = [add_run(qnexp.Milp(), seed=seed) for seed in (9, 3, 2, 1)]
    baseline, row = qnexp.compare_runs(tmp_path, baseline="dynamic_efficient").iter_rows(named=True)
    assert (row["scheduler"], row["runs"], row["pairs"]) == ("milp", 4, 3)
    assert (row["baseline"], baseline["baseline"]) == ("dynamic_efficient", None)
    for key in ("succeeded", "mean_delay_us"):
        ours, theirs = summaries(milp, key), summaries(dynamic, key)
        assert row[key] == pytest.approx(ours.mean())
        assert row[f"{key}_ci95"] == half_width(stats.ttest_1samp(ours, 0))
        assert row[f"{key}_diff"] == pytest.approx((ours[:0:-1] - theirs[1:]).mean())
        assert row[f"{key}_diff_ci95"] == half_width(stats.ttest_rel(ours[:0:-1], theirs[1:]))
    assert [each.name for each in tmp_path.iterdir()] == ["runs"]


def test_gains_and_tests_match_scipy_with_holms_correction(add_run, tmp_path):
    schedulers = (qnexp.DynamicEfficient, qnexp.DynamicFifo, qnexp.StaticFifo)
    base, *others = (
        summaries([add_run(kind(), seed=seed) for seed in range(4)], "mean_delay_us")
        for kind in schedulers
    )
    frame = qnexp.compare_runs(tmp_path, baseline="dynamic_efficient")[1:]
    raw = np.array([stats.ttest_rel(ours, base).pvalue for ours in others])
    adjusted = np.where(raw == raw.min(), 2 * raw, max(raw.max(), 2 * raw.min())).clip(max=1)
    assert frame["mean_delay_us_diff_p"].to_numpy() == pytest.approx(adjusted)
    assert list(frame["mean_delay_us_diff_significant"]) == list(adjusted < 0.05)
    for ours, row in zip(others, frame.iter_rows(named=True), strict=True):
        ratio = ours.mean() / base.mean()
        assert row["mean_delay_us_diff_relative"] == pytest.approx(ratio - 1)
        linear = stats.ttest_1samp((ours - ratio * base) / base.mean(), 0)
        assert row["mean_delay_us_diff_relative_ci95"] == half_width(linear)


def test_pairs_need_the_same_network_and_scenario(add_run, tmp_path, caplog):
    add_run(retries=0)
    add_run(qnexp.Milp(), qnexp.paper_network("ws10", seed=1), retries=0)
    add_run(qnexp.Milp(), retries=1)
    frame = qnexp.compare_runs(tmp_path, baseline="dynamic_efficient")
    assert frame.select("retries.max", "pairs").rows() == [(0, None), (0, 0), (1, None)]
    assert frame["succeeded_diff"].is_null().all()
    assert "milp retries.max=0: no run has the seeds" in caplog.text


def test_schedulers_with_different_cooldowns_are_not_paired(add_run, tmp_path):
    add_run(cooldown_slots=0), add_run(qnexp.Milp(), cooldown_slots=20)
    frame = qnexp.compare_runs(tmp_path)
    assert frame.select("cooldown_slots", "pairs").rows() == [(0, None), (20, None)]


def test_policy_seeds_add_no_pairs(add_run, tmp_path):
    def add_policies(seed):
        stand_ins = (qnexp.Milp(), qnexp.StaticFifo(), qnexp.DynamicFifo())
        for number, stand_in in enumerate(stand_ins):
            record = add_run(stand_in, seed=seed) / "run.json"
            content = json.loads(record.read_text())
            kept = {k: v for k, v in content["settings"].items() if not k.startswith("scheduler")}
            content["settings"] = kept | {"scheduler": "ppo", "ppo.seed": number}
            record.write_text(json.dumps(content))
            yield record.parent

    baselines, policies = [add_run(seed=0)], [list(add_policies(0))]
    row = qnexp.compare_runs(tmp_path).row(1, named=True)
    assert (row["runs"], row["pairs"], row["mean_delay_us_diff_ci95"]) == (3, 1, None)
    assert row["mean_delay_us_ci95"] > 0

    for seed in (1, 2):
        baselines.append(add_run(seed=seed))
        policies.append(list(add_policies(seed)))
    row = qnexp.compare_runs(tmp_path).row(1, named=True)
    gaps = np.array([summaries(runs, "mean_delay_us") for runs in policies])
    gaps -= summaries(baselines, "mean_delay_us")[:, None]
    widths = [stats.t.ppf(0.975, 2) * stats.sem(gaps.mean(axis)) for axis in (0, 1)]
    assert (row["runs"], row["pairs"]) == (9, 3)
    assert row["mean_delay_us_diff_ci95"] == pytest.approx(np.hypot(*widths))


def test_the_baseline_can_be_chosen_by_name_or_label(add_run, tmp_path):
    for scheduler in (qnexp.DynamicEfficient(), qnexp.Milp(), qnexp.Milp(candidates=3)):
        add_run(scheduler)
    two, three = "milp scheduler.candidates=2", "milp scheduler.candidates=3"
    assert list(qnexp.compare_runs(tmp_path, baseline="milp")["baseline"]) == [two, None, two]
    assert list(qnexp.compare_runs(tmp_path, baseline=three)["baseline"]) == [three, three, None]
    with pytest.raises(qnexp.InputError, match=f"'mlip'.*choose from dynamic_efficient, {two}"):
        qnexp.compare_runs(tmp_path, baseline="mlip")


def test_a_run_counts_once_however_it_is_reached(add_run, tmp_path, caplog):
    first, _ = add_run(seed=0), add_run(seed=1)
    expected = qnexp.compare_runs(tmp_path)
    shutil.copytree(first, tmp_path / "runs" / "copy")
    (tmp_path / "link").symlink_to(first)
    (first / "loop").symlink_to(tmp_path)
    assert_frame_equal(qnexp.compare_runs([first, str(tmp_path)], tmp_path / "runs"), expected)
    assert caplog.text.count("counts once") == 1


def test_a_topology_seed_that_changes_nothing_is_no_replicate(add_run, tmp_path):
    for seed in (0, 1):
        add_run(network=qnexp.Grid(lengths_km=[5], attenuations_db_km=[0.2], seed=seed))
    assert qnexp.compare_runs(tmp_path).select("runs", "succeeded_ci95").rows() == [(1, None)]


def rewrite(file, **changes):
    file.write_text(json.dumps(json.loads(file.read_text()) | changes))


def garble(file):
    """Keeps the footer, so that only reading the rows finds the fault."""
    content = file.read_bytes()
    rows = len(content) - int.from_bytes(content[-8:-4], "little") - 12
    file.write_bytes(content[:4] + b"\xff" * rows + content[4 + rows :])


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda run: (run / "summary.json").unlink(), "unfinished"),
        (lambda run: (run / "summary.json").write_text('{"arr'), "damaged"),
        (lambda run: (run / "summary.json").write_text("[]"), "damaged"),
        (lambda run: (run / "run.json").unlink(), "damaged"),
        (lambda run: rewrite(run / "run.json", settings=[]), "damaged"),
        (lambda run: rewrite(run / "summary.json", format_version=99), "upgrade"),
        (lambda run: (run / "slots.parquet").write_bytes(b""), "damaged"),
        (lambda run: garble(run / "requests.parquet"), "damaged"),
    ],
)
def test_a_spoilt_run_is_listed_and_skipped(add_run, tmp_path, caplog, spoil, reason):
    add_run(seed=0)
    spoil(spoilt := add_run(seed=1))
    assert list(qnexp.compare_runs(tmp_path)["runs"]) == [1]
    assert any(str(spoilt) in line and reason in line for line in caplog.messages)


def test_a_training_is_not_an_unfinished_run(add_run, tmp_path, caplog):
    add_run()
    for name in ("policy.ckpt", "config.yaml", "learning_curve.csv"):
        (tmp_path / name).touch()
    assert qnexp.compare_runs(tmp_path).height == 1
    assert "skipped" not in caplog.text


def test_nothing_to_compare_is_refused(tmp_path):
    with pytest.raises(qnexp.InputError, match="no finished runs"):
        qnexp.compare_runs(tmp_path)
    with pytest.raises(qnexp.InputError, match="typo is not a directory"):
        qnexp.compare_runs(tmp_path / "typo")


def test_one_seed_and_growing_queues_are_flagged(add_run, tmp_path, caplog):
    add_run(qnexp.StaticFifo(), arrivals=qnexp.Poisson(rate=20))
    add_run()
    caplog.clear()
    frame = qnexp.compare_runs(tmp_path)
    assert frame.select("arrivals.rate", "queue_growing").rows() == [(None, 0), (20, 1)]
    assert frame["succeeded_ci95"].is_null().all()
    assert "marks the 1 of 2 rows in which the queue kept growing" in caplog.text
    assert "one seed, so there is no interval" in caplog.text


def test_undefined_means_stay_null_in_every_output(add_run, tmp_path):
    for seed in (0, 1):
        add_run(physics=HOPELESS, seed=seed)
        add_run(qnexp.Milp(), physics=HOPELESS, seed=seed)
    frame = qnexp.compare_runs(tmp_path / "runs", out=tmp_path / "out")
    columns = ["succeeded", "mean_delay_us", "mean_delay_us_ci95", "mean_delay_us_diff"]
    assert frame.select(columns).rows() == [(0, None, None, None)] * 2
    assert_frame_equal(pl.read_csv(tmp_path / "out/comparison.csv", schema=frame.schema), frame)
    assert "nan" not in (tmp_path / "out/comparison.tex").read_text()


def test_a_mean_that_only_some_runs_have_is_flagged(add_run, tmp_path, caplog):
    kept = add_run(seed=0)
    rewrite(add_run(seed=1) / "summary.json", mean_delay_us=None)
    delay = qnexp.compare_runs(tmp_path)["mean_delay_us"].item()
    assert delay == summaries([kept], "mean_delay_us")[0]
    assert "runs with no mean_delay_us are left out" in caplog.text


def test_networks_that_were_given_directly_are_told_apart(add_run, tmp_path):
    for seed in (0, 1):
        add_run(network=replace(qnexp.paper_network("ws10", seed=seed), origin={}))
    assert qnexp.compare_runs(tmp_path)["topology"].n_unique() == 2


def test_the_delay_histogram_is_within_a_bin_of_the_delays(add_run):
    directory = add_run(qnexp.StaticFifo(), retries=2, slots=200)
    delays = qnexp.load_run(directory).requests["delay_us"].drop_nulls().sort().to_numpy()
    histogram = read_run(directory).delays.sort("delay_us")
    ratios = np.repeat(histogram["delay_us"].to_numpy(), histogram["requests"]) / delays
    assert 0.999999 < ratios.min() <= ratios.max() < 1.012


def test_superseded_runs_are_left_out_and_versions_never_pool(add_run, tmp_path):
    add_run(seed=0), add_run(seed=1, relabel={"results_version": 99})
    set_aside(replaced := add_run(seed=2))
    shutil.rmtree(replaced)
    assert qnexp.compare_runs(tmp_path).select("results_version", "runs").rows() == [
        (RESULTS_VERSION, 1),
        (99, 1),
    ]
