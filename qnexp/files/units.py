# Forwards to qnexp.files.numbers
from qnexp.files.numbers import *  # noqa: F403
