"""`python -m qnexp.train` is `qnexp train`."""

from qnexp.cli.train import main

if __name__ == "__main__":
    main()
