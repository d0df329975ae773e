"""Keep imports working from the paths that modules had in earlier releases.

Those paths were never part of the public interface, but the shipped programs used them, and users
are told to copy those programs.
"""

import sys
import tomllib
from functools import cache, partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType


@cache
def _table() -> dict[str, dict]:
    return tomllib.loads(Path(__file__).with_name("moved.toml").read_text("utf-8"))


def _look_up(old: str, name: str) -> object:
    new_name = _table()["names"].get(name, name)
    for path in _table()["modules"][old.removeprefix("pyrodyn.")]:
        if hasattr(module := import_module(f"pyrodyn.{path}"), new_name):
            return getattr(module, new_name)
    raise AttributeError(f"module {old!r} has no attribute {name!r}")


class MovedModules:
    """An import finder and loader. It comes last, so it is asked only about missing modules."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package, _dot, path = name.partition(".")
        is_moved = package == "pyrodyn" and path in _table()["modules"]
        return ModuleSpec(name, self) if is_moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_look_up, module.__name__)


sys.meta_path.append(MovedModules())  # type: ignore[arg-type]
