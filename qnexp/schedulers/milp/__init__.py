"""The paper's mixed-integer program."""

from qnexp.schedulers.milp.scheduler import Milp

__all__ = ["Milp"]
