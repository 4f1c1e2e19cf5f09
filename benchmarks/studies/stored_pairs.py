"""The figure of docs/stored-pairs.md: rate and fidelity against the cutoff, on SURFnet."""

import qnexp
from benchmarks.studies.replicates import FIGURES, plot_means, summaries, surfnet
from qnexp.figures.style import figure, look

SLOT_US, SECONDS, REQUESTS_PER_S = 2000, 3, 100
CUTOFFS = (1, 2, 4, 8, 16, 32)
LONGEST_WAIT_US = 100_000


def runs(slot_us: float, cutoff_us: float | None = None, pairs: object = None) -> list[dict]:
    """The same requests a second, for the same time, whatever the slot is."""
    return summaries(
        surfnet,
        qnexp.DynamicEfficient(),
        physics=qnexp.RepeaterPhysics(slot_us=slot_us, cutoff_us=cutoff_us),
        pairs=pairs,
        arrivals=qnexp.Poisson(rate=REQUESTS_PER_S * slot_us * 1e-6),
        slots=round(SECONDS * 1e6 / slot_us),
        max_wait_slots=round(LONGEST_WAIT_US / slot_us) - 1,
        retries=1000,
    )


def main() -> None:
    series = {
        "stored, 2 ms slots": [
            runs(SLOT_US, pairs=qnexp.StoredPairs(cutoff_slots=each)) for each in CUTOFFS
        ],
        "on demand, 2 ms slots": [runs(SLOT_US)] * len(CUTOFFS),  # No pair gets that old.
        "on demand, 20 ms slots": [runs(20_000, each * SLOT_US) for each in CUTOFFS],
    }
    cutoffs_ms = [each * SLOT_US / 1000 for each in CUTOFFS]
    with figure(FIGURES / "stored_cutoff.png", size=(8, 3.3)) as drawing:
        rate, fidelity = drawing.subplots(1, 2)
        for number, (label, each) in enumerate(series.items()):
            plot_means(rate, cutoffs_ms, each, "pairs_per_s", label=label, **look(number))
            plot_means(fidelity, cutoffs_ms, each, "mean_fidelity", **look(number))
        for axes, label in ((rate, "Pairs delivered a second"), (fidelity, "Mean fidelity")):
            axes.set(xlabel="Cutoff (ms)", ylabel=label, xscale="log")
            axes.set_xticks(cutoffs_ms, [f"{ms:g}" for ms in cutoffs_ms])
            axes.minorticks_off()
        rate.set_ylim(0, None)
        rate.legend()


if __name__ == "__main__":
    main()
