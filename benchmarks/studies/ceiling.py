"""Draws each scheduler's share of the ceiling, against load."""

import qnexp
from benchmarks.studies.replicates import FIGURES, plot_means, summaries
from qnexp.figures.style import figure, scheduler_looks

RATES, SLOTS = (6, 12, 24, 48, 96, 192), 40
SCHEDULERS = {
    "max_success": ("Max Success", qnexp.MaxSuccess),
    "milp": ("MILP", qnexp.Milp),
    "max_weight": ("Max Weight", qnexp.MaxWeight),
    "dynamic_efficient": ("Dynamic Efficient", qnexp.DynamicEfficient),
    "dynamic_fifo": ("Dynamic FIFO", qnexp.DynamicFifo),
    "static_efficient": ("Static Efficient", qnexp.StaticEfficient),
    "success_enhancement": ("Success Enhancement", qnexp.SuccessEnhancement),
}


def main() -> None:
    network = qnexp.paper_network("ws20")
    loads = [qnexp.Poisson(rate=rate) for rate in RATES]
    ceilings = [qnexp.capacity(network, arrivals=each).successes_per_slot for each in loads]
    print("ceilings", [round(each, 1) for each in ceilings])
    with figure(FIGURES / "ceiling_share.png", size=(6.5, 3.8)) as drawing:
        axes, looks = drawing.add_subplot(), scheduler_looks(SCHEDULERS)
        for name, (label, kind) in SCHEDULERS.items():
            shares = [
                [
                    # Under light load the ceiling is the requests, whose number is the run's own.
                    {
                        "share": run["succeeded"]
                        / (run["arrived"] if ceiling > 0.999 * load.rate else ceiling * SLOTS)
                    }
                    for run in summaries(
                        lambda _: network,
                        kind(),
                        arrivals=load,
                        slots=SLOTS,
                        max_wait_slots=5,
                        retries=5,
                    )
                ]
                for load, ceiling in zip(loads, ceilings, strict=True)
            ]
            plot_means(axes, RATES, shares, "share", label=label, **looks[name])
        axes.set(
            xlabel="Requests per slot", ylabel="Successes, as a share of the ceiling", xscale="log"
        )
        axes.set_xticks(RATES, list(map(str, RATES)))
        axes.minorticks_off()
        axes.legend()


if __name__ == "__main__":
    main()
