"""Remove the part of an estimated coherence that is owed to the amount of data."""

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
    """How many independent estimates a cross spectrum is worth, if the noise is locally white.

    Windows begin at `starts` and count by their `shares`, and the samples are multiplied by `gate`.
    With G the inner products of all the gated tapers, the count is (tr G)^2 / sum(G^2).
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
    """The modulus, less a term that makes its mean zero where the true coherence is zero.

    There, (1 - coherence^2)^(count - 1) is uniform, and so twice that times the modulus's known
    mean cancels it. The term vanishes for a coherence that is clear of the noise.
    """
    if count < _FEWEST_ESTIMATES:
        return np.full_like(coherence, np.nan)
    chance = np.exp(gammaln(count) + gammaln(1.5) - gammaln(count + 0.5))
    bias = 2 * float(chance) * (1 - coherence**2) ** (count - 1)
    return (coherence - bias).astype(coherence.dtype)
