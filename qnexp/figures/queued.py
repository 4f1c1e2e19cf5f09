"""A row of the picture of one slot. It is apart so that it loads without matplotlib."""

from collections.abc import Sequence
from typing import NamedTuple


class Queued(NamedTuple):
    request: int
    source: int
    destination: int
    waited_slots: int
    paths: Sequence[tuple[Sequence[int], bool]]
    """The nodes of each path that it got, and whether that path succeeded."""
