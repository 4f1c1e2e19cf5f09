"""`qnexp evaluate`."""

from qnexp.cli.study import evaluate

main = evaluate
