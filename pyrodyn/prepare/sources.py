"""Corrections for source-reconstructed parcel time courses."""

from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.validation import require_int
from pyrodyn.data.moments import moments, rank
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
        if "embedded_template" in self._learnt:  # a published model's
            signs = _published_signs(reference, self._learnt["embedded_template"], self.n_lags)
        else:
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


def osl_order(n_channels: int, n_lags: int) -> np.ndarray:
    """For each of osl-dynamics' embedded columns, its place here.

    It goes channel by channel with the newest sample first. Here it is lag by lag, oldest first.
    """
    return np.arange(n_lags * n_channels).reshape(n_lags, n_channels)[::-1].T.ravel()


def _published_signs(signal: Signal, template: np.ndarray, n_lags: int) -> np.ndarray:
    """The signs under which the embedded correlations correlate best with a template's.

    This is the criterion of Gohil et al. (2026), over the entries at least `n_lags` above the
    diagonal in osl-dynamics' order. Single flips climb from six starts.
    """
    signal, size = signal.dense(), len(signal.channels)
    order = osl_order(size, n_lags)
    own = moments(signal.values, signal.segments, n_lags).covariance[np.ix_(order, order)]
    scale = np.sqrt(np.maximum(own.diagonal(), 1e-300))
    own, is_used = own / scale / scale[:, None], np.triu(np.ones_like(own), n_lags)
    count = is_used.sum()

    def by_channels(entries: np.ndarray) -> np.ndarray:
        """The matrix M for which s' M s is the mean of the used entries after flipping by s."""
        sums = (entries * is_used).reshape(size, n_lags, size, n_lags).sum(axis=(1, 3))
        return (sums + sums.T) / (2 * count)

    products, plain = by_channels(own * template), by_channels(own)
    template_mean, mean_square = (
        np.sum(template * is_used) / count,
        np.sum(own**2 * is_used) / count,
    )

    def agreement(signs: np.ndarray) -> np.ndarray:
        """For each row of signs, Pearson's correlation up to a constant factor."""
        product, mean = (np.sum(signs @ matrix * signs, axis=-1) for matrix in (products, plain))
        return (product - mean * template_mean) / np.sqrt(np.maximum(mean_square - mean**2, 1e-300))

    def climbed(signs: np.ndarray) -> np.ndarray:
        while True:
            neighbours = signs * (1 - 2 * np.eye(size))
            if (found := agreement(neighbours)).max() <= agreement(signs) + 1e-12:
                return signs
            signs = neighbours[found.argmax()]

    leading = np.where(np.linalg.eigh(products)[1].T[:-3:-1] < 0, -1.0, 1.0)
    at_random = np.random.default_rng(0).choice([-1.0, 1.0], (3, size))
    return max(map(climbed, [np.ones(size), *leading, *at_random]), key=agreement)
