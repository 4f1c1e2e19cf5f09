"""The paper's simulator as a back end. It has not been run: NetSquid needs a registration."""

import importlib
import json
import zlib
from functools import lru_cache
from statistics import fmean
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from qnexp.errors import InputError
from qnexp.physics.chain import Chain, PathLaw
from qnexp.physics.memoryless import PaperPhysics
from qnexp.settings import PositiveCount, Seed

_NS_PER_US = 1000


class NetSquidPhysics(PaperPhysics):
    """The empirical law of the paper's chain, simulated in NetSquid with state vectors.

    It resets NetSquid's global clock, formalism and random state. It also takes the arguments of
    `PaperPhysics`. `qnexp check-netsquid` compares it with that closed form.

    Args:
        samples: The number of slots that are simulated for each path.
        seed: The seed of NetSquid's draws. The run's own seed does not change them.

    >>> physics = NetSquidPhysics(samples=500)  # doctest: +SKIP
    """

    samples: Annotated[PositiveCount, Field(le=10_000_000)] = 1000
    seed: Seed = 0

    def __init__(self, **values: Any) -> None:
        super().__init__(**values)
        _import_netsquid()

    # It simulates the model of `PaperPhysics`, so these hold although `law` is its own.
    idle_keys, failure_causes = PaperPhysics.idle_keys, PaperPhysics.failure_causes
    fixed_pairs_held: ClassVar[Any] = PaperPhysics.fixed_pairs_held
    follows_costs, is_symmetric = PaperPhysics.follows_costs, PaperPhysics.is_symmetric

    def law(self, chain: Chain) -> PathLaw:
        nodes, length_km, attenuation_db_km = chain
        floats = (tuple(map(float, values)) for values in (length_km, attenuation_db_km))
        return _sampled_law(self, Chain(tuple(nodes), *floats))


def _import_netsquid() -> None:
    try:
        importlib.import_module("netsquid")
    except Exception as error:  # Under a NumPy that it does not know, it raises TypeError.
        if isinstance(error, ModuleNotFoundError) and error.name == "netsquid":
            raise InputError(
                "physics=netsquid needs NetSquid, which is not installed. Register at "
                "https://netsquid.org and follow its installation guide. physics=paper computes "
                "the same model without it"
            ) from None
        advice = ""
        if not np.__version__.startswith("1."):
            advice = f"NetSquid is reported to need NumPy 1, and this is NumPy {np.__version__}. "
        raise InputError(
            f"NetSquid is installed, but fails to import ({type(error).__name__}: {error}). "
            f"{advice}The manual's page on installing gives the recipe for its environment"
        ) from None


@lru_cache(2**16)  # Outlives the router's caches, which every outage empties.
def _sampled_law(physics: NetSquidPhysics, chain: Chain) -> PathLaw:
    times_us = physics.confirmation_times_us(chain)
    seed = zlib.crc32(json.dumps([physics.seed, chain]).encode())
    hardware = _RepeaterChain(physics, chain, seed)
    successes, delivered = np.zeros(len(times_us)), []
    for _ in range(physics.samples):
        for batch in range(len(times_us)):
            attempts = (hardware.attempt() for _ in range(physics.attempts_at_once))
            fidelities = [fidelity for fidelity in attempts if fidelity is not None]
            delivered += fidelities
            if max(fidelities, default=0) > 0.5:  # Each is 1 or 0, up to rounding.
                successes[batch] += 1
                break
    cumulative = tuple((successes.cumsum() / physics.samples).tolist())
    means = (fmean(delivered or [0]),) * len(times_us)
    return PathLaw(tuple(times_us), cumulative, means, physics.attempts_at_once)


