"""From a statistic and its resampled values to p-values, corrected for many entries."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from pyrodyn._utils.errors import InputError
from pyrodyn.analysis.group import resampling
from pyrodyn.analysis.group.resampling import Problem

Strength = Callable[[np.ndarray], np.ndarray]  # maps (draw, entry) statistics to their sizes
_ADJACENT = ("time", "frequency")
_TIE = 1 - 1e-6  # so that rounding cannot put a statistic above its own copy
_ENOUGH_BEYOND = 10  # draws beyond the data, after which a p-value is known well enough
_FINEST = 0.005  # the smallest corrected p that more draws are made for
_MOST_SIGNS = 4_000_000  # drawn at once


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


def refined(
    problem: Problem, observed: np.ndarray, p: np.ndarray, counts: Sequence[int], seed: int
) -> tuple[np.ndarray, int]:
    """Uncorrected p-values fine enough for the false discovery rate, and the most draws made.

    `p` is (way of resampling, entry), from `counts` draws each. No p can be under one over the
    number of draws, so among many tests a few true effects could never pass. The entries that the
    null has seldom exceeded get more draws (Besag and Clifford 1991), and the work stays linear.
    """
    totals = np.repeat(np.array(counts, float)[:, None], len(observed), axis=1)
    beyond, n_tests = np.round(p * totals), np.isfinite(observed).sum()
    for turn in itertools.count(1):
        is_open = np.isfinite(observed) & (beyond < _ENOUGH_BEYOND).all(axis=0)
        # The open entries share the highest ranks, and the correction divides by the rank.
        if not is_open.any() or totals[:, is_open].min() * is_open.sum() * _FINEST >= n_tests:
            break
        part = replace(problem, y=problem.y[:, is_open])
        n_draws = int(np.clip(totals.max(), 1000, _MOST_SIGNS // len(part.y)))
        nulls = resampling.nulls(part, resampling.subsets_of(part), n_draws, [seed, turn], False)
        for way, null in enumerate(nulls):
            for statistics in null:
                is_beyond = np.abs(statistics) >= _TIE * np.abs(observed[is_open])
                beyond[way, is_open] += is_beyond.sum(axis=0)
        totals[:, is_open] += n_draws
    return (beyond / totals).max(axis=0), int(totals.max())
