"""From overrides to runs: composing configs, planning a sweep, and carrying its runs out."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
"""The packaged options. A wheel holds them inside the package."""
