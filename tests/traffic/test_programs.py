"""Quantum circuits as jobs."""

import sys
from itertools import combinations

import numpy as np
import pytest
from qiskit import QuantumCircuit

import qnexp
from tests.cases import PERFECT, network_of

AMPLE = network_of(list(combinations(range(4), 2)), db_km=0, channels=99)
HEADER = 'OPENQASM 2.0;\ninclude "qelib1.inc";\n'


def run(*programs, **keys):
    arrivals = qnexp.Programs(*programs, **{"at": 0, "qubits": 2, "partition": "blocks"} | keys)
    return qnexp.simulate(AMPLE, qnexp.DynamicFifo(), physics=PERFECT, arrivals=arrivals)


def size(result):
    """Tasks, pairs and slots."""
    return *result.jobs.select("tasks", "pairs").row(0), result.slots.height


@pytest.fixture
def written(tmp_path):
    def write(body, name="mine.qasm", header=HEADER, encoding="utf-8"):
        (file := tmp_path / name).parent.mkdir(exist_ok=True)
        file.write_text(header + body, encoding)
        return file

    return write


@pytest.mark.parametrize("seed", range(4))
def test_a_job_takes_as_many_slots_as_qiskit_counts_layers_of_remote_gates(seed):
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(8)
    for _ in range(25):
        name, qubits = [("h", 1), ("cx", 2), ("cz", 2), ("ccx", 3)][rng.integers(4)]
        getattr(circuit, name)(*rng.choice(8, qubits, replace=False).tolist())
    flat = circuit.decompose("ccx")

    def is_remote(step):
        return len({flat.find_bit(qubit).index // 3 for qubit in step.qubits}) > 1

    tasks = sum(map(is_remote, flat.data))
    assert size(run(circuit, qubits=3)) == (tasks, tasks, flat.depth(is_remote))


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("swap q[0],q[2]; cp(1) q[1],q[3];", (2, 3, 2)),
        ("gate own a,b { cx a,b; } own q[0],q[2];", (1, 2, 2)),
        ("cx q[0],q[2]; barrier q; cx q[1],q[3];", (2, 2, 1)),
        ("cx q[0],q[2]; measure q[0] -> c[0]; if (c==1) x q[1]; cx q[1],q[3];", (2, 2, 2)),
        ("cx q[0],q[2]; measure q[0] -> c[0]; if (c==1) cx q[1],q[3];", (2, 2, 2)),
        ("if (c==1) cx q[0],q[2]; if (c==1) cx q[1],q[3];", (2, 2, 1)),
    ],
)
def test_gates_become_tasks_that_wait_for_their_qubits_and_conditions(written, body, expected):
    assert size(run(written(f"qreg q[4]; creg c[1]; {body}"))) == expected


@pytest.mark.parametrize(("qubits", "tasks", "depth"), [(9, 162, 34), (6, 216, 46)])
def test_a_fourier_transform_of_18_qubits_has_the_known_size(qubits, tasks, depth):
    """As QASMBench writes it, with two CNOTs for each controlled phase."""
    circuit = QuantumCircuit(18)
    for high in range(18):
        for low in np.repeat(range(high), 2).tolist():
            circuit.cx(high, low)
    assert size(run(circuit, qubits=qubits)) == (tasks, tasks, depth)


def test_local_gates_take_their_time_along_each_qubit(written):
    """The slot lasts 800 µs, and a pair comes after 100."""
    body = "qreg q[4]; h q[0]; cx q[0],q[2]; h q[1]; cx q[0],q[1]; h q[1]; cx q[1],q[3]; h q[3];"
    result = run(written(body), gate_us=500)
    assert result.requests["ready_us"].to_list() == [500, 1900]
    assert result.jobs["completion_us"].item() == 2400 + 100 + 500


@pytest.mark.parametrize("seed", range(3))
def test_min_cut_finds_groups_that_were_shuffled(seed):
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(11)
    groups = np.split(rng.permutation(11), [4, 8])
    for group in groups:
        for one, other in 2 * list(combinations(group.tolist(), 2)):
            circuit.cx(one, other)
    circuit.cx(int(groups[0][0]), int(groups[1][0]))
    assert (
        size(run(circuit, qubits=4, partition="min_cut"))[0] == 1 < size(run(circuit, qubits=4))[0]
    )


