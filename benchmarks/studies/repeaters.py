"""For docs/results/physics.md: a chain's key rate against its distance and against the cutoff."""

import numpy as np

import qnexp
from benchmarks.studies.replicates import FIGURES
from qnexp.figures.style import figure, look


def chain(km: float, links: int) -> qnexp.Chain:
    return qnexp.Chain(list(map(str, range(links + 1))), [km / links] * links, [0.2] * links)


def key_per_s(path: qnexp.Chain, **keys: float) -> float:
    """As for a flow that wants key. NaN where there is none, so that a line ends there."""
    physics = qnexp.RepeaterPhysics(slot_us=1e6, ends="measure", fidelity_threshold="for_key")
    return physics.with_typed(**keys).expected_yield(path, 0.02).key_bits or np.nan


def main() -> None:
    distances_km, cutoffs_ms = range(20, 521, 20), [0.5, 1, 2, 4, 8, 16, 32, 64]
    with figure(FIGURES / "repeater_chains.png", size=(8, 3.3)) as drawing:
        far, cut = drawing.subplots(1, 2)
        for number, links in enumerate((1, 2, 4, 8)):
            rates = [key_per_s(chain(km, links)) for km in distances_km]
            label = "1 link" if links == 1 else f"{links} links"
            far.plot(distances_km, rates, label=label, **look(number, markersize=3))
            print(label, dict(zip(distances_km, np.round(rates, 2).tolist(), strict=True)))
        for number, rate_hz in enumerate((1, 5, 15)):
            keys = {"depolarizing_rate_hz": rate_hz}
            rates = [key_per_s(chain(200, 4), **keys, cutoff_us=1000 * ms) for ms in cutoffs_ms]
            cut.plot(cutoffs_ms, rates, label=f"depolarizing at {rate_hz} Hz", **look(4 + number))
            print(rate_hz, "Hz", dict(zip(cutoffs_ms, np.round(rates, 2).tolist(), strict=True)))
        far.set(title="Equal links, no cutoff", xlabel="Distance (km)", ylabel="Key bits a second")
        far.set(yscale="log", ylim=(0.1, None))
        far.yaxis.set_major_formatter("{x:g}")
        cut.set(title="4 links of 50 km", xlabel="Cutoff (ms)", xscale="log", ylim=(0, None))
        cut.set_xticks(cutoffs_ms, [f"{ms:g}" for ms in cutoffs_ms])
        cut.minorticks_off()
        far.legend()
        cut.legend()


if __name__ == "__main__":
    main()
