"""Quantum circuits as plain lists of gates: from OpenQASM 2 files, or from Qiskit's objects."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from qnexp.errors import InputError
from qnexp.formats.text import decode, read_bytes
from qnexp.messages import file_error, quoted

MAX_BYTES, MAX_BITS, MAX_GATES = 100_000_000, 100_000, 2_000_000

_COMMENT = re.compile(r'("[^"\n]*")|//.*')
_INCLUDE = re.compile(r"""\binclude\s*(["'])(.*?)\1\s*;""")
_REGISTER = re.compile(r"\b([qc])reg\s+\w+\s*\[\s*(\d{1,99})\s*\]")
_QISKITS_ERROR = re.compile(r"<input>:(\d+),\d+: (.*)", re.DOTALL)


class Gate(NamedTuple):
    """An operation on one or two qubits."""

    qubits: tuple[int, ...]
    pairs: int = 1
    """The pairs that it takes if its qubits are on two processors."""
    reads: tuple[int, ...] = ()
    """The classical bits of its conditions."""
    writes: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Program:
    name: str
    qubits: int
    gates: Sequence[Gate] = field(repr=False)
    place: str
    """What a message about its size names: a file and a line, or else a key."""


def source_of(file: Path) -> tuple[str, list[Path]]:
    """The file's text without comments and with its includes filled in, and the included files.

    An include stays on its own line, so that an error's line is that of the file. Qiskit is given
    no folder to search, so it refuses an include within an included file.
    """
    included: list[Path] = []

    def filled(include: re.Match[str]) -> str:
        if (name := include[2]) == "qelib1.inc":
            return include[0]
        line, other = _line_of(include), file.parent / name
        if not (other.resolve().is_relative_to(file.parent.resolve()) and other.is_file()):
            raise file_error(file, line, f"includes {quoted(name)}, which is not in its folder")
        if other.resolve() in map(Path.resolve, [file, *included]):
            raise file_error(file, line, f"includes {quoted(name)} twice")
        included.append(other)
        return _text_of(other).replace("\n", " ") + "\n" * include[0].count("\n")

    return _INCLUDE.sub(filled, _text_of(file)), included


def _text_of(file: Path) -> str:
    return _COMMENT.sub(r"\1", decode(file, read_bytes(file, MAX_BYTES)))


def read_program(file: Path) -> Program:
    return _parsed(file, source_of(file)[0])


@lru_cache(256)
def _parsed(file: Path, text: str) -> Program:
    try:
        from qiskit import qasm2
    except ImportError:
        raise InputError(
            "arrivals.path: Qiskit reads programs, and it is not installed; run "
            "pip install 'qnexp[programs]'"
        ) from None
    place, bits = str(file), 0
    for register in _REGISTER.finditer(text):  # Before Qiskit makes an object for each bit.
        if (bits := bits + int(register[2])) > MAX_BITS:
            raise file_error(
                file, _line_of(register), f"has more bits than the limit of {MAX_BITS:,}"
            )
        if register[1] == "q":
            place = f"{file}, line {_line_of(register)}"
    try:
        # The legacy gates are those that Qiskit's own files use without defining them.
        known = qasm2.LEGACY_CUSTOM_INSTRUCTIONS
        circuit = qasm2.loads(text, include_path=(), custom_instructions=known)
    except (qasm2.QASM2Error, RecursionError) as error:
        cause = getattr(error, "message", "is nested too deeply")
        if found := _QISKITS_ERROR.fullmatch(cause):
            raise file_error(file, int(found[1]), found[2]) from None
        raise file_error(file, None, cause) from None
    return program_of(circuit, file.stem, place, names_are_unique=True)


def program_of(circuit: Any, name: str, place: str, *, names_are_unique: bool = False) -> Program:
    """A Qiskit circuit, with its gates on three or more qubits decomposed."""
    from qiskit.circuit import ControlledGate

    decomposed: dict[str, list[Gate]] = {}

    def inner_gates(operation: Any) -> list[Gate]:
        if operation.name == "if_else":
            return [gate for block in operation.blocks for gate in gates_of(block)]
        if not (names_are_unique and operation.name in decomposed):
            if getattr(operation, "definition", None) is None:
                raise InputError(
                    f"{place}: {quoted(operation.name)} cannot be decomposed into gates on one or "
                    "two qubits"
                )
            decomposed[operation.name] = gates_of(operation.definition)
        return decomposed[operation.name]

    def gates_of(block: Any) -> list[Gate]:
        number = {bit: at for bits in (block.qubits, block.clbits) for at, bit in enumerate(bits)}
        gates: list[Gate] = []
        for step in block.data:
            qubits, bits = (
                tuple(map(number.__getitem__, each)) for each in (step.qubits, step.clbits)
            )
            if step.is_directive() or not qubits:  # Such as a barrier.
                continue
            if len(qubits) == 1 and not step.is_control_flow():
                gates.append(Gate(qubits, writes=bits))
            elif len(qubits) == 2 and not bits and not step.is_control_flow():
                gates.append(Gate(qubits, 1 if isinstance(step.operation, ControlledGate) else 2))
            else:
                inner, reads = inner_gates(step.operation), bits * step.is_control_flow()
                if len(gates) + len(inner) > MAX_GATES:
                    raise InputError(f"{place}: has more gates than the limit of {MAX_GATES:,}")
                gates += (_placed(gate, qubits, bits, reads) for gate in inner)
        return gates

    try:
        return Program(name, circuit.num_qubits, gates_of(circuit), place)
    except RecursionError:
        raise InputError(f"{place}: its gates are nested too deeply") from None


def _placed(gate: Gate, qubits: Sequence[int], bits: Sequence[int], reads: tuple[int, ...]) -> Gate:
    """A gate of a definition or a branch, on the qubits and bits that these are applied to."""
    return Gate(
        tuple(map(qubits.__getitem__, gate.qubits)),
        gate.pairs,
        (*reads, *map(bits.__getitem__, gate.reads)),
        tuple(map(bits.__getitem__, gate.writes)),
    )


def _line_of(found: re.Match[str]) -> int:
    return found.string.count("\n", 0, found.start()) + 1
