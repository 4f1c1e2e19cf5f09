"""Moved to `shell`."""

from qnexp.shell import find_room_for_caches as find_room_for_caches
