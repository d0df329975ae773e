"""Stand-ins for the missing entries of samples that an observation model keeps."""

import numpy as np


def filled(values: np.ndarray) -> np.ndarray:
    """A copy in which only whole rows are NaN.

    A channel's own values stand in for its missing ones, so that its mean and variance stay as
    they are for standardising and for the priors' scale. The likelihood never sees them.
    """
    is_missing = np.isnan(values)
    if not (is_partial := is_missing.any(axis=1) & ~is_missing.all(axis=1)).any():
        return values
    out, rng = values.copy(), np.random.default_rng(0)
    for channel, lacks in enumerate(is_missing.T):
        present = values[~lacks, channel]
        if not len(present):  # missing throughout: the other channels' values are all there is
            present = values[~is_missing]
        rows = lacks & is_partial
        out[rows, channel] = rng.choice(present, rows.sum())
    return out
