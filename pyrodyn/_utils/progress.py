"""Progress bars, written to standard error."""

import sys
from collections.abc import Iterable
from typing import Any

from tqdm.auto import tqdm


def progress_bar(
    items: Iterable[Any] | None, label: str, show: bool = True, delay: float = 1, **options: Any
) -> Any:
    """A bar that appears once the work has taken `delay` seconds, and is sparing in a log file."""
    live = sys.stderr.isatty() or "ipykernel" in sys.modules
    interval = 0.2 if live else 10
    return tqdm(
        items, label, disable=not show, delay=delay, mininterval=interval, leave=False, **options
    )
