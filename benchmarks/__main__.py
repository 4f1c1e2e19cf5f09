"""`make bench`: each measure beside its yardstick, in one run. Name parts to run only those."""

import argparse
import os
from importlib import import_module

PARTS = (
    *("scheduling", "throughput", "startup", "mechanisms", "long_run", "large_network"),
    *("channels", "memory", "sweep", "comparing", "streaming", "qcast", "scaling", "environment"),
    *("circuits", "jobs", "planning", "reading", "evaluating"),
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parts = parser.parse_args().parts or PARTS
    for part in set(parts) - set(PARTS):
        parser.error(f"unknown part {part}; choose from {', '.join(PARTS)}")
    os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false")
    print("| Measure | qnexp | Against | Ratio | Target | Met |\n|---|---|---|---|---|---|")
    for part in parts:
        for row in import_module(f"benchmarks.{part}").measure():
            print(row, flush=True)


if __name__ == "__main__":
    main()
