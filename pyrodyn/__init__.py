"""Bayesian models of dynamic brain networks, written in Pyro.

The names listed in ``__init__.pyi`` load on first use, so that this import does not wait for torch.
"""

import lazy_loader

from pyrodyn._utils.version import __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__ += ["__version__"]
