"""A mode for Gibbs sampling, in which distributions draw the hidden variables that they sum out.

A log density keeps its value, but its gradient becomes that of the *completed* density: the one
of the data together with a draw of the states, or of a Student-t's scales, given the data. That
density is exactly linear in the natural parameters, so its gradient gives a site's full conditional.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from torch import Tensor

_ACTIVE = ContextVar("completing", default=False)


def is_active() -> bool:
    """Whether hidden variables are to be drawn."""
    return _ACTIVE.get()


@contextmanager
def completing() -> Iterator[None]:
    """Within this context, distributions draw the hidden variables that they sum out."""
    token = _ACTIVE.set(True)
    try:
        yield
    finally:
        _ACTIVE.reset(token)


def with_gradient_of(value: Tensor, other: Tensor) -> Tensor:
    """`value`, differentiated as if it were `other`."""
    return value.detach() + (other - other.detach())
