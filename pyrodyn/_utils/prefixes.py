"""Nested state as one flat dictionary, with keys such as ``guide/precision/df``."""

from collections.abc import Mapping
from typing import TypeVar

Value = TypeVar("Value")


def prefixed(prefix: str, state: Mapping[str, Value]) -> dict[str, Value]:
    """The entries with `prefix` before each key."""
    return {prefix + key: value for key, value in state.items()}


def strip_prefix(prefix: str, state: Mapping[str, Value]) -> dict[str, Value]:
    """The entries whose keys start with `prefix`, without it."""
    return {key[len(prefix) :]: value for key, value in state.items() if key.startswith(prefix)}
