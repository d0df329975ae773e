"""Remove the upward bias that a finite amount of data gives to an estimate of coherence."""

import numpy as np
from scipy.special import gammaln

from pyrodyn.analysis.spectral.fourier import Transform

_FEWEST_ESTIMATES = 2


def effective_count(
    transform: Transform,
    starts: np.ndarray,
    gate: np.ndarray | None,
    shares: np.ndarray | None = None,
) -> float:
    """The effective number of independent estimates in a cross spectrum.

    The noise is assumed to be locally white. Windows begin at `starts` and are weighted by
    `shares`, and the samples are multiplied by `gate`. With G the matrix of inner products of all
    the gated tapers, the count is (tr G)^2 / sum(G^2).
    """
    tapers, length = transform.tapers, transform.length
    shares = np.ones(len(starts)) if shares is None else shares.astype(float)
    trace = squares = 0.0
    for apart in range(len(starts)):
        shifts = starts[apart:] - starts[: len(starts) - apart]
        if shifts.min() >= length:
            break
        for shift in np.unique(shifts[shifts < length]):
            earlier = np.flatnonzero(shifts == shift)
            overlap = length - shift
            products = (tapers[:, None, shift:] * tapers[:, :overlap]).reshape(-1, overlap)
            energy = np.ones((1, overlap))
            if gate is not None:
                energy = gate[starts[earlier + apart, None] + np.arange(overlap)] ** 2
            inner = energy @ products.T
            both = shares[earlier] * shares[earlier + apart]
            squares += (2 if apart else 1) * np.sum(both * np.sum(inner**2, axis=1))
            if not apart:
                trace = np.sum(shares * inner[:, :: len(tapers) + 1].sum(axis=1))
    return float(trace**2 / squares) if squares > 0 else 0.0


def corrected(coherence: np.ndarray, count: float) -> np.ndarray:
    """The coherence's modulus, less a term that makes its mean zero if the true coherence is zero.

    In that case (1 - coherence^2)^(count - 1) is uniform, with a mean of one half. Subtracting
    twice this quantity times the modulus's known mean therefore cancels the bias. The term vanishes
    for a coherence well above the noise.
    """
    if count < _FEWEST_ESTIMATES:
        return np.full_like(coherence, np.nan)
    chance = np.exp(gammaln(count) + gammaln(1.5) - gammaln(count + 0.5))
    bias = 2 * float(chance) * (1 - coherence**2) ** (count - 1)
    return (coherence - bias).astype(coherence.dtype)
