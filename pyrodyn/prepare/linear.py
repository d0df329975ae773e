"""Standardising, time-delay embedding and principal components."""

import operator
from contextlib import nullcontext
from dataclasses import replace
from functools import reduce
from typing import Self

import numpy as np
from scipy import linalg

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.validation import require_int
from pyrodyn.data import limits, spans
from pyrodyn.data.moments import Moments, moments, rank_tolerance
from pyrodyn.kernels import threads
from pyrodyn.prepare.signal import Signal, Step, Survey
from pyrodyn.prepare.units import Balanced, UnitStep, require_label


def _channel_moments(signal: Signal) -> np.ndarray:
    """Count, mean and variance of each channel, as (3, channel), without the whole covariance."""
    count = signal.timeline.sizes.sum()
    if signal.lags > 1:
        full = signal.moments()
        mean, variance = full.mean, np.diag(full.covariance)
    else:
        mean = np.einsum("tc->c", signal.values, dtype=np.float64) / max(count, 1)
        centred = signal.values - mean.astype(signal.values.dtype)
        variance = np.einsum("tc,tc->c", centred, centred, dtype=np.float64) / max(count, 1)
    return np.stack([np.full(len(mean), count), mean, variance])


class Standardize(UnitStep):
    """Give each channel zero mean and unit variance.

    Parameters
    ----------
    pooled : bool
        By default each recording is standardised by itself. With True, one mean and scale per
        channel are learnt from the training data, so differences between recordings remain.
    by : str, optional
        A label such as ``"subject"``, whose recordings share one mean and scale. Differences between
        a person's conditions then remain. Each recording counts equally, whatever its length.
    centre_each : bool
        With `by`, remove each recording's own mean and share only the scale. This suits signals
        whose offset means nothing, such as EEG and fMRI, but not amplitude envelopes.
    """

    def __init__(
        self, pooled: bool = False, by: str | None = None, centre_each: bool = False
    ) -> None:
        self.pooled, self.centre_each = bool(pooled), bool(centre_each)
        self.by = None if by is None else require_label(by)
        if self.pooled and (by or centre_each):
            raise InputError("pooled=True gives all recordings one mean and scale. Give it alone.")

    def __repr__(self) -> str:
        return super().__repr__() if self.by else f"Standardize(pooled={self.pooled})"

    def _sums(self, signal: Signal) -> Balanced:
        counts, mean, variance = _channel_moments(signal)
        return Balanced.of(counts[0], mean, variance)

    def _row(self, unit: Balanced) -> dict[str, np.ndarray]:
        return {"means": unit.mean, "scales": np.sqrt(unit.spread(not self.centre_each))}

    def _learn(self, survey: Survey) -> Self:
        if not self.pooled:
            return self._meet(survey) if self.by else self
        counts, means, variances = np.stack(list(survey(_channel_moments)), axis=1)
        weights = counts / np.maximum(counts.sum(axis=0), 1)
        mean = np.sum(weights * means, axis=0)
        variance = np.sum(weights * (variances + (means - mean) ** 2), axis=0)
        return self._knowing(mean=mean, scale=np.sqrt(variance))

    def _apply(self, signal: Signal, reference: Signal) -> Signal:
        if not len(signal.values):
            return signal
        if self.pooled:
            mean, scale = self._learnt["mean"], self._learnt["scale"]
        else:
            mean, scale = self._learnt_for(reference, "means", "scales")
            if self.by and self.centre_each:
                mean = _channel_moments(reference)[1]
        if not (scale > 0).all():
            raise InputError(
                f"{signal.timeline.name}: cannot standardise channel "
                f"{signal.channels[scale.argmin()]}, which is flat or has too few samples. "
                "Leave out the channel or the recording."
            )
        if signal.lags > 1:
            return replace(
                signal, shift=signal.shift + mean * signal.scale, scale=signal.scale * scale
            )
        values = signal.values.astype(np.result_type(signal.values, signal.dtype), copy=False)
        values = values - mean.astype(values.dtype)
        values /= scale.astype(values.dtype)
        return replace(signal, values=values)


