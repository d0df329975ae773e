"""Values that carry their expectations under the guide.

For a natural-gradient step, the model runs with each conjugate site set to a tensor that carries
statistics such as E[log value]. Distributions read them through the functions here, which on an
ordinary tensor just compute the statistic. The log joint is then linear in the statistics, and its
gradient with respect to them is the site's new natural parameter. A site whose plain value is
used anywhere is not conjugate.
"""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

LOG_ZERO = -1e30  # finite, so that a weight of zero times it is zero


def carry(value: Tensor, statistics: dict[str, Tensor]) -> Tensor:
    """Attach statistics to `value`, and return it."""
    value._expected = statistics  # type: ignore[attr-defined]
    return value


def carried(value: Tensor) -> dict[str, Tensor]:
    """The statistics that `value` carries, if any."""
    return getattr(value, "_expected", {})


def _read(value: Tensor, name: str, compute: Callable[[Tensor], Tensor]) -> Tensor:
    statistics = carried(value)
    return statistics[name] if name in statistics else compute(value)


def _log(value: Tensor) -> Tensor:
    return torch.where(value > 0, torch.where(value > 0, value, 1.0).log(), LOG_ZERO)


def log_det(factor: Tensor) -> Tensor:
    """log det (L L') from the triangular L."""
    return 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def inverse(matrix: Tensor) -> Tensor:
    """The inverse of a positive-definite matrix.

    Parameters
    ----------
    matrix : (..., size, size) tensor
        Symmetric and positive definite.

    Returns
    -------
    (..., size, size) tensor
        Of the same shape.
    """
    return torch.cholesky_inverse(torch.linalg.cholesky(matrix))


def expect(value: Tensor) -> Tensor:
    """A site's value, or during natural-gradient steps its expectation.

    Use it in place of the plain value to keep a Gamma, Wishart or Normal site conjugate.

    Parameters
    ----------
    value : (...) tensor
        As ``pyro.sample`` returned it.

    Returns
    -------
    (...) tensor
        Of the same shape.
    """
    return _read(value, "value", lambda v: v)


def expect_log(value: Tensor) -> Tensor:
    """The logarithm of a site's value, or during natural-gradient steps its expected logarithm.

    Use it in place of ``value.log()`` to keep a Dirichlet or Gamma site conjugate. Only index,
    reshape, scale and add the result.

    Parameters
    ----------
    value : (...) tensor
        As ``pyro.sample`` returned it.

    Returns
    -------
    (...) tensor
        Of the same shape.
    """
    return _read(value, "log", _log)


def expect_reciprocal(value: Tensor) -> Tensor:
    """1 / value, or its expectation."""
    return _read(value, "reciprocal", torch.reciprocal)


def expect_log_det(value: Tensor) -> Tensor:
    """log det value, or its expectation."""
    return _read(value, "log_det", lambda v: log_det(torch.linalg.cholesky(v)))


def expect_outer(value: Tensor) -> Tensor:
    """value value', or its expectation."""
    return _read(value, "outer", lambda v: v[..., :, None] * v[..., None, :])


def at_point(value: Tensor, names: Iterable[str]) -> Tensor:
    """A copy that carries these statistics of the value itself, as if it were known exactly."""
    readers = {
        "value": expect,
        "log": expect_log,
        "reciprocal": expect_reciprocal,
        "log_det": expect_log_det,
        "outer": expect_outer,
    }
    plain = value.detach()
    return carry(value.detach(), {name: readers[name](plain) for name in names})


def times(matrix: Tensor, factor: float) -> Tensor:
    """A constant times a positive-definite matrix, carrying its expectations along."""
    shift = matrix.shape[-1] * matrix.new_tensor(factor).log()
    statistics = {"value": factor * expect(matrix), "log_det": expect_log_det(matrix) + shift}
    return carry(factor * matrix, statistics)


def diagonal(entries: Tensor) -> Tensor:
    """The diagonal matrices with these positive entries, carrying their expectations along."""
    statistics = {"value": expect(entries).diag_embed(), "log_det": expect_log(entries).sum(-1)}
    return carry(entries.diag_embed(), statistics)


def identity_over(scale: Tensor, size: int) -> Tensor:
    """The identity matrix over a scale, which stays conjugate if that is InverseGamma.

    Parameters
    ----------
    scale : (...) tensor
        As ``pyro.sample`` returned it.
    size : int
        The matrix's rows.

    Returns
    -------
    (..., size, size) tensor
        For the rate of a `Wishart`.
    """
    eye = torch.eye(size, dtype=scale.dtype, device=scale.device)
    reciprocal = expect_reciprocal(scale)[..., None, None]
    statistics = {"value": reciprocal * eye, "log_det": -size * expect_log(scale)}
    return carry(eye / scale[..., None, None], statistics)


def natural_parameters(*tensors: Tensor) -> tuple[Tensor, ...]:
    """Copies that are separate nodes of the autograd graph, so each has its own gradient.

    A distribution whose log density is convex in such a tuple, and depends on the global sites
    through it alone, exposes it as `natural`. The gradient is then a sufficient statistic.
    """
    return tuple(tensor.clone() for tensor in tensors)
