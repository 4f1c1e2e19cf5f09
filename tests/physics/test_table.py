import polars as pl
import pytest
from hypothesis import given

import qnexp
from qnexp import Chain, InputError, PaperPhysics, TablePhysics
from qnexp.physics.table import SampleTable
from tests.physics.cases import chains, hardware, line_of, within_sampling_error

HEADER = "nodes,success,time_us,fidelity"
AB = Chain(["A", "B"], [10.0], [0.2])


@pytest.fixture
def table(tmp_path):
    def write(*lines, **settings):
        (tmp_path / "samples.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
        return TablePhysics(path=tmp_path / "samples.csv", **settings)

    return write


def test_the_law_is_the_empirical_one(table):
    physics = table(HEADER, "A B,1,100,0.9", "B C,1,5,0.7", "A B,0,,", "A B,1,300,0.6", "A B,0,9,0")
    assert physics.law(AB)[:4] == ((100, 300), (0.25, 0.5), (0.9, 0.6), 1)
    assert physics.warnings() == []


def test_weights_and_pairs_held(table):
    physics = table(f"{HEADER},weight,pairs_held", "A B,true,100,0.9,30,4", "A B,false,,,10,4")
    assert physics.law(AB)[:4] == ((100,), (0.75,), (0.9,), 4)


def test_late_successes_fail_and_are_reported(table):
    physics = table(HEADER, "A B,1,200,0.9", "A B,1,200.1,0.9", slot_us=200)
    assert physics.law(AB).success_probability == 0.5
    assert "1 of the 2 successes" in physics.warnings()[0]


def test_hardware_that_the_table_replaces_is_reported(table):
    physics = table(HEADER, "A B,0,,", attempts=7, swap_success=0.5)
    assert "attempts" in physics.idle_keys() and "swap_success" not in physics.idle_keys()
    assert "attempts" not in physics.describe()


@pytest.mark.parametrize(
    ("cell", "nodes"),
    [
        ("0  1", ["0", "1"]),
        ('"[0,1]"', ["0", "1"]),
        ("\"['0', '1']\"", ["0", "1"]),
        ('"[""New York"", ""=1+1, \\u00e9""]"', ["New York", "=1+1, é"]),
    ],
)
def test_spellings_of_a_path(table, cell, nodes):
    assert table(HEADER, f"{cell},1,100,0.9").law(AB._replace(nodes=nodes)).cumulative == (1,)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["nodes,success,fidelity", "A B,1,0.9"], "no column time_us"),
        ([HEADER], "no rows"),
        ([HEADER, "A B,0,,", "A B,1,,0.9"], "line 3: a success needs a time_us"),
        ([HEADER, "A B,1,100,1.5"], "line 2: fidelity is '1.5'"),
        ([HEADER, "A B,1,-1,0.9"], "line 2: time_us is '-1'"),
        ([HEADER, "A B,perhaps,1,0.9"], "line 2: success is 'perhaps'"),
        ([HEADER, "A-B,0,,"], "line 2: nodes is 'A-B'; it must list two or more nodes"),
        ([HEADER, "[A B,0,,"], "line 2: nodes is"),
        ([f"{HEADER},weight", "A B,0,,,0"], "line 2: every sample .* has weight 0"),
        ([f"{HEADER},length_km", "A B,0,,,10", "A B,0,,,11"], "differ in length_km"),
    ],
)
def test_bad_tables_are_refused_at_once(table, lines, message):
    with pytest.raises(InputError, match=message):
        table(*lines)


def test_a_missing_path_is_named_with_the_remedy(table):
    with pytest.raises(InputError, match=r'no samples .* \["A", "B"\].\n.*qnexp.tabulate'):
        table(HEADER, "B A,1,100,0.9").law(AB)


@pytest.mark.parametrize("totals", ["11,2", "10,2.1", ",2.1"])
def test_samples_of_another_network_are_refused(table, totals):
    header = f"{HEADER},length_km,loss_db"
    assert table(header, "A B,1,100,0.9,10.004,2.00").law(AB).cumulative == (1,)
    with pytest.raises(InputError, match="now has 10 km and 2 dB"):
        table(header, f"A B,1,100,0.9,{totals}").law(AB)


def test_a_missing_path_is_blamed_on_the_network_if_one_of_its_links_differs(table):
    physics = table(f"{HEADER},length_km", "A B,1,100,0.9,11")
    with pytest.raises(InputError, match="stand for 11 km"):
        physics.law(Chain("ABC", [10, 10], [0.2, 0.2]))


def test_drift_is_refused_even_if_the_file_states_no_loss(table):
    physics, network = table(HEADER, "0 1,0,,", "1 0,0,,"), line_of([(10, 0.2)])
    with pytest.raises(InputError, match="dynamics=drift needs another physics"):
        qnexp.simulate(network, qnexp.StaticFifo(), physics=physics, dynamics=qnexp.Drift())


def test_a_run_draws_the_samples(table):
    rows = ["0 1,1,100,0.9", "0 1,1,300,0.6", "0 1,1,300,0.6", "0 1,0,,", "1 0,0,,"]
    result = qnexp.simulate(
        line_of([(10, 0.2)], channels=8), qnexp.StaticFifo(), physics=table(HEADER, *rows)
    )
    assert result.requests.filter(source="1")["status"].unique().to_list() == ["failed"]
    forward = result.requests.filter(source="0")
    outcomes = forward.group_by("delay_us", "fidelity").agg(pl.len() / forward.height)
    shares = {(time_us, fidelity): share for time_us, fidelity, share in outcomes.rows()}
    expected = {(100, 0.9): 0.25, (300, 0.6): 0.5, (None, None): 0.25}
    assert shares.keys() == expected.keys()
    assert all(within_sampling_error(shares[key], expected[key], forward.height) for key in shares)


@given(hardware, chains())
def test_a_filled_table_gives_back_the_law(tmp_path, values, chain):
    back_end = PaperPhysics(**values)
    table = SampleTable(None)
    promised = table.add(chain, back_end)
    table.all_rows("a test").write_csv(tmp_path / "filled.csv")
    law = TablePhysics(path=tmp_path / "filled.csv", slot_us=back_end.slot_us).law(chain)
    assert law == promised
    exact = back_end.law(chain)
    assert law.success_probability == pytest.approx(exact.success_probability, abs=1e-12)
    assert law.pairs_held == exact.pairs_held
