"""Experiments on scheduling concurrent entanglement requests in quantum networks.

The names in `__init__.pyi` are the public API. Submodules are internal.

>>> import qnexp
>>> result = qnexp.simulate(qnexp.paper_network("ws20"), qnexp.DynamicEfficient(), slots=100)
>>> result.slots.height
100
"""

import pathlib

import lazy_loader

__version__ = "0.4.0"

_PACKAGE = pathlib.Path(__file__).parent
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
"""The packaged options: inside the package in a wheel, and beside it in a checkout."""

# Names load on first use, so that a command imports only the libraries that it needs.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
