"""`qnexp check-netsquid`: compare physics=netsquid with the closed form of the same model."""

import argparse

from qnexp.errors import InputError


def main() -> None:
    parser = argparse.ArgumentParser(
        "qnexp check-netsquid",
        description="Compare physics=netsquid with physics=paper, the closed form of the same "
        "model, on 15 chains. Exits with 1 if any differs by more than five standard errors. "
        "qnexp's authors have not run this back end, since NetSquid needs a registration.",
    )
    parser.add_argument(
        "--samples", type=int, default=2000, metavar="N", help="slots for each chain (default 2000)"
    )
    samples = parser.parse_args().samples
    if not 100 <= samples <= 10_000_000:
        parser.error(f"--samples {samples}: must be from 100 to 10,000,000")
    from qnexp.physics.netsquid import comparisons  # Late, so that --help answers at once.

    verdicts: list[bool] = []
    for case, links, sampled, exact, agrees in comparisons(samples):
        if not verdicts:
            print(f"{'Case':<26}Links  Success  Expected  Fidelity  Expected")
        verdicts.append(agrees)
        print(
            f"{case:<26}{links:>5}{sampled.success_probability:>9.3f}"
            f"{exact.success_probability:>10.3f}{sampled.fidelities[0]:>10.3f}"
            f"{exact.fidelities[0]:>10.3f}  {'agrees' if agrees else 'DIFFERS'}",
            flush=True,
        )
    if not all(verdicts):
        raise InputError(
            f"{verdicts.count(False)} of {len(verdicts)} chains differ from the closed form, so do "
            "not rely on physics=netsquid here. qnexp's authors have not been able to run it"
        )
    print(f"All {len(verdicts)} chains agree with the closed form, within sampling error")
