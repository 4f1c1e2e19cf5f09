"""The figures of docs/repeaters.md: chains against distance and cutoff, and SURFnet."""

import math

import numpy as np

import qnexp
from benchmarks.studies.replicates import FIGURES, plot_means, summaries, surfnet
from qnexp.figures.style import figure, look, scheduler_look

DRAWS = 10_000
RATES = (0.5, 1, 2, 4, 8)
SCHEDULERS = {
    "max_success": ("Max Success", qnexp.MaxSuccess),
    "dynamic_efficient": ("Dynamic Efficient", qnexp.DynamicEfficient),
    "dynamic_fifo": ("Dynamic FIFO", qnexp.DynamicFifo),
    "static_efficient": ("Static Efficient", qnexp.StaticEfficient),
    "milp": ("MILP", qnexp.Milp),
}


def chain(km: float, links: int) -> qnexp.Chain:
    return qnexp.Chain(list(map(str, range(links + 1))), [km / links] * links, [0.2] * links)


def sampled(physics: qnexp.RepeaterPhysics, path: qnexp.Chain) -> tuple[float, float]:
    """The chance of success, and the mean fidelity if enough pairs came to tell."""
    draws = np.array(
        list(map(physics.outcome_sampler(path), np.random.default_rng(0).random(DRAWS)))
    )
    fidelities = draws[draws[:, 2] == 0, 1]
    return len(fidelities) / DRAWS, fidelities.mean() if len(fidelities) > 30 else math.nan


def chains() -> None:
    with figure(FIGURES / "repeater_chains.png", size=(8, 5.6)) as drawing:
        far, cut = drawing.subplots(2, 2, sharex="col", sharey="row").T
        distances = np.arange(20, 501, 20)
        for number, links in enumerate((1, 2, 4, 8)):
            points = [
                sampled(qnexp.RepeaterPhysics(), chain(km, links)) for km in distances.tolist()
            ]
            for axes, values in zip(far, np.transpose(points), strict=True):
                axes.plot(
                    distances,
                    values,
                    label=f"{links} link{'s' * (links > 1)}",
                    **look(number, markersize=3),
                )
            print(
                links,
                "links: over half succeed up to",
                distances[np.array(points)[:, 0] > 0.5].max(),
                "km",
            )
        cutoffs_ms = np.geomspace(0.25, 32, 8)
        for number, rate_hz in enumerate((1, 10, 30)):
            hardware = {"depolarizing_rate_hz": rate_hz, "fidelity_threshold": 0}
            points = [
                sampled(qnexp.RepeaterPhysics(**hardware, cutoff_us=1000 * ms), chain(200, 4))
                for ms in cutoffs_ms
            ]
            cut[1].plot(
                cutoffs_ms,
                np.transpose(points)[1],
                label=f"depolarizing at {rate_hz} Hz",
                **look(4 + number),
            )
            print(
                rate_hz,
                "Hz",
                dict(zip(cutoffs_ms.round(2).tolist(), np.round(points, 3).tolist(), strict=True)),
            )
        cut[0].plot(cutoffs_ms, np.transpose(points)[0], "o-", color="black", markersize=4)
        far[0].set(ylabel="Chance of success in a slot", title="Equal links, no cutoff")
        far[1].set(xlabel="Distance (km)", ylabel="Mean fidelity")
        cut[0].set(title="4 links of 50 km, no threshold")
        cut[1].set(xlabel="Cutoff (ms)", xscale="log")
        cut[1].set_xticks(cutoffs_ms, [f"{ms:g}" for ms in cutoffs_ms])
        cut[1].minorticks_off()
        far[1].legend()
        cut[1].legend()


def schedulers() -> None:
    with figure(FIGURES / "repeater_schedulers.png", size=(8, 3.3)) as drawing:
        success, fidelity = drawing.subplots(1, 2)
        for name, (label, kind) in SCHEDULERS.items():
            settings = {"physics": qnexp.RepeaterPhysics(), "slots": 200, "max_wait_slots": 5}
            runs = [
                summaries(surfnet, kind(), arrivals=qnexp.Poisson(rate=rate), **settings)
                for rate in RATES
            ]
            plot_means(success, RATES, runs, "success_ratio", label=label, **scheduler_look(name))
            plot_means(fidelity, RATES, runs, "mean_fidelity", **scheduler_look(name))
        for axes, label in ((success, "Success ratio"), (fidelity, "Mean fidelity")):
            axes.set(xlabel="Requests per slot", ylabel=label, xscale="log")
            axes.set_xticks(RATES, [f"{rate:g}" for rate in RATES])
            axes.minorticks_off()
        success.legend()


if __name__ == "__main__":
    chains()
    schedulers()
