"""The figure of docs/results/jobs.md: value delivered against load."""

import qnexp
from benchmarks.studies.replicates import FIGURES, cell, plot_means, summaries
from qnexp.figures.style import figure, scheduler_looks

RATES = (8, 16, 24, 32, 48)
CLASSES = {
    "urgent": {"share": 1, "value": 4, "deadline_slots": 0},
    "patient": {"share": 3, "value": 1, "deadline_slots": 20},
}
SCHEDULERS = {
    "max_success": ("Max Success", qnexp.MaxSuccess),
    "edf": ("EDF", qnexp.Edf),
    "dynamic_efficient": ("Dynamic Efficient", qnexp.DynamicEfficient),
    "dynamic_fifo": ("Dynamic FIFO", qnexp.DynamicFifo),
}


def main() -> None:
    # The cooldown lets the last patient requests end, which would otherwise count as lost.
    mix = qnexp.MixedRequests(CLASSES)
    settings = {"requests": mix, "slots": 200, "cooldown_slots": 20}
    looks = scheduler_looks(SCHEDULERS)
    with figure(FIGURES / "value_and_load.png", size=(8, 3.3)) as drawing:
        whole, urgent = drawing.subplots(1, 2, sharey=True)
        for name, (label, kind) in SCHEDULERS.items():
            runs = [
                summaries(
                    lambda _: qnexp.paper_network("ws20"),
                    kind(),
                    arrivals=qnexp.Poisson(rate=rate),
                    **settings,
                )
                for rate in RATES
            ]
            plot_means(whole, RATES, runs, "value_ratio", label=label, **looks[name])
            plot_means(urgent, RATES, runs, "class.urgent.success_ratio", **looks[name])
            lost = (100 * (1 - run["value_ratio"]) for run in runs[RATES.index(24)])
            print(label, "loses at rate 24:", cell(lost, ".1f"))
        whole.set(xlabel="Requests per slot", ylabel="Share of the value delivered", xticks=RATES)
        urgent.set(
            xlabel="Requests per slot", ylabel="Success ratio of the urgent class", xticks=RATES
        )
        whole.legend()


if __name__ == "__main__":
    main()
