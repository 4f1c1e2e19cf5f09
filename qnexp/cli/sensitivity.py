"""`qnexp sensitivity`."""

from qnexp.cli.study import sensitivity

main = sensitivity