def test_jobs_draw_the_programs_of_a_pattern_and_as_few_sites_as_hold_them(written):
    written("qreg q[6]; cx q[0],q[2]; cx q[2],q[4];", "three.qasm")
    written("qreg q[2]; cx q[0],q[1];", "one.qasm", encoding="utf-16")
    folder = written("qreg q[4];\r\ncx q[0],q[2];", "two.qasm", encoding="utf-8-sig").parent
    result = run(folder / "*.qasm", at=range(30), sites=[1, 2, 3])
    assert dict(result.jobs.select("program", "tasks").rows()) == {"one": 0, "two": 1, "three": 2}
    assert {*result.requests["source"], *result.requests["destination"]} == {"1", "2", "3"}
    assert result.summary["job_success_ratio"] == 1


def test_an_included_file_is_read_and_is_part_of_the_runs_identity(written):
    file, seen = (
        written('include "lib/own.inc"; // include "no.inc";\nqreg q[4]; own q[0],q[1],q[2];'),
        [],
    )
    for gates in ("cx a,c;", "cx a,c; // Twice.\ncx b,c;"):
        written(f"gate own a,b,c {{\n{gates} }}", "lib/own.inc", header="")
        seen.append(run(file))
    assert [size(result)[0] for result in seen] == [1, 2]
    assert seen[0].settings != seen[1].settings


BOMB = "gate g0 a,b,c { cx a,b; }" + "".join(
    f"gate g{n + 1} a,b,c {{ g{n} a,b,c; g{n} c,b,a; }}" for n in range(60)
)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("qreg q[4];\ncx q[0] q[2];", "line 4: "),
        ("qreg q[4];\nmine q[0];", "line 4: 'mine' is not defined"),
        ("\nqreg q[9];", "line 4: its 9 qubits do not fit 4 processors of 2; .* to 3"),
        ("qreg q[99999999999];", "line 3: has more bits than the limit"),
        ('include "../outside.inc";', "line 3: includes '../outside.inc', which is not in"),
        ('include "link.inc";', "line 3: includes 'link.inc', which is not in"),
        ('include "nested.inc";', "line 3: unable to find .*outside.inc"),
        ('include "missing.inc";', "line 3: includes 'missing.inc', which is not in its folder"),
        ('include "mine.qasm";', "line 3: includes 'mine.qasm' twice"),
        ("qreg q[3]; opaque big a,b,c; big q[0],q[1],q[2];", "'big' cannot be decomposed"),
        (f"qreg q[3]; {BOMB} g60 q[0],q[1],q[2];", "more gates than the limit"),
        ("qreg q[4];" + "cx q[0],q[2];" * 3, "more tasks than the limit"),
    ],
    ids=lambda text: text[:30],
)
def test_a_bad_program_is_refused_with_its_file_and_line(written, monkeypatch, body, message):
    monkeypatch.setattr("qnexp.traffic.qasm.MAX_GATES", 1000)
    monkeypatch.setattr("qnexp.traffic.programs.MAX_TASKS", 2)
    outside, file = written("", "outside.inc", header="//"), written(body, "in/mine.qasm")
    file.with_name("link.inc").symlink_to(outside)
    file.with_name("nested.inc").write_text(f'include "{outside}";')
    with pytest.raises(qnexp.InputError, match=rf"mine\.qasm.*{message}"):
        run(file)


def test_without_qiskit_a_file_says_how_to_install_it_and_examples_run(written, monkeypatch):
    monkeypatch.setitem(sys.modules, "qiskit", None)
    with pytest.raises(qnexp.InputError, match=r"pip install 'qnexp\[programs\]'"):
        run(written("qreg q[4];"))
    assert size(run(examples="ghz_6")) == (2, 2, 2)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "path: a value is required"),
        ({"path": "nowhere/*.qasm"}, "no such file"),
        ({"examples": ["shor_9"]}, "must be a family"),
        ({"examples": ["qft_4"], "rate": 1}, "rate: cannot be combined with at"),
        ({"circuits": [3]}, "must be a Qiskit circuit"),
    ],
)
def test_bad_settings_are_refused(keys, message):
    with pytest.raises(qnexp.InputError, match=message):
        run(**keys)
