"""`main` wraps every command, so this is left only until its last users have dropped it."""

from contextlib import nullcontext as command

from qnexp.shell import show_messages

__all__ = ["command", "show_messages"]
