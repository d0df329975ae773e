"""Bayesian models of dynamic brain networks, written in Pyro.

The names listed in ``__init__.pyi`` load on first use, so that this import does not wait for torch.
"""

import os.path as _path

import lazy_loader

from pyrodyn._utils import moved as _moved  # noqa: F401
from pyrodyn._utils import processes as _processes
from pyrodyn._utils.version import __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__ += ["__version__"]

_processes.watch_forks()

# In a checkout that could not make links, pyrodyn/models is a text file. The folder is one level up.
if _path.isfile(_path.join(__path__[0], "models")):
    __path__.append(_path.dirname(__path__[0]))
