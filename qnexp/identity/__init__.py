"""What makes two runs the same run: everything that they read, as flat settings."""

from qnexp.identity.description import (
    REPLICATE_KEYS,
    RESULTS_VERSION,
    UNKNOWN,
    Description,
    described,
    flatten,
    identity,
    recorded,
)
from qnexp.identity.files import digest
from qnexp.identity.fingerprints import is_secret, mark_sources

__all__ = [
    "REPLICATE_KEYS",
    "RESULTS_VERSION",
    "UNKNOWN",
    "Description",
    "described",
    "digest",
    "flatten",
    "identity",
    "is_secret",
    "mark_sources",
    "recorded",
]
