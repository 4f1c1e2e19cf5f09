"""Jobs that each run a quantum circuit on several processors."""

import glob
import hashlib
import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, InstanceOf, model_validator

from qnexp.errors import InputError
from qnexp.identity.files import FileSet
from qnexp.messages import quoted, some
from qnexp.network.network import Network
from qnexp.settings import NonNegative, PositiveCount
from qnexp.traffic.arrivals import as_list
from qnexp.traffic.jobs import MAX_TASKS, START, NewJob, Task, TaskGraph, Wait
from qnexp.traffic.needs import Deadline, Stated
from qnexp.traffic.periodic import JobArrivals
from qnexp.traffic.qasm import Gate, Program, program_of, read_program, source_of

_EXAMPLES: dict[str, Callable[[int], Sequence[tuple[int, int]]]] = {
    "ghz": lambda size: list(pairwise(range(size))),
    "qft": lambda size: [(high, low) for high in range(size) for low in range(high)],
    # Two rounds on a ring with its diameters. Each ZZ rotation is two CNOTs.
    "qaoa": lambda size: 2 * [
        (qubit, (qubit + step) % size)
        for step, count in ((1, size), (size // 2, size // 2))
        for qubit in range(count)
        for _ in range(2)
    ],
    "ansatz": lambda size: size * list(pairwise(range(size))),
}  # fmt: skip
"""The controlled gates of each family of programs. Gates on one qubit take no pair."""


def _checked_example(name: str) -> str:
    if not re.fullmatch(rf"({'|'.join(_EXAMPLES)})_([2-9]|[1-9]\d\d?)", str(name)):
        families = ", ".join(_EXAMPLES)
        raise ValueError(f"must be a family ({families}) and 2 to 999 qubits, such as qft_12")
    return name


def _as_program(circuit: Any) -> Program:
    if isinstance(circuit, Program):
        return circuit
    if not hasattr(circuit, "qregs"):
        raise ValueError("must be a Qiskit circuit, or a list of them")
    # Qiskit numbers unnamed circuits by how many were made before, which is no part of a result.
    name = re.sub(r"^circuit-\d+.*", "circuit", circuit.name)
    return program_of(circuit, name, f"circuit {quoted(name)}")


_Circuit = Annotated[InstanceOf[Program], BeforeValidator(_as_program)]
_Example = Annotated[str, BeforeValidator(_checked_example)]


class Programs(JobArrivals):
    """Jobs that each run one of some quantum programs, on as few processors as hold its qubits.

    A gate across two processors is a task: for one pair if it is a controlled gate, and else for
    two. Give the programs in one of three ways.

    Args:
        path: An OpenQASM 2 file, a pattern of them such as `programs/*.qasm`, or their folder.
        circuits: A Qiskit circuit, or a list of them. It or `path` may go without its name.
        examples: Generated programs, each as a family and its qubits, such as `qft_12`. The
            families are `ghz`, `qft`, `qaoa` and `ansatz`.
        qubits: The qubits that a job may use on each processor.
        sites: The names of the nodes that are processors. By default, all.
        partition: How qubits are split among processors. `blocks` goes by their order, and
            `min_cut` looks for a split with few gates across it.
        gate_us: The time of a local gate or a measurement, in µs.
        rate: The mean number of new jobs in a slot. While it is unset, it is the rate at which
            an idle network would be busy about half the time.
        at: The slots in which jobs arrive, in place of a rate.
        min_fidelity: The least fidelity of a pair that counts.
        deadline_slots: A job fails unless it is done this many slots after its arrival slot.

    >>> import qnexp
    >>> arrivals = Programs(examples=["qft_4"], qubits=2, at=[0])
    >>> qnexp.simulate(qnexp.Line(), qnexp.CriticalPath(), arrivals=arrivals).jobs["tasks"].item()
    4
    """

    path: Path | None = None
    circuits: Annotated[tuple[_Circuit, ...], BeforeValidator(as_list)] | None = None
    examples: Annotated[tuple[_Example, ...], BeforeValidator(as_list)] | None = None
    qubits: PositiveCount
    partition: Literal["min_cut", "blocks"] = "min_cut"
    gate_us: NonNegative = 0.0
    deadline_slots: Deadline | None = None

    same_quantity = (*JobArrivals.same_quantity, ("path", "circuits", "examples"))

    def __init__(self, programs: Any = None, /, **values: Any) -> None:
        for given in (programs, values.pop("path", None)):
            if given is not None:
                values["path" if isinstance(given, str | PathLike) else "circuits"] = given
        super().__init__(**values)

    @model_validator(mode="after")
    def _check_programs(self) -> Self:
        if not (self.path or self.circuits or self.examples):
            raise ValueError("path: a value is required, or else examples such as [qft_12]")
        if self.path and not self._files():
            raise ValueError(f"path={self.path}: no such file")
        return self

    def describe(self) -> dict[str, Any]:
        values = {key: each for key, each in super().describe().items() if each is not None}
        if self.circuits:
            values["circuits"] = [_mark(each) for each in self.circuits]
        if self.path:
            files = [each for file in self._files() for each in (file, *source_of(file)[1])]
            path = self.path.expanduser().absolute()
            values["path"] = FileSet(path, [file.absolute() for file in files])
        return values

    def job_sampler(self, network: Network, rng: np.random.Generator) -> Callable[[], NewJob]:
        sites, choices = self.site_numbers(network), []
        for program in self._programs():
            if (processors := math.ceil(program.qubits / self.qubits)) > len(sites):
                raise InputError(
                    f"{program.place}: its {program.qubits:,} qubits do not fit "
                    f"{some(len(sites), 'processor')} of {self.qubits:,}; raise arrivals.qubits "
                    f"to {math.ceil(program.qubits / len(sites)):,}, or name more arrivals.sites"
                )
            options = self.qubits, self.partition, self.gate_us, self.min_fidelity
            choices.append((_graph_of(program, *options), processors))

        def draw() -> NewJob:
            graph, processors = choices[rng.integers(len(choices))]
            nodes = rng.choice(sites, processors, replace=False).tolist()
            return NewJob(graph, nodes, self.deadline_slots)

        return draw

    def _files(self) -> list[Path]:
        if self.path is None or (path := self.path.expanduser()).is_file():
            return [path] if self.path else []
        pattern = f"{glob.escape(str(path))}/*.qasm" if path.is_dir() else str(path)
        found = map(Path, glob.glob(pattern, recursive=True))  # noqa: PTH207 - it may be absolute
        return sorted(file for file in found if file.is_file())

    def _programs(self) -> Sequence[Program]:
        files, examples = map(read_program, self._files()), map(_example, self.examples or ())
        return self.circuits or [*files, *examples]


@cache
def _example(name: str) -> Program:
    family, size = name.split("_")
    gates = [Gate(qubits) for qubits in _EXAMPLES[family](int(size))]
    return Program(name, int(size), gates, f"arrivals.examples, {name}")


def _mark(program: Program) -> str:
    content = repr((program.qubits, program.gates)).encode()
    return f"{program.name}#{hashlib.sha256(content).hexdigest()[:12]}"


@lru_cache(256)
def _graph_of(
    program: Program, capacity: int, partition: str, gate_us: float, min_fidelity: float | None
) -> TaskGraph:
    """Its tasks' ends are the numbers of processors."""
    order = range(program.qubits) if partition == "blocks" else _min_cut_order(program, capacity)
    home = {qubit: place // capacity for place, qubit in enumerate(order)}
    stated = {1: Stated(min_fidelity=min_fidelity), 2: Stated(min_fidelity=min_fidelity, pairs=2)}
    steps: list[Task | None] = []
    waits: list[Wait] = []

    def add(step: Task | None, earlier: dict[int, float]) -> int:
        waits.extend((each, len(steps), delay_us) for each, delay_us in earlier.items())
        steps.append(step)
        return len(steps) - 1

    # For each qubit and bit: the last step that it has waited for, and the local work since then.
    last_of_qubit, last_of_bit, tasks = [(START, 0.0)] * program.qubits, dict[int, Any](), 0
    for qubits, pairs, reads, writes in program.gates:
        lasts = [last_of_qubit[qubit] for qubit in qubits]
        lasts += (last_of_bit[bit] for bit in reads if bit in last_of_bit)
        earlier = dict(sorted(lasts))  # Of each step, the longest work after it.
        if (source := home[qubits[0]]) != (destination := home[qubits[-1]]):
            last = add(Task(str(tasks), source, destination, stated[pairs]), earlier), 0.0
            if (tasks := tasks + 1) > MAX_TASKS:
                raise InputError(f"{program.place}: has more tasks than the limit of {MAX_TASKS:,}")
        elif len(earlier) > 1:
            last = add(None, earlier), gate_us
        else:
            last = max(lasts)[0], max(lasts)[1] + gate_us
        for qubit in qubits:
            last_of_qubit[qubit] = last
        for bit in writes:
            last_of_bit[bit] = last
    add(None, dict(sorted([(START, 0.0), *last_of_qubit])))
    return TaskGraph(program.name, steps, waits)


def _min_cut_order(program: Program, capacity: int) -> list[int]:
    """The qubits, processor after processor. Numbers from `program.qubits` on are free places.

    Kernighan and Lin's method improves each two processors' split in turn, from two starts.
    """
    import networkx as nx

    if program.qubits <= capacity:
        return list(range(program.qubits))
    crossing = (gate for gate in program.gates if len(gate.qubits) == 2)
    weights = Counter(tuple(sorted(g.qubits)) for g in crossing for _ in range(g.pairs))
    graph = nx.empty_graph(program.qubits)
    graph.add_weighted_edges_from((*ends, weight) for ends, weight in weights.items())
    starts = list(graph), list(nx.utils.cuthill_mckee_ordering(graph))
    free = range(program.qubits, capacity * math.ceil(program.qubits / capacity))
    graph.add_nodes_from(free)

    def across(order: list[int]) -> Counter[tuple[int, ...]]:
        home, cut = {qubit: place // capacity for place, qubit in enumerate(order)}, Counter[Any]()
        for (one, other), weight in weights.items():
            if home[one] != home[other]:
                cut[tuple(sorted((home[one], home[other])))] += weight
        return cut

    def improved(order: list[int]) -> list[int]:
        parts = [order[first : first + capacity] for first in range(0, len(order), capacity)]
        for one, other in sorted(across(order)):
            both = nx.Graph(graph.subgraph(parts[one] + parts[other]))
            split = nx.community.kernighan_lin_bisection(both, (parts[one], parts[other]), seed=0)
            parts[one], parts[other] = map(sorted, split)
        better = [qubit for part in parts for qubit in part]
        return improved(better) if across(better).total() < across(order).total() else order

    found = (improved([*start, *free]) for start in starts)
    return min(found, key=lambda order: across(order).total())
