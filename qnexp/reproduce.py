"""`python -m qnexp.reproduce` is `qnexp reproduce`."""

from qnexp.cli.main import main

if __name__ == "__main__":
    main("reproduce")
