"""For docs/results/physics.md: key rate against distance, by swap order and purification."""

from typing import Any

import numpy as np

import qnexp
from benchmarks.studies.repeaters import chain
from benchmarks.studies.replicates import FIGURES
from qnexp.figures.style import figure, look

LINKS, SLOT_S = 8, 1000
DISTANCES_KM = np.arange(40, 721, 40)
HARDWARE: dict[str, Any] = {
    "slot_us": SLOT_S * 1e6,
    "prepare_us": 100,
    "source_fidelity": 0.98,
    "swap_success": 0.5,
    "depolarizing_rate_hz": 0.005,
    "fidelity_threshold": 0,
    "ends": "measure",
}
PANELS: dict[str, dict[str, Any]] = {
    "Without purification": {},
    "With up to 2 rounds, chosen for key": {"purification_rounds": 2, "purify": "for_key"},
}


def repeaterless_bits_per_s(km: float) -> float:
    """-log2(1 - transmission) for each attempt, with attempts as frequent as those of one link."""
    attempts_per_s = 1e9 / qnexp.RepeaterPhysics(**HARDWARE).period_ns(km / LINKS)
    return float(-np.log1p(-(10 ** (-0.02 * km))) / np.log(2) * attempts_per_s)


def main() -> None:
    distances = DISTANCES_KM.tolist()
    bound = np.array(list(map(repeaterless_bits_per_s, distances)))
    with figure(FIGURES / "key_distance.png", size=(8, 3.6)) as drawing:
        panels = drawing.subplots(1, 2, sharey=True)
        for axes, (title, keys) in zip(panels, PANELS.items(), strict=True):
            for number, order in enumerate(("nested", "asap", "sequential")):
                physics = qnexp.RepeaterPhysics(**HARDWARE, **keys, swap_order=order)
                yields = (physics.expected_yield(chain(km, LINKS), 0.025) for km in distances)
                rates = np.array([each.key_bits / SLOT_S or np.nan for each in yields])
                axes.plot(distances, rates, label=order, **look(2 * number, markersize=3))
                print(title, order, "beats the bound at", DISTANCES_KM[rates > bound].tolist())
                print(dict(zip(distances, rates.round(3).tolist(), strict=True)), flush=True)
            axes.plot(distances, bound, color="black", label="bound without repeaters")
            axes.set(title=title, xlabel="Distance (km)", yscale="log", ylim=(1e-3, 1e3))
        panels[0].set(ylabel="Key bits a second")
        panels[0].yaxis.set_major_formatter("{x:g}")
        panels[0].legend()


if __name__ == "__main__":
    main()
