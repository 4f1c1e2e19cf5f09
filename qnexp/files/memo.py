# Forwards to qnexp.files.text
from qnexp.files.text import *  # noqa: F403
