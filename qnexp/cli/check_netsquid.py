"""`qnexp check-netsquid`: compare physics=netsquid with the closed form of the same model."""

import argparse
import math
from functools import partial
from itertools import product
from typing import Any

import qnexp
from qnexp.errors import InputError

_LOSSES = {"coupling_loss": 0.1, "swaps_can_fail": True}
_CASES: dict[str, dict[str, Any]] = {
    "the paper's hardware": {},
    "parallel attempts, losses": {"attempt_mode": "parallel", "attempts": 2, **_LOSSES},
    # Each kind of noise alone, and strong enough to show.
    "memory noise": {"source_fidelity": 1, "dephasing_rate_hz": 0, "depolarizing_rate_hz": 1e4},
    "swap noise": {"source_fidelity": 1, "depolarizing_rate_hz": 0, "swap_us": 3},
    "gate noise": {"source_fidelity": 1, "depolarizing_rate_hz": 0, "swap_us": 0.01, "gate_us": 2},
}


def main() -> None:
    parser = argparse.ArgumentParser(
        "qnexp check-netsquid",
        description="Compare physics=netsquid with physics=paper, the closed form of the same "
        "model, on 15 chains. Exits with 1 if any differs by more than five standard errors. "
        "qnexp's authors have not run this back end, since NetSquid needs a registration.",
    )
    explanation = "slots for each chain (default 2000)"
    parser.add_argument("--samples", type=int, default=2000, metavar="N", help=explanation)
    samples = parser.parse_args().samples
    if not 100 <= samples <= 10_000_000:
        parser.error(f"--samples {samples}: must be from 100 to 10,000,000")
    verdicts: list[bool] = []
    for (case, keys), links in product(_CASES.items(), (1, 2, 3)):
        chain = qnexp.Chain("ABCD"[: links + 1], (8.0, 6.0, 5.0)[:links], (0.2, 0.25, 0.15)[:links])
        sampled = qnexp.NetSquidPhysics(**keys, samples=samples).law(chain)
        exact = qnexp.PaperPhysics(**keys).law(chain)
        if not verdicts:
            print(f"{'Case':<26}Links  Success  Expected  Fidelity  Expected")
        verdicts.append(_agree(sampled, exact, samples))
        print(
            f"{case:<26}{links:>5}{sampled.success_probability:>9.3f}"
            f"{exact.success_probability:>10.3f}{sampled.fidelities[0]:>10.3f}"
            f"{exact.fidelities[0]:>10.3f}  {'agrees' if verdicts[-1] else 'DIFFERS'}",
            flush=True,
        )
    if not all(verdicts):
        raise InputError(
            f"{verdicts.count(False)} of {len(verdicts)} chains differ from the closed form, so do "
            "not rely on physics=netsquid here. qnexp's authors have not been able to run it"
        )
    print(f"All {len(verdicts)} chains agree with the closed form, within sampling error")


def _agree(sampled: "qnexp.PathLaw", exact: "qnexp.PathLaw", samples: int) -> bool:
    def is_close(observed: float, chance: float, draws: float) -> bool:
        """Five standard errors, and one count for rare events."""
        error = math.sqrt(max(chance * (1 - chance), 0) / draws)
        return abs(observed - chance) <= 5 * error + 1 / draws

    delivered_at_least = max(samples * sampled.success_probability, 1)
    return (
        (sampled.times_us, sampled.pairs_held) == (exact.times_us, exact.pairs_held)
        and all(map(partial(is_close, draws=samples), sampled.cumulative, exact.cumulative))
        and is_close(sampled.fidelities[0], exact.fidelities[0], delivered_at_least)
    )
