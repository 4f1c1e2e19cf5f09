"""`python -m qnexp.compare` is `qnexp compare`."""

from qnexp.cli.main import main

if __name__ == "__main__":
    main("compare")
