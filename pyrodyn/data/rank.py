"""The rank of recordings at the precision with which they were stored.

Referencing or ICA leaves some directions with no variance. Rounding to 16 bits then fills those
directions with quantisation noise, whose variance is a twelfth of the squared step. A model would
treat that noise as signal. Its size depends on the amplifier's range, so states would separate
files.
"""

from dataclasses import dataclass

import numpy as np

from pyrodyn._utils.errors import InputError, listing
from pyrodyn.data.moments import rank_tolerance

_ROWS = 2000  # rows examined, or more if _ROWS_PER_CHANNEL requires it
_ROWS_PER_CHANNEL = 5  # with fewer, small eigenvalues reflect the sample size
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
        """The number of directions whose variance exceeds the rounding noise."""
        scale = np.sqrt(np.maximum(self.noise, 1e-300))
        spectrum = np.linalg.eigvalsh(self.covariance / scale / scale[:, None])
        floor = max(_SIGNAL_ABOVE, len(scale) * np.finfo(float).eps * spectrum[-1])
        return int(np.sum(spectrum > floor))


def resolved(values: np.ndarray) -> Resolved | None:
    """Estimate a recording's covariance and rounding noise from a subsample of its rows.

    The result is None if the recording has too few samples, one channel, or too many channels.
    """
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
    """Raise if all recordings are rank deficient together, and warn if only some of them are.

    PCA drops a direction that every recording lacks, so a shared deficiency matters only if the
    `n_prepared` channels exceed the rank after embedding. A direction that only one recording lacks
    can survive PCA whenever `n_prepared` exceeds that recording's rank.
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
