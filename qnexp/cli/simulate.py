"""`qnexp`: simulate, write the run directory, then report."""

from contextlib import chdir

from qnexp.cli.summary import summary_line, summary_table
from qnexp.sweeps.order import Order, Reply
from qnexp.sweeps.simulating import simulate_order
from qnexp.sweeps.tracking import wandb_report
from qnexp.tracking.upload import Send


def simulate(order: Order, send: Send) -> Reply:
    done = simulate_order(order)
    result, earlier = done.result, "" if done.is_new else " (finished earlier)"
    if not order.sweep:
        place = f"Run directory: {order.shown(order.directory)}{earlier}"
        print(summary_table(result), place, sep="\n", flush=True)
        if not done.setup.wandb.is_off():
            with chdir(order.cwd):  # W&B looks for a settings file there.
                send(wandb_report(done.setup, result, order.directory))
    metrics = done.metrics()
    figures = [f"{name} = {value:g}" for name, value in metrics.items()]
    if figures and not order.sweep:
        print(", ".join(figures))
    line = ", ".join([summary_line(result.summary), *figures]) + earlier
    return Reply(f"{line}\nW&B: {done.url}" if done.url else line, list(metrics.values()))
