"""Progress bars, written to standard error."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm.auto import tqdm

_silent = ContextVar("silent", default=False)


@contextmanager
def silenced(quiet: bool = True) -> Iterator[None]:
    """If `quiet` is true, hide every progress bar inside the block, even one that is asked for."""
    token = _silent.set(quiet or _silent.get())
    try:
        yield
    finally:
        _silent.reset(token)


def progress_bar(
    items: Iterable[Any] | None, label: str, show: bool = True, delay: float = 1, **options: Any
) -> Any:
    """A bar that appears once the work has taken `delay` seconds. In a log it updates rarely."""
    if not show or _silent.get():  # otherwise the choice is left to tqdm's TQDM_DISABLE
        options["disable"] = True
    live = sys.stderr.isatty() or "ipykernel" in sys.modules
    interval = 0.2 if live else 10
    return tqdm(items, label, delay=delay, mininterval=interval, leave=False, **options)
