"""`qnexp`: simulate, write the run directory, then report."""

from contextlib import suppress

from qnexp.cli.app import run_app
from qnexp.errors import InputError
from qnexp.sweeps.order import Order, Reply
from qnexp.tracking.session import Wandb
from qnexp.tracking.upload import uploader


def main() -> None:
    run_app(_simulate)


def _simulate(order: Order) -> Reply:
    ahead = Wandb(mode="disabled")  # A sweep loads W&B once for all its runs.
    if not order.sweep:
        with suppress(InputError, KeyError):  # The run itself names any mistake.
            ahead = Wandb(mode=order.config["wandb"]["mode"])
    with uploader(ahead, order.cwd) as send:
        # Late, so that W&B loads meanwhile.
        from qnexp.cli.summary import summary_line, summary_table
        from qnexp.sweeps.preparing import Setup
        from qnexp.sweeps.simulating import metrics_of, simulate
        from qnexp.sweeps.tracking import wandb_report

        result, remark = simulate(setup := Setup(order))
        if not order.sweep:
            place = f"Run directory: {order.shown(order.directory)}{remark}"
            print(summary_table(result), place, sep="\n", flush=True)
            if not setup.wandb.is_off():
                send(wandb_report(setup, result, order.directory))
    metrics = metrics_of(order, result)
    figures = [f"{name} = {value:g}" for name, value in metrics.items()]
    if figures and not order.sweep:
        print(", ".join(figures))
    return Reply(", ".join([summary_line(result.summary), *figures]) + remark, [*metrics.values()])
