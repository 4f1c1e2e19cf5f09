# Forwards to qnexp.files.table
from qnexp.files.table import *  # noqa: F403
