"""What makes two runs the same run: everything that they read, as flat settings."""

from qnexp.identity.hashing import REPLICATE_KEYS, digest, identity
from qnexp.identity.parts import Description, described, flatten, recorded

__all__ = [
    "REPLICATE_KEYS",
    "Description",
    "described",
    "digest",
    "flatten",
    "identity",
    "recorded",
]
