"""Corrections for source-reconstructed parcel time courses."""

from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.validation import require_int
from pyrodyn.data.moments import rank
from pyrodyn.prepare.linear import lagged_correlation
from pyrodyn.prepare.signal import Signal, Step, Survey


class Orthogonalize(Step):
    """Symmetric leakage correction (Colclough et al. 2015), for each recording by itself.

    Finds the uncorrelated time courses closest to the centred originals. The iteration between
    rotation and scales needs only the covariance matrix.
    """

    def _apply(self, signal: Signal, reference: Signal) -> Signal:
        own, size = reference.moments(), len(signal.channels)
        if (found := rank(own.covariance)) < size:
            raise InputError(
                f"{signal.timeline.name} has rank {found} but {size} channels, so they cannot be "
                f"made orthogonal. Use a parcellation with at most {found} parcels."
            )
        covariance = own.covariance / np.trace(own.covariance)
        root, scales = np.linalg.cholesky(covariance).T, np.sqrt(np.diag(covariance))
        for _ in range(1000):
            left, _, right = np.linalg.svd(root * scales)
            rotation, previous = left @ right, scales
            scales = np.sum(root * rotation, axis=0)
            if np.allclose(scales, previous, rtol=1e-9, atol=0):
                break
        return signal.project(own.mean, np.linalg.solve(root, rotation * scales), signal.channels)


class AlignSigns(Step):
    """Flip channels so that each recording's lagged correlations best match a group template.

    The sign of a source time course is arbitrary. The template is learnt from the training data.

    Parameters
    ----------
    n_lags : int
        Correlations are compared at this many lags, from zero samples on.
    """

    def __init__(self, n_lags: int = 8) -> None:
        self.n_lags = require_int("AlignSigns' n_lags", n_lags)

    def _learn(self, survey: Survey) -> Self:
        correlations = partial(lagged_correlation, n_lags=self.n_lags)
        template = None
        for _ in range(2):  # against the running sum first, and then against the whole group's
            total = None
            for own in survey(correlations):
                target = total if template is None else template
                signs = np.ones(own.shape[1]) if target is None else _signs(own, target)
                total = own * np.outer(signs, signs) + (0 if total is None else total)
            template = total
        return self._knowing(template=np.asarray(template))

    def _apply(self, signal: Signal, reference: Signal) -> Signal:
        signs = _signs(lagged_correlation(reference, self.n_lags), self._learnt["template"])
        signal = signal.dense()
        return replace(signal, values=signal.values * signs.astype(signal.values.dtype))


def _signs(own: np.ndarray, template: np.ndarray) -> np.ndarray:
    """Maximise s' A s over signs: start from A's leading eigenvector, then flip one at a time."""
    agreement = np.sum(own * template, axis=0)
    agreement = agreement + agreement.T
    np.fill_diagonal(agreement, 0)
    signs = np.where(np.linalg.eigh(agreement)[1][:, -1] < 0, -1.0, 1.0)
    while (support := signs * (agreement @ signs)).min() < -1e-12:
        signs[support.argmin()] *= -1
    return signs * np.sign(signs.sum() + signs[0] / 2)  # flip as few as possible
