"""The error and warnings that users see, and the argument checks that raise them."""

import difflib
import functools
import importlib
import inspect
import math
import numbers
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


class InputError(ValueError):
    """A mistake in the data or the arguments. The message gives the cause and the remedy."""


class DataWarning(UserWarning):
    """Something about the data that may spoil the results."""


class FitWarning(UserWarning):
    """Something about a fit that should be known before its results are used."""


def whole(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int, or raise if it is not a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}; got {value!r}.")
    return int(value)


def positive(name: str, value: Any) -> float:
    """Return `value` as a float, or raise if it is not finite and above zero."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not 0 < value < math.inf:
        raise InputError(f"{name} must be a positive number; got {value!r}.")
    return float(value)


def one_of(what: str, value: Any, choices: Iterable[Any]) -> Any:
    """Return `value`, or raise with the valid choices and the closest one."""
    choices = list(choices)
    if any(value is choice or (isinstance(value, str) and value == choice) for choice in choices):
        return value
    names = [str(choice) for choice in choices]
    close = difflib.get_close_matches(str(value), names, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise InputError(f"Unknown {what} {value!r}.{hint} Choose from: {listing(names, 40)}.")


def require(value: Any, kind: Any, wanted: str) -> None:
    """Raise unless an argument has this type. `wanted` says what to give."""
    if not isinstance(value, kind):
        raise InputError(f"Expected {wanted}; got a {type(value).__name__}.")


def listing(items: Iterable[Any], most: int = 6) -> str:
    """Join the first few items with commas and count the rest."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def known_options(function: Function) -> Function:
    """Make an unknown keyword an `InputError` that lists the valid ones."""
    valid = [name for name in inspect.signature(function).parameters if name != "self"]
    owner = function.__qualname__.removesuffix(".__init__")

    @functools.wraps(function)
    def checked(*args: Any, **options: Any) -> Any:
        for name in options:
            one_of(f"{owner} option", name, valid)
        return function(*args, **options)

    return cast(Function, checked)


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
