"""What models, observation models, dynamics and priors share: printable, savable settings."""

import inspect
from typing import Any

from pyrodyn._errors import known_options


class Part:
    """An object described by its constructor's arguments, which it keeps under the same names."""

    def __init_subclass__(cls) -> None:
        if "__init__" in vars(cls) and is_shipped(cls):
            cls.__init__ = known_options(cls.__init__)  # type: ignore[method-assign]

    def _settings(self) -> dict[str, Any]:
        names = inspect.signature(type(self)).parameters
        return {name: getattr(self, name) for name in names if name in vars(self)}

    def __repr__(self) -> str:
        settings = (f"{name}={' '.join(repr(v).split())}" for name, v in self._settings().items())
        return f"{type(self).__name__}({', '.join(settings)})"


def is_shipped(cls: type) -> bool:
    """Whether a class is pyrodyn's own."""
    return cls.__module__.startswith("pyrodyn.")
