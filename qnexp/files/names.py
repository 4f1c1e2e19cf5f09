# Forwards to qnexp.files.columns
from qnexp.files.columns import *  # noqa: F403
