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

    It resets NetSquid's global formalism and random state. It also takes the arguments of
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
        km, db_km = tuple(map(float, chain.length_km)), tuple(map(float, chain.attenuation_db_km))
        return _sampled_law(self, Chain(tuple(chain.nodes), km, db_km))


def _import_netsquid() -> Any:
    try:
        return importlib.import_module("netsquid")
    except Exception as error:  # Under a NumPy that it does not know, it raises TypeError.
        raise InputError(
            f"physics=netsquid needs NetSquid, which fails to import ({error!r}). Register at "
            "https://netsquid.org, and see the manual's page on installing, since it is reported "
            "to need NumPy 1. physics=paper computes the same model without it"
        ) from None


@lru_cache(2**16)  # Outlives the router's caches, which every outage empties.
def _sampled_law(physics: NetSquidPhysics, chain: Chain) -> PathLaw:
    ns, times_us = _import_netsquid(), tuple(physics.confirmation_times_us(chain))
    ns.set_qstate_formalism(ns.QFormalism.KET)
    ns.set_random_state(seed=zlib.crc32(json.dumps([physics.seed, chain[:3]]).encode()))
    successes, delivered = np.zeros(len(times_us)), []
    for _ in range(physics.samples):
        for batch in range(len(times_us)):
            attempts = (_attempt(ns, physics, chain) for _ in range(physics.attempts_at_once))
            fidelities = [fidelity for fidelity in attempts if fidelity is not None]
            delivered += fidelities
            if max(fidelities, default=0) > 0.5:  # Each is 1 or 0, up to rounding.
                successes[batch] += 1
                break
    cumulative = tuple((successes.cumsum() / physics.samples).tolist())
    means = (fmean(delivered or [0]),) * len(times_us)
    return PathLaw(times_us, cumulative, means, physics.attempts_at_once)


def _attempt(ns: Any, physics: NetSquidPhysics, chain: Chain) -> float | None:
    """Relay one pair hop by hop, under NetSquid's error models. Returns its fidelity, if any."""
    from netsquid.components.models import qerrormodels as models
    from netsquid.util.simtools import get_random_state

    api, random, wrong = ns.qubits, get_random_state(), (1 - physics.source_fidelity) / 3
    dephase = models.DephaseNoiseModel(physics.dephasing_rate_hz).error_operation
    pair: list[Any] = []
    flips_x = flips_z = 0
    for km, db_km in zip(chain.length_km, chain.attenuation_db_km, strict=True):
        near, far = api.create_qubits(2, no_state=True)
        api.assign_qstate([near, far], ns.b00)
        api.apply_pauli_noise(far, (physics.source_fidelity, wrong, wrong, wrong))
        loss = models.FibreLossModel(physics.coupling_loss, db_km)
        loss.error_operation(photons := [far], length=km)
        if photons[0] is None:
            return None
        if pair:
            if physics.swaps_can_fail and random.random_sample() >= physics.swap_success:
                return None
            dephase([pair[1]], delta_time=physics.swap_us * _NS_PER_US)
            api.operate([pair[1], near], ns.CNOT)
            flips_z ^= api.measure(pair[1], observable=ns.X)[0]
            flips_x ^= api.measure(near, observable=ns.Z)[0]
        pair = [pair[0] if pair else near, far]
    if len(chain.length_km) > 1:  # Both gates add their noise, even when they are the identity.
        for gate, is_needed in ((ns.X, flips_x), (ns.Z, flips_z)):
            api.operate(far, gate if is_needed else ns.I)
            dephase([far], delta_time=physics.gate_us * _NS_PER_US)
    memory = models.DepolarNoiseModel(physics.depolarizing_rate_hz)
    memory.error_operation([pair[0]], delta_time=physics.attempt_us(chain) * _NS_PER_US)
    return float(api.fidelity(pair, ns.b00, squared=True))
