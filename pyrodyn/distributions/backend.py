"""How densities are computed. The check on the fast path compares one way with another."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

from pyro.ops.provenance import ProvenanceTensor, get_provenance, track_provenance
from torch import Tensor

# "fast" is the default. "double" has the same hand-written gradients without single-precision
# products. "plain" is stock torch, differentiated by autograd.
Arithmetic = Literal["fast", "double", "plain"]
_CURRENT: ContextVar[Arithmetic] = ContextVar("arithmetic", default="fast")


def current() -> Arithmetic:
    """The arithmetic in force."""
    return _CURRENT.get()


@contextmanager
def using(arithmetic: Arithmetic) -> Iterator[None]:
    """Within this context, densities are computed with the given arithmetic."""
    token = _CURRENT.set(arithmetic)
    try:
        yield
    finally:
        _CURRENT.reset(token)


def has_kernel(x: Tensor) -> bool:
    """Whether the compiled kernels may take this tensor. Otherwise plain torch is used."""
    return x.device.type == "cpu" and current() != "plain"


def depending_on(result: Tensor, *inputs: object) -> Tensor:
    """Tell `pyro.render_model` what a kernel's result came from, which it cannot see for itself."""
    tracked = [tensor for tensor in inputs if isinstance(tensor, ProvenanceTensor)]
    return track_provenance(result, get_provenance(tracked)) if tracked else result  # type: ignore[arg-type]
