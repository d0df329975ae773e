"""From a statistic and its resampled values to p-values, corrected for many entries."""

from collections.abc import Callable, Iterator

import numpy as np

from pyrodyn._utils.errors import InputError

Strength = Callable[[np.ndarray], np.ndarray]  # maps (draw, entry) statistics to their sizes
_ADJACENT = ("time", "frequency")
_TIE = 1 - 1e-6  # so that rounding cannot put a statistic above its own copy


def cluster_mass(sizes: dict[str, int], threshold: float) -> Strength:
    """A function that gives each entry its cluster's mass (Maris and Oostenveld 2007).

    A cluster is a set of adjacent entries beyond `threshold`, and its mass is their summed
    statistic.
    """
    from scipy import ndimage

    if not set(sizes) & set(_ADJACENT):
        raise InputError(
            f"Clusters run along time or frequency, and the values have {list(sizes)}. "
            "Use correction='max' or 'fdr'."
        )
    dims = ["draw", *sizes]
    neighbours = np.zeros([3] * len(dims), bool)
    for axis in (i for i, dim in enumerate(dims) if dim in _ADJACENT):
        neighbours[tuple(slice(None) if i == axis else 1 for i in range(len(dims)))] = True

    def strength(statistics: np.ndarray) -> np.ndarray:
        masses = np.zeros(statistics.size)
        for signed in (statistics, -statistics):
            above = (signed > threshold).reshape(-1, *sizes.values())
            labels = ndimage.label(above, neighbours)[0].ravel()
            masses += np.where(labels > 0, np.bincount(labels, signed.ravel())[labels], 0)
        return masses.reshape(statistics.shape)

    return strength


def p_values(
    observed: np.ndarray, null: Iterator[np.ndarray], strength: Strength
) -> tuple[np.ndarray, np.ndarray, int]:
    """The uncorrected p-values, the family-wise corrected p-values, and the number of draws.

    The correction compares each entry's `strength` with the largest strength in each draw from the
    null.
    """
    own = strength(observed[None])[0]
    # The data count as one of the draws.
    n_beyond, strongest = np.ones(len(observed)), [own.max(keepdims=True)]
    for statistics in null:
        n_beyond += np.sum(np.abs(statistics) >= _TIE * np.abs(observed), axis=0)
        strongest.append(strength(statistics).max(axis=1))
    ordered = np.sort(np.concatenate(strongest))
    count = len(ordered)
    return n_beyond / count, (count - np.searchsorted(ordered, _TIE * own)) / count, count
