"""Random weights for the units, under which a weighted mean varies as Student's t says it should.

Take n values with the sum of squares S about their mean. Under Dirichlet(a, ..., a) weights, their
weighted mean has the variance S / (n (n a + 1)). The usual a = 1 gives S / (n (n + 1)), which is
less than the squared standard error, S / (n (n - 1)), and ignores that S is itself an estimate.
Here each draw has its own a, with n a + 1 drawn from a chi-square with n - 1 degrees of freedom.
The variance S / (n chi-square) then makes the scale mixture that is Student's t.
"""

import numpy as np
from scipy.special import chdtri

_LEAST_WEIGHT = 1e-6  # so that no unit's statistics vanish into rounding


def effective_count(sizes: np.ndarray) -> np.ndarray:
    """The number of equal units that would average as well as these do, along the first axis."""
    return sizes.sum(0) ** 2 / np.maximum((sizes**2).sum(0), np.finfo(float).tiny)


def draw_weights(sizes: np.ndarray, n_draws: int, rng: np.random.Generator) -> np.ndarray:
    """(draw, unit) weights for units of these sizes. Every draw keeps the study's total size."""
    count, effective = len(sizes), effective_count(sizes)
    # One draw from each slice of the chi-square, so that few draws have the right share of wide ones.
    levels = (rng.permutation(n_draws) + 0.5) / n_draws
    chi_square = chdtri(effective - 1, levels)
    concentration = np.maximum(chi_square / effective - 1 / count, 0.25 / count)
    weights = np.stack([rng.dirichlet(np.full(count, a)) for a in concentration])
    weights = np.maximum(weights, _LEAST_WEIGHT / count)
    return weights * sizes.sum() / (weights @ sizes)[:, None]
