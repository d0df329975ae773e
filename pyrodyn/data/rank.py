"""The rank of recordings at the precision with which they were stored.

Rounding to 16 bits fills the directions that referencing or ICA emptied with noise of a known size:
a twelfth of the squared step. A model would take that noise for signal, and since its size follows
the amplifier's range, states would tell files apart.
"""

from dataclasses import dataclass

import numpy as np

from pyrodyn._utils.errors import InputError, listing
from pyrodyn.data.moments import rank_tolerance

_ROWS = 2000  # that are looked at, or as many as _ROWS_PER_CHANNEL asks for
_ROWS_PER_CHANNEL = 5  # with fewer, small eigenvalues are owed to the sample size
_MOST_CHANNELS = 1000
_SIGNAL_ABOVE = 4  # times the variance of rounding; a file may have been rounded twice
_FEWEST_LEVELS = 20  # a channel with fewer is discrete by nature, not by rounding


@dataclass(frozen=True)
class Resolved:
    """A covariance matrix, and the variance that rounding adds to each channel."""

    covariance: np.ndarray
    noise: np.ndarray

    def __add__(self, other: "Resolved") -> "Resolved":
        return Resolved(self.covariance + other.covariance, self.noise + other.noise)

    @property
    def rank(self) -> int:
        """The directions that hold more than rounding."""
        scale = np.sqrt(np.maximum(self.noise, 1e-300))
        spectrum = np.linalg.eigvalsh(self.covariance / scale / scale[:, None])
        floor = max(_SIGNAL_ABOVE, len(scale) * np.finfo(float).eps * spectrum[-1])
        return int(np.sum(spectrum > floor))


def resolved(values: np.ndarray) -> Resolved | None:
    """From some rows of a recording; None if it is too short or too wide to tell."""
    size = values.shape[1]
    some = values[:: max(1, len(values) // max(_ROWS, 2 * _ROWS_PER_CHANNEL * size))]
    some = some[~np.isnan(some).any(axis=1)].astype(float)
    if len(some) < _ROWS_PER_CHANNEL * size or not 1 < size <= _MOST_CHANNELS:
        return None
    covariance = np.cov(some.T)
    single_precision = rank_tolerance(size) * np.diag(covariance) / _SIGNAL_ABOVE
    return Resolved(covariance, _steps(some) ** 2 / 12 + single_precision)


def _steps(values: np.ndarray) -> np.ndarray:
    """The spacing of the grid on which each channel's values lie; zero where there is none."""
    gaps = np.diff(np.sort(values, axis=0), axis=0)
    steps = np.where(gaps > 0, gaps, np.inf).min(axis=0)
    multiples = gaps / steps
    # Rounding to single precision blurs the grid, so only the small gaps are tried against it.
    is_small = (multiples > 0) & (multiples < 10)
    is_off = is_small & (np.abs(multiples - np.round(multiples)) > 0.2)
    on_grid = (is_small.sum(axis=0) >= _FEWEST_LEVELS) & ~is_off.any(axis=0)
    return np.where(on_grid, steps, 0.0)


def rank_advice(
    ranks: dict[str, int], pooled: Resolved | None, n_lags: int, n_prepared: int
) -> list[str]:
    """Raise if all the recordings lack the same directions, and warn if some lack their own.

    PCA drops a direction that all lack, so that matters only if it keeps more than the embedded
    rank. One recording's own may be kept by as few as `n_prepared` channels above its rank.
    """
    if pooled is None:
        return []
    size, shared = len(pooled.noise), pooled.rank
    if max(ranks.values()) < size and shared < size and shared * n_lags < n_prepared:
        raise InputError(
            f"The data have rank {shared} but {size} channels, at the precision of their files, as "
            f"after average referencing or ICA cleaning. Add prepare.PCA({shared * n_lags}), or "
            "fewer components."
        )
    short = {name: rank for name, rank in ranks.items() if rank < min(shared, n_prepared)}
    if not short:
        return []
    found = listing(f"{name} has rank {rank}" for name, rank in short.items())
    return [
        f"With {size} channels, {found}, at the precision of its file, as after ICA cleaning or "
        "interpolation. A state may then stand for that recording alone. If one does, use "
        f"prepare.PCA({min(short.values())}) or fewer components."
    ]
