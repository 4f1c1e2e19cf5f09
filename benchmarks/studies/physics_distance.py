"""Draws success and fidelity against distance, for docs/physics.md."""

import math
from pathlib import Path

import numpy as np
import yaml

from qnexp import Chain, EnsemblePhysics, PaperPhysics, Physics
from qnexp.figures.style import figure
from qnexp.physics.memoryless import delivered_state
from qnexp.physics.states import fidelity_of

ROOT = Path(__file__).parents[2]
LONGEST_LINK_KM = 10
MOST_HOPS = 6
ATTENUATION_DB_KM = 0.2
STRICT_THRESHOLD = 0.94


def modes() -> dict[str, tuple[Physics, str, str]]:
    """Each curve's physics, colour and line style, by label."""
    preset = yaml.safe_load((ROOT / "conf/physics/better_hardware.yaml").read_bytes())
    del preset["defaults"]
    strict = EnsemblePhysics(**preset, fidelity_threshold=STRICT_THRESHOLD, purification_rounds=2)
    return {
        "paper": (PaperPhysics(), "#0072b2", "-"),
        "ensemble": (EnsemblePhysics(), "#d55e00", "--"),
        "better_hardware": (EnsemblePhysics(**preset), "#009e73", "-"),
        f"better_hardware, threshold {STRICT_THRESHOLD}, up to 2 rounds": (strict, "#222222", ":"),
    }


def point(physics: Physics, distance_km: float, hops: int) -> tuple[float, float]:
    """The chance of success, and the fidelity of the pairs that pass, or else of raw ones."""
    nodes = [str(node) for node in range(hops + 1)]
    chain = Chain(nodes, [distance_km / hops] * hops, [ATTENUATION_DB_KM] * hops)
    law = physics.law(chain)
    if not law.success_probability:
        return 0, fidelity_of(delivered_state(physics, chain))
    return law.success_probability, law.mean(law.fidelities)


def main() -> None:
    file = ROOT / "docs/figures/physics_distance.png"
    with figure(file, size=(8, 3.4)) as drawing:
        success, fidelity = drawing.subplots(1, 2, sharex=True)
        for label, (physics, colour, style) in modes().items():
            points = []
            for hops in range(1, MOST_HOPS + 1):
                distances_km = LONGEST_LINK_KM * np.linspace(hops - 1, hops, 200)
                points += [(km, *point(physics, km, hops)) for km in distances_km.tolist()]
                points.append((math.nan,) * 3)  # Breaks the line where a repeater is added.
            distance_km, chance, mean_fidelity = np.array(points).T
            success.plot(distance_km, chance, style, color=colour, label=label)
            fidelity.plot(distance_km, mean_fidelity, style, color=colour)
        thresholds = (PaperPhysics().fidelity_threshold, STRICT_THRESHOLD)
        for threshold in thresholds:
            fidelity.axhline(threshold, color="#999999", linewidth=0.7, zorder=1)
        fidelity.secondary_yaxis("right").set_ticks(thresholds)
        along = f"Distance (km), in equal links of up to {LONGEST_LINK_KM} km"
        success.set(xlabel=along, ylabel="Chance of success in one slot")
        fidelity.set(xlabel=along, ylabel="Fidelity of the mean state")
        drawing.legend(loc="outside upper center", ncols=4)
    print(file)


if __name__ == "__main__":
    main()
