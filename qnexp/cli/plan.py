"""`qnexp plan`."""

from qnexp.cli.study import plan

main = plan
