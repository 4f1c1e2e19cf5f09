"""`qnexp solve`."""

from qnexp.cli.study import solve

main = solve
