"""`python -m qnexp` is the `qnexp` command."""

from qnexp.cli.main import main

if __name__ == "__main__":
    main()
