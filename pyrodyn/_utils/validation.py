"""Checks of arguments, which raise an `InputError` that says what to give."""

import difflib
import functools
import inspect
import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

from pyrodyn._utils.errors import InputError, listing

Function = TypeVar("Function", bound=Callable[..., Any])


def require_int(name: str, value: object, minimum: int = 1) -> int:
    """Return `value` as an int, or raise if it is not a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}; got {value!r}.")
    return int(value)


def positive(name: str, value: object) -> float:
    """Return `value` as a float, or raise if it is not finite and above zero."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 < float(value) < math.inf
    ):
        raise InputError(f"{name} must be a positive number; got {value!r}.")
    return float(value)


def one_of(what: str, value: object, choices: Iterable[Any]) -> Any:
    """Return `value`, or raise with the valid choices and the closest one."""
    choices = list(choices)
    if any(value is choice or (isinstance(value, str) and value == choice) for choice in choices):
        return value
    names = list(dict.fromkeys(str(choice) for choice in choices))
    close = difflib.get_close_matches(str(value), names, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise InputError(f"Unknown {what} {value!r}.{hint} Choose from: {listing(names, 40)}.")


def require(value: object, kind: Any, wanted: str) -> None:
    """Raise unless an argument has this type. `wanted` says what to give."""
    if not isinstance(value, kind):
        raise InputError(f"Expected {wanted}; got a {type(value).__name__}.")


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


def names_from(argument: str, given: object) -> tuple[str, ...]:
    """One name or several, as a tuple; or else an `InputError`."""
    names = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not names or not all(isinstance(name, str) and name for name in names):
        raise InputError(
            f"{argument} takes the names of covariates, labels or events; got {given!r:.60}."
        )
    if len(set(names)) < len(names):
        raise InputError(f"{argument} repeats a name: {given!r}.")
    return names
