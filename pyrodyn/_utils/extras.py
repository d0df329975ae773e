"""Packages that only some users install."""

import importlib
from types import ModuleType

from pyrodyn._utils.errors import InputError


def optional(module: str, purpose: str, extra: str = "neuro") -> ModuleType:
    """Import a package from one of the extras, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise InputError(
            f"{purpose} needs the package {package}. Install it with `pip install {package}`, "
            f'or with `pip install ".[{extra}]"` in the pyrodyn source folder.'
        ) from error