class _RepeaterChain:
    """NetSquid's components, stepped by hand: each step runs the clock until it is done."""

    def __init__(self, physics: NetSquidPhysics, chain: Chain, seed: int) -> None:
        import netsquid as ns
        from netsquid.components import QuantumChannel, QuantumMemory, instructions
        from netsquid.components.models import qerrormodels as models
        from netsquid.components.qprocessor import PhysicalInstruction, QuantumProcessor
        from netsquid.components.qsource import QSource, SourceStatus
        from netsquid.qubits import ketstates as ks
        from netsquid.qubits.state_sampler import StateSampler

        ns.sim_reset()
        ns.set_qstate_formalism(ns.QFormalism.KET)
        ns.set_random_state(seed=seed)  # First, because a loss model keeps the state it finds.
        self._physics, self._ns, self._kets, self._gates = physics, ns, ks, instructions
        weights = [physics.source_fidelity, *[(1 - physics.source_fidelity) / 3] * 3]
        sampler = StateSampler([ks.b00, ks.b01, ks.b10, ks.b11], weights)
        self._source = QSource("source", sampler, num_ports=2, status=SourceStatus.EXTERNAL)
        self._fibres = []
        for link, (km, db_km) in enumerate(zip(*chain[1:], strict=True)):
            loss = {"quantum_loss_model": models.FibreLossModel(physics.coupling_loss, db_km)}
            delay = km * physics.light_us_per_km * _NS_PER_US
            self._fibres.append(QuantumChannel(f"fibre{link}", length=km, delay=delay, models=loss))
        self._output: list[Any] = []
        ports = [self._source.ports["qout0"], self._source.ports["qout1"]]
        for port in ports + [fibre.ports["recv"] for fibre in self._fibres]:
            port.bind_output_handler(lambda message: self._output.extend(message.items))
        storage = models.DepolarNoiseModel(physics.depolarizing_rate_hz)
        self._memory = QuantumMemory("memory", num_positions=1, memory_noise_models=[storage])
        self._dephasing = models.DephaseNoiseModel(physics.dephasing_rate_hz)
        gate_ns, swap_ns = physics.gate_us * _NS_PER_US, physics.swap_us * _NS_PER_US
        gates = [
            PhysicalInstruction(gate, duration=gate_ns, quantum_noise_model=self._dephasing)
            for gate in (instructions.INSTR_I, instructions.INSTR_X, instructions.INSTR_Z)
        ]
        swap = PhysicalInstruction(instructions.INSTR_MEASURE_BELL, duration=swap_ns)
        self._repeater = QuantumProcessor("repeater", num_positions=2, phys_instructions=[swap])
        self._destination = QuantumProcessor("end", num_positions=1, phys_instructions=gates)

    def attempt(self) -> float | None:
        """Relay one pair hop by hop. Returns its fidelity, or None if it is lost."""
        self._source.trigger()
        kept, photon = self._run()
        self._memory.put([kept], positions=[0], replace=True)
        outcomes = []
        for link, fibre in enumerate(self._fibres):
            if link:
                self._source.trigger()
                near, far = self._run()
                if (outcome := self._swap(photon, near)) is None:
                    return None
                outcomes.append(outcome)
                photon = far
            fibre.send(photon)
            if not self._run():
                return None
        if outcomes:
            self._correct(photon, outcomes)
        (kept,) = self._memory.pop([0])
        return float(self._ns.qubits.fidelity([kept, photon], self._kets.b00, squared=True))

    def _swap(self, left: Any, right: Any) -> Any:
        """The outcome of the Bell measurement, or None if it fails."""
        from netsquid.components.qprogram import QuantumProgram
        from netsquid.util.simtools import get_random_state

        physics = self._physics
        if physics.swaps_can_fail and get_random_state().random_sample() >= physics.swap_success:
            return None
        # As the instruction's own noise model it would strike both qubits, and so twice.
        self._dephasing.error_operation([left], delta_time=physics.swap_us * _NS_PER_US)
        self._repeater.put([left, right], positions=[0, 1], replace=True)
        program = QuantumProgram(num_qubits=2)
        qubits = program.get_qubit_indices(2)
        program.apply(self._gates.INSTR_MEASURE_BELL, qubits, output_key="bell", inplace=False)
        self._repeater.execute_program(program, qubit_mapping=[0, 1])
        self._run()
        return program.output["bell"][0]

    def _correct(self, qubit: Any, outcomes: list[Any]) -> None:
        """Both gates take their time and add their noise, even when they are the identity."""
        gates, bell = self._gates, self._kets.BellIndex
        self._destination.put([qubit], positions=[0], replace=True)
        for gate, error in ((gates.INSTR_X, bell.B01), (gates.INSTR_Z, bell.B10)):
            needed = sum(outcome in (error, bell.B11) for outcome in outcomes) % 2
            self._destination.execute_instruction(gate if needed else gates.INSTR_I, [0])
            self._run()
        self._destination.pop([0])

    def _run(self) -> list[Any]:
        """Finish the step under way, and return the qubits that came out of it."""
        self._ns.sim_run()
        qubits, self._output = self._output, []
        return [qubit for qubit in qubits if qubit is not None]
