import json

import polars as pl
import pytest

import qnexp
from tests.commands import command, refusal

SMALL = ("topology=ws10", "slots=40", "arrivals.rate=6")
SCHEDULERS = {
    "dynamic_efficient": qnexp.DynamicEfficient,
    "dynamic_fifo": qnexp.DynamicFifo,
    "static_efficient": qnexp.StaticEfficient,
    "static_fifo": qnexp.StaticFifo,
    "success_enhancement": qnexp.SuccessEnhancement,
    "milp": qnexp.Milp,
    "max_success": qnexp.MaxSuccess,
}
INTERRUPTED_BACK_END = """
import qnexp

calls = iter(range(10, -1, -1))

class Interrupted(qnexp.PaperPhysics):
    def law(self, chain):
        if not next(calls):
            raise KeyboardInterrupt
        return super().law(chain)
"""


def tabulate(*arguments, cwd):
    return command(*arguments, cwd=cwd, module="qnexp.tabulate")


def refused(*arguments, cwd):
    return refusal(*arguments, cwd=cwd, module="qnexp.tabulate")


def simulate(scheduler, physics, **options):
    network, arrivals = qnexp.paper_network("ws10"), qnexp.Poisson(rate=6)
    return qnexp.simulate(
        network,
        scheduler,
        physics=physics,
        arrivals=arrivals,
        slots=40,
        cooldown_slots=0,
        **options,
    )


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    """One table that a sweep has extended with only what each scheduler's run asks for."""
    folder = tmp_path_factory.mktemp("swept")
    sweep = [f"scheduler={','.join(SCHEDULERS)}", "retries=one", "dynamics=outages", "--multirun"]
    tabulate("--table", "new/samples.parquet", "--per-pair=0", *SMALL, *sweep, cwd=folder)
    assert [each.name for each in folder.iterdir()] == ["new"]
    return folder / "new/samples.parquet"


@pytest.mark.parametrize("scheduler", SCHEDULERS.values())
def test_every_scheduler_runs_on_its_table_as_on_the_back_end(swept, scheduler):
    tabled, exact = (
        simulate(scheduler(), physics, retries=1, dynamics=qnexp.Outages())
        for physics in (qnexp.TablePhysics(path=swept), qnexp.PaperPhysics())
    )
    if scheduler is qnexp.MaxSuccess:  # Rounding in the last digit can break its ties otherwise.
        assert tabled.summary["succeeded"] == pytest.approx(exact.summary["succeeded"], rel=0.05)
    else:
        unknown = "cause", "error_x", "error_z"  # A table holds only times and fidelities.
        assert tabled.requests.drop(unknown).equals(exact.requests.drop(unknown))
        assert tabled.summary["cause.unknown"] == tabled.summary["failed"]


def test_the_two_commands(tmp_path):
    hardware = ["physics.attempt_mode=parallel", "physics.swap_success=0.5", "topology.memories=20"]
    fill = ["--table", "s.csv", "physics=better_hardware", *SMALL, *hardware]
    tabulate(*fill, cwd=tmp_path)
    rows = pl.read_csv(tmp_path / "s.csv")
    assert rows["nodes"].n_unique() >= 10 * 9 * 8
    assert rows["pairs_held"].unique().to_list() == [5]
    run = ["physics=table", "physics.path=s.csv", "figures=false", *SMALL, *hardware[1:]]
    assert "succeeded" in command(*run, cwd=tmp_path).stdout
    assert "one state of one network" in refusal(*run, "topology.mean_link_km=5", cwd=tmp_path)

    before = (tmp_path / "s.csv").read_bytes()
    assert "added 0 paths" in tabulate(*fill, cwd=tmp_path).stdout
    assert "other physics settings" in refused(*fill, "physics.attempts=2", cwd=tmp_path)
    assert "needs its own" in refused(*fill, "topology.seed=1", cwd=tmp_path)
    assert "not a list of paths" in refused("--list", "s.csv", cwd=tmp_path)
    assert (tmp_path / "s.csv").read_bytes() == before


def test_an_outside_simulator_gets_the_list_and_keeps_its_file(tmp_path):
    options = ["--per-pair", "0", *SMALL]
    tabulate("--list", "paths.csv", "-m", *options, "seed=0,1", cwd=tmp_path)
    paths = pl.read_csv(tmp_path / "paths.csv")
    assert paths["nodes"].is_unique().all()
    for row in paths.iter_rows(named=True):
        lengths_km = json.loads(row["link_length_km"])
        assert len(json.loads(row["nodes"])) == len(lengths_km) + 1
        assert sum(lengths_km) == row["length_km"]
    samples = paths.with_columns(success=True, time_us=7.0, fidelity=0.9)
    samples.write_csv(tmp_path / "mine.csv")
    for seed in (0, 1):
        physics = qnexp.TablePhysics(path=tmp_path / "mine.csv")
        assert simulate(qnexp.DynamicEfficient(), physics, seed=seed).summary["failed"] == 0

    samples[2:].write_csv(tmp_path / "mine.csv")
    tabulate("--table", "mine.csv", "--list", "paths.csv", *options, cwd=tmp_path)
    assert pl.read_csv(tmp_path / "paths.csv").equals(paths[:2])

    original = (tmp_path / "mine.csv").read_bytes()
    assert "was filled elsewhere" in refused("--table", "mine.csv", *options, cwd=tmp_path)
    assert (tmp_path / "mine.csv").read_bytes() == original


def test_an_interrupted_fill_keeps_what_a_back_end_of_the_user_has_done(tmp_path):
    (tmp_path / "slow.py").write_text(INTERRUPTED_BACK_END)
    arguments = ["--table", "s.csv", "physics._target_=slow.Interrupted", *SMALL]
    assert "interrupted" in refused(*arguments, cwd=tmp_path)
    assert pl.read_csv(tmp_path / "s.csv")["nodes"].n_unique() == 10


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "give --table FILE"),
        (["--table", "."], "must be a file"),
        (["--table", "s.csv", "dynamics=drift"], "one state of one network"),
        (["--table", "s.csv", "physics=table"], "choose another physics"),
        (["--table", "s.csv", "--per-pair", "9999"], "must be from 0 to 1315 on 20 nodes"),
        (["--table", "s.csv", "physics.atempts=2"], "did you mean attempts"),
    ],
)
def test_mistakes_are_refused(tmp_path, arguments, message):
    assert message in refused(*arguments, cwd=tmp_path)
    assert {each.name for each in tmp_path.iterdir()} <= {".s.csv.lock"}


def test_a_table_whose_name_looks_like_a_pattern_is_extended(tmp_path):
    counts = []
    for per_pair in (0, 2):
        tabulate("--table", "a[1].parquet", "--per-pair", per_pair, *SMALL, cwd=tmp_path)
        counts.append(pl.read_parquet(tmp_path / "a[1].parquet", glob=False).height)
    assert 0 < counts[0] < counts[1]
