"""For docs/results/physics.md: rate and fidelity against the cutoff, on SURFnet."""

import qnexp
from benchmarks.studies.replicates import FIGURES, plot_means, summaries, surfnet
from qnexp.figures.style import figure, look

SLOT_US, SECONDS, REQUESTS_PER_S = 2000, 3, 50
CUTOFFS = (1, 2, 4, 8, 16, 32)
LONGEST_WAIT_US = 100_000


def runs(pairs: object = None, **keys: float) -> list[dict]:
    """Each request may wait, and try again, for 100 ms."""
    return summaries(
        surfnet,
        qnexp.DynamicEfficient(),
        physics=qnexp.RepeaterPhysics(slot_us=SLOT_US, **keys),
        pairs=pairs,
        arrivals=qnexp.Poisson(rate=REQUESTS_PER_S * SLOT_US * 1e-6),
        slots=round(SECONDS * 1e6 / SLOT_US),
        max_wait_slots=round(LONGEST_WAIT_US / SLOT_US) - 1,
    )


def main() -> None:
    series = {
        label: [runs(pairs=qnexp.StoredPairs(cutoff_slots=each, refresh=on)) for each in CUTOFFS]
        for label, on in (("stored", True), ("stored, without refresh", False))
    }
    series["on demand"] = [runs(cutoff_us=each * SLOT_US) for each in CUTOFFS]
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
