"""The repeater chain and DEJMPS as circuits, in QuTiP and Stim. They read only the settings."""

import math
from collections import defaultdict
from functools import cache
from itertools import product

import numpy as np
import qutip
import stim

GATES = {
    "I": qutip.qeye(2),
    "X": qutip.sigmax(),
    "Y": qutip.sigmay(),
    "Z": qutip.sigmaz(),
    "H": qutip.gates.snot(),
    "CNOT": qutip.gates.cnot(),
    "RX+": qutip.gates.rx(math.pi / 2),
    "RX-": qutip.gates.rx(-math.pi / 2),
    "is 0": qutip.fock_dm(2, 0),
    "is 1": qutip.fock_dm(2, 1),
}


def flight_us(physics, chain):
    return physics.light_us_per_km * sum(chain.length_km)


def attempt_us(physics, chain):
    time_us = flight_us(physics, chain)
    for _ in chain.length_km[1:]:
        time_us += physics.swap_us
    return time_us + (2 * physics.gate_us if len(chain.length_km) > 1 else 0)


def strikes(rate_hz, time_us):
    return 1 - math.exp(-rate_hz * time_us / 1e6)


@cache
def _operator(gate, targets, qubits):
    return qutip.expand_operator(GATES[gate], dims=[2] * qubits, targets=list(targets))


def apply(rho, gate, *targets):
    operator = _operator(gate, targets, len(rho.dims[0]))
    return operator * rho * operator.dag()


def pauli_noise(rho, qubit, **chances):
    noisy = sum(chance * apply(rho, gate, qubit) for gate, chance in chances.items())
    return (1 - sum(chances.values())) * rho + noisy


def depolarize(rho, qubit, chance):
    return pauli_noise(rho, qubit, X=chance / 4, Y=chance / 4, Z=chance / 4)


def fidelity(rho):
    return qutip.expect(rho, qutip.bell_state("00")).real / rho.tr().real


def delivered(physics, chain):
    """The density matrix of the two ends, summed over the outcomes of the Bell measurements."""
    wrong = (1 - physics.source_fidelity) / 3
    pair = apply(apply(qutip.ket2dm(qutip.basis([2, 2], [0, 0])), "H", 0), "CNOT", 0, 1)
    pair = pauli_noise(pair, 1, X=wrong, Y=wrong, Z=wrong)
    by_correction = {(0, 0): pair}
    for _ in chain.length_km[1:]:
        swapped = defaultdict(int)
        for (x, z), rho in by_correction.items():
            rho = qutip.tensor(rho, pair)
            rho = pauli_noise(rho, 1, Z=strikes(physics.dephasing_rate_hz, physics.swap_us))
            rho = apply(apply(rho, "CNOT", 1, 2), "H", 1)
            for phase, parity in product((0, 1), repeat=2):
                branch = apply(apply(rho, f"is {phase}", 1), f"is {parity}", 2)
                swapped[x ^ parity, z ^ phase] += branch.ptrace([0, 3])
        by_correction = swapped
    total = 0
    for (x, z), rho in by_correction.items():
        for gate in ("IX"[x], "IZ"[z]) if len(chain.length_km) > 1 else ():
            rho = apply(rho, gate, 1)
            rho = pauli_noise(rho, 1, Z=strikes(physics.dephasing_rate_hz, physics.gate_us))
        total += rho
    return depolarize(total, 0, strikes(physics.depolarizing_rate_hz, attempt_us(physics, chain)))


def stored(physics, rho, time_us):
    chance = strikes(physics.depolarizing_rate_hz, time_us)
    return depolarize(depolarize(rho, 0, chance), 1, chance)


def dejmps(physics, chain, first, second):
    """The chance that the two ends measure the same, and the kept pair once both know it."""
    rho = qutip.tensor(first, second)
    for qubit, gate in enumerate(["RX+", "RX-", "RX+", "RX-"]):
        rho = apply(rho, gate, qubit)
    rho = apply(apply(rho, "CNOT", 0, 2), "CNOT", 1, 3)
    kept = sum(apply(apply(rho, f"is {bit}", 2), f"is {bit}", 3) for bit in (0, 1)).ptrace([0, 1])
    for end in (0, 1):
        kept = pauli_noise(kept, end, Z=strikes(physics.dephasing_rate_hz, physics.swap_us))
    chance = kept.tr().real
    return chance, stored(physics, kept / chance, physics.swap_us + flight_us(physics, chain))


def sampled_attempts(physics, chain, shots):
    """For each attempt: whether a pair arrived, and whether it is the target Bell state."""
    circuit, links = stim.Circuit(), len(chain.length_km)
    end, spare = 2 * links - 1, 2 * links
    heralds, swaps = [], []

    def measure(*instruction):
        circuit.append(*instruction)
        return circuit.num_measurements - 1

    for link, (km, db_km) in enumerate(zip(*chain[1:3], strict=True)):
        near, far = 2 * link, 2 * link + 1
        circuit.append("H", [near])
        circuit.append("CX", [near, far])
        circuit.append("DEPOLARIZE1", [far], 1 - physics.source_fidelity)
        heralds.append(measure("HERALDED_ERASE", [far], physics.coupling_loss))
        heralds.append(measure("HERALDED_ERASE", [far], 1 - 10 ** (-km * db_km / 10)))
        if link:
            if physics.swaps_can_fail:
                heralds.append(measure("HERALDED_ERASE", [spare], 1 - physics.swap_success))
            circuit.append("Z_ERROR", [near], strikes(physics.dephasing_rate_hz, physics.swap_us))
            circuit.append("CX", [near - 1, near])
            circuit.append("H", [near - 1])
            swaps.append({"CZ": measure("M", [near - 1]), "CX": measure("M", [near])})
    for gate in ("CX", "CZ") if swaps else ():
        for swap in swaps:
            circuit.append(gate, [stim.target_rec(swap[gate] - circuit.num_measurements), end])
        circuit.append("Z_ERROR", [end], strikes(physics.dephasing_rate_hz, physics.gate_us))
    mixed = strikes(physics.depolarizing_rate_hz, attempt_us(physics, chain))
    circuit.append("DEPOLARIZE1", [0], 3 / 4 * mixed)
    checks = [measure("MXX", [0, end]), measure("MZZ", [0, end])]
    bits = circuit.compile_sampler(seed=0).sample(shots)
    return ~np.any(bits[:, heralds], axis=1), ~np.any(bits[:, checks], axis=1)
