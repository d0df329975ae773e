"""A list for results that are too large to hold at once."""

from collections.abc import Callable, Sequence
from typing import Any


class Lazy(Sequence[Any]):
    """A read-only list whose items are made when they are asked for."""

    def __init__(self, length: int, make: Callable[[int], Any]) -> None:
        self._length, self._make = length, make

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, index: Any) -> Any:
        chosen = range(self._length)[index]
        if isinstance(chosen, range):
            return Lazy(len(chosen), lambda i: self._make(chosen[i]))
        return self._make(chosen)

    def __repr__(self) -> str:
        return f"<{self._length} items, each made on demand>"
