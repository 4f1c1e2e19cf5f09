"""Our side of the tables in docs/checked.md, from a million pairs or more for each row."""

import math

import qnexp
from benchmarks.studies.repeaters import chain

HALF = {"swap_success": 0.5}
CHAINS = {
    "25": (chain(25, 1), {}),
    "2 × 25": (chain(50, 2), {}),
    "2 × 25, half": (chain(50, 2), HALF),
    "40, 55, 20": (qnexp.Chain("ABCD", [40, 55, 20], [0.2] * 3), {}),
    "4 × 25": (chain(100, 4), {}),
    "4 × 25, nested": (chain(100, 4), {"swap_order": "nested"}),
    "4 × 25, nested, half": (chain(100, 4), HALF | {"swap_order": "nested"}),
    "4 × 25, half": (chain(100, 4), HALF),
}


def main() -> None:
    for name, (path, keys) in CHAINS.items():
        physics = qnexp.RepeaterPhysics(**keys, slot_us=1e6, fidelity_threshold=0)
        print(f"{name}: {physics.expected_yield(path, 0.002).pairs:.1f} pairs a second")
    for efficiency, t2_ms, cutoff_us in (
        (0.05, 10, 12_500),
        (0.25, 20, 10_000),
        (0.5, 100, 50_000),
    ):
        stated = {"success_probability": [efficiency * math.exp(-100 / 44)] * 2}
        physics = qnexp.RepeaterPhysics(
            **{"slot_us": 500, "prepare_us": 250, "source_fidelity": 1, "error_correction": 1},
            **{"ends": "measure", "fidelity_threshold": 0, "t2_ms": t2_ms, "cutoff_us": cutoff_us},
        )
        path = qnexp.Chain("ABC", [50, 50], [0.2, 0.2], link_attributes=stated)
        bits = physics.expected_yield(path, 0.002).key_bits
        print(f"van Loock, efficiency {efficiency}: {bits:.3e} key bits for each attempt")


if __name__ == "__main__":
    main()
