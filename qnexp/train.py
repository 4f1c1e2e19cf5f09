"""`python -m qnexp.train` is `qnexp train`."""

from qnexp.cli.main import main

if __name__ == "__main__":
    main("train")
