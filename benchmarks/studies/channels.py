"""The figure of docs/results/channels.md: successes against load for 1, 2 and 4 channels."""

import qnexp
from benchmarks.studies.replicates import FIGURES, interval, summaries
from qnexp.figures.style import figure, look

RATES = (10, 25, 50, 75, 100, 150, 200, 300)
SLOTS = 200


def successes_per_slot(channels: int, rate: int) -> tuple[float, float]:
    runs = summaries(
        lambda seed: qnexp.paper_network("ws20", seed=seed, channels=channels),
        qnexp.DynamicEfficient(),
        arrivals=qnexp.Poisson(rate=rate),
        slots=SLOTS,
        max_wait_slots=0,
    )
    return interval(run["succeeded"] / SLOTS for run in runs)


def main() -> None:
    with figure(FIGURES / "channels.png", size=(6, 3.8)) as drawing:
        axes = drawing.add_subplot()
        for number, channels in enumerate((1, 2, 4)):
            means, margins = zip(
                *(successes_per_slot(channels, rate) for rate in RATES), strict=True
            )
            axes.errorbar(RATES, means, margins, label=f"channels={channels}", **look(2 * number))
            print(channels, dict(zip(RATES, (round(mean, 1) for mean in means), strict=True)))
        axes.set(xlim=(0, None), ylim=(0, None))
        axes.axline((0, 0), slope=1, color="grey", linestyle=":", label="every request succeeds")
        axes.set(xlabel="Requests per slot", ylabel="Successes per slot")
        axes.legend()


if __name__ == "__main__":
    main()
