"""Placeholder values for missing entries, for observation models that keep incomplete samples."""

from collections.abc import Iterable

import numpy as np


def channel_moments(recordings: Iterable[np.ndarray]) -> np.ndarray:
    """The (2, channel) mean and standard deviation of the values that are not missing."""
    arrays = (np.ma.masked_invalid(values.astype(float)) for values in recordings)
    each = np.ma.stack([np.ma.stack([own.count(0), own.mean(0), own.var(0)]) for own in arrays], 1)
    counts, means, variances = each.filled(0)
    weights = counts / np.maximum(counts.sum(axis=0), 1)
    mean = np.sum(weights * means, axis=0)
    return np.stack([mean, np.sqrt(np.sum(weights * (variances + (means - mean) ** 2), axis=0))])


def filled(values: np.ndarray, elsewhere: np.ndarray | None) -> np.ndarray:
    """A copy of `values` with the missing entries filled in, except in wholly missing rows.

    Each is filled with a random draw from its channel's observed values, so that the mean and
    variance used for standardising and for scaling the priors do not change. The likelihood ignores
    the filled entries. A channel with no observed values is drawn from a normal distribution with
    the moments `elsewhere`, which are its `channel_moments` in the other recordings.
    """
    is_missing = np.isnan(values)
    if not (is_partial := is_missing.any(axis=1) & ~is_missing.all(axis=1)).any():
        return values
    out, rng = values.copy(), np.random.default_rng(0)
    for channel, lacks in enumerate(is_missing.T):
        present = values[~lacks, channel]
        if not len(present) and elsewhere is not None:
            present = rng.normal(elsewhere[0, channel], elsewhere[1, channel], len(values))
        elif not len(present):  # in new data, where nothing is learnt from them
            present = values[~is_missing]
        rows = lacks & is_partial
        out[rows, channel] = rng.choice(present, rows.sum())
    return out