class TimeDelayEmbed(Step):
    """Add lagged copies of each channel: ``TimeDelayEmbed(15)`` uses lags -7 to 7.

    The copies are ordered lag by lag. Samples too close to a segment's edge to have all their lags
    are dropped, and are gaps in the results.

    Parameters
    ----------
    n_lags : int
        The odd number of copies, which are one sample apart.
    """

    def __init__(self, n_lags: int) -> None:
        self.n_lags = require_int("TimeDelayEmbed's n_lags", n_lags)
        if n_lags % 2 == 0:
            raise InputError(f"n_lags must be odd, so that lag 0 is central; try {n_lags + 1}.")

    def _apply(self, signal: Signal, reference: Signal) -> Signal:
        signal, half = signal.dense(), self.n_lags // 2
        values, long = signal.values, signal.timeline.sizes >= self.n_lags
        if not long.all():
            values = values[spans.indices(signal.segments[long])]
        names = [f"{name}[{lag:+d}]" for lag in range(-half, half + 1) for name in signal.channels]
        limits.require_at_most(
            len(names), limits.MAX_EMBEDDED, "embedded channels", "Use fewer lags, or PCA first."
        )
        timeline = signal.timeline.trimmed(half, half)
        return Signal(values, timeline, names, signal.dtype, self.n_lags)


def _checked_moments(signal: Signal) -> Moments:
    size = len(signal.channels)
    limits.require_memory(
        48.0 * size**2, f"PCA of {size} channels", "Use fewer channels or fewer lags."
    )
    return signal.moments()


class PCA(Step):
    """Project on the training data's leading principal components.

    Parameters
    ----------
    n_components : int
        How many to keep.
    whiten : bool
        Scale each component to unit variance.
    at_most : bool
        Take fewer if the data's rank is lower, which is otherwise an error.
    """

    def __init__(self, n_components: int, whiten: bool = False, at_most: bool = False) -> None:
        self.n_components = require_int("PCA's n_components", n_components)
        self.whiten, self.at_most = bool(whiten), bool(at_most)

    def _learn(self, survey: Survey) -> Self:
        pooled = reduce(operator.add, survey(_checked_moments))
        if pooled.count < 2:
            raise InputError(
                "Too few samples are left for PCA. Use longer recordings or fewer lags."
            )
        covariance = pooled.covariance
        size = len(covariance)
        wanted = (max(size - self.n_components, 0), size - 1)
        with threads.borrowed_from_blas() if size < 1000 else nullcontext():
            variances, vectors = linalg.eigh(covariance, subset_by_index=wanted, check_finite=False)
        rank = int(np.sum(variances > rank_tolerance(size) * variances[-1]))
        if rank < (1 if self.at_most else self.n_components):
            raise InputError(
                f"PCA({self.n_components}) asks for more components than the data have: their rank "
                f"is {rank}, from {pooled.count:g} samples of {size} channels. "
                f"Use PCA({rank}) or fewer; standardise first if the channels' units differ."
            )
        variances, vectors = variances[::-1][:rank].copy(), vectors[:, ::-1][:, :rank]
        # Embedded components are symmetric in lag, so the largest entry cannot fix the sign.
        vectors = vectors * np.sign(
            np.einsum("c,cm->m", np.arange(1, size + 1) ** 0.5, vectors**2 * vectors)
        )
        return self._knowing(
            mean=pooled.mean,
            components=vectors,
            variance=variances,
            explained=variances / np.trace(covariance),
        )

    def _apply(self, signal: Signal, reference: Signal) -> Signal:
        matrix = self._learnt["components"]
        if self.whiten:
            matrix = matrix / np.sqrt(self._learnt["variance"])
        names = [f"PC{i + 1}" for i in range(matrix.shape[1])]
        return signal.project(self._learnt["mean"], matrix, names)


def lagged_correlation(signal: Signal, n_lags: int) -> np.ndarray:
    """Correlations between channels at lags 0 to n_lags - 1, as (lag, channel, channel)."""
    signal, size = signal.dense(), len(signal.channels)
    covariance = moments(signal.values, signal.segments, n_lags).covariance
    scale = np.sqrt(np.maximum(np.diag(covariance)[:size], 1e-300))
    return covariance[:size].reshape(size, n_lags, size).swapaxes(0, 1) / np.outer(scale, scale)
