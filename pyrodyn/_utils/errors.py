"""The error and the warnings that users see."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any


class InputError(ValueError):
    """A mistake in the data or the arguments. The message gives the cause and the remedy."""


class DataWarning(UserWarning):
    """Something about the data that may spoil the results."""


class FitWarning(UserWarning):
    """Something about a fit that should be known before its results are used."""


def listing(items: Iterable[Any], most: int = 6) -> str:
    """Join the first few items with commas and count the rest."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def listing_by_reason(pairs: Iterable[tuple[str, str]], most: int) -> str:
    """List (name, reason) pairs with each reason given once, as in "a, b (bad); c (ecg)"."""
    by_reason: dict[str, list[str]] = {}
    for name, reason in pairs:
        by_reason.setdefault(reason, []).append(name)
    return "; ".join(f"{listing(names, most)} ({reason})" for reason, names in by_reason.items())


def users_level() -> int:
    """The ``stacklevel`` at which a warning from the caller points at the user's own line."""
    between = ("pyrodyn", "contextlib", "torch")  # contextlib and torch add decorators' frames
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in between:
        frame, level = frame.f_back, level + 1
    return level


def warn_about_fit(*messages: str) -> None:
    """Give each message as a `FitWarning` that points at the user's own line."""
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=users_level())


def warn_about_data(message: str) -> None:
    """Give a `DataWarning` that points at the user's own line."""
    warnings.warn(message, DataWarning, stacklevel=users_level())


@contextmanager
def recorded_warnings(notes: list[str]) -> Iterator[None]:
    """Show warnings at once, as usual, and also add the text of pyrodyn's own to `notes`."""
    filters, show = list(warnings.filters), warnings.showwarning

    def record(message: Any, category: Any, filename: str, lineno: int, *_: Any) -> None:
        if issubclass(category, DataWarning | FitWarning):
            if str(message) in notes:
                return
            notes.append(str(message))
        with warnings.catch_warnings():
            warnings.filters, warnings.showwarning = filters, show
            warnings.warn_explicit(message, category, filename, lineno)

    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.simplefilter("always", FitWarning)
        warnings.showwarning = record  # type: ignore[assignment]
        yield
