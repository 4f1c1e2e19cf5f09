from qnexp.physics.backend import Sampler, top_of_interval
from qnexp.physics.delivery import summed

__all__ = ["Sampler", "summed", "top_of_interval"]
