"""`python -m qnexp.tabulate` is `qnexp tabulate`."""

from qnexp.cli.main import main

if __name__ == "__main__":
    main("tabulate")
