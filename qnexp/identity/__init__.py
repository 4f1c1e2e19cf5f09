"""What makes two runs the same run: everything that they read, as flat settings."""

from qnexp.identity.description import (
    REPLICATE_KEYS,
    Description,
    described,
    flatten,
    identity,
    recorded,
)
from qnexp.identity.files import digest

__all__ = [
    "REPLICATE_KEYS",
    "Description",
    "described",
    "digest",
    "flatten",
    "identity",
    "recorded",
]
