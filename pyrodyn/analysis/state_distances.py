"""How far apart the states of two sets are, judged by their moments in channel space."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from pyrodyn._utils.errors import InputError, listing

_RIDGE = 0.01  # of a state's mean variance; after PCA, its covariance in the channels is singular
_NEGLIGIBLE = 1e-5  # of the largest eigenvalue, with room for single precision
_WORTH_RESCALING = 0.5  # the share of the distance that is left once a gain is allowed for


def is_fit(states: object) -> bool:
    """Whether the object can map its states back to the channels, as a fit can."""
    return hasattr(type(states), "channel_covariances")


@dataclass(frozen=True)
class StateMoments:
    """The means and covariances of a set of states.

    Attributes
    ----------
    covariances : (state, lag, channel, channel)
        From lag 0 upwards, and NaN for a state that has no samples.
    means : (state, channel) or None
    channels : list of str
        Their positions, if they have no names.
    rate : float or None
        The lags in a second.
    """

    covariances: np.ndarray
    means: np.ndarray | None
    channels: list[str]
    rate: float | None = None

    @staticmethod
    def describes(states: object) -> bool:
        """Whether `of` takes this object."""
        if isinstance(states, xr.Dataset):
            return "covariance" in states
        if isinstance(states, xr.DataArray) and "time" in states.dims:
            return False
        return is_fit(states) or (not isinstance(states, Sequence) and np.ndim(states) >= 3)  # type: ignore[arg-type]

    @classmethod
    def of(cls, states: Any) -> Self:
        """The moments of a fit, of a Dataset that holds them, or of covariances alone."""
        covariances, means = states, None
        if is_fit(states):
            covariances, means = states.channel_covariances(lagged=True), states.channel_means()
            is_dead = covariances["state"].isin(states.diagnostics["dead_states"])
            covariances = covariances.where(~is_dead).assign_attrs(covariances.attrs)
        elif isinstance(states, xr.Dataset):
            covariances, means = states["covariance"], states.get("mean")
        elif not isinstance(states, xr.DataArray) and np.ndim(states) == 3:
            covariances = xr.DataArray(states, dims=("state", "channel", "channel_2"))
        if {*getattr(covariances, "dims", ())} - {"lag"} != {"state", "channel", "channel_2"}:
            raise InputError(
                "Covariances must be (state, channel, channel_2). Select or average over any other "
                "dimension, such as recording."
            )
        if "lag" not in covariances.dims:
            covariances = covariances.expand_dims(lag=[0])
        forwards = covariances.sel(lag=slice(0, None))
        return cls(
            forwards.transpose("state", "lag", "channel", "channel_2").values.astype(float),
            None if means is None else means.transpose("state", "channel").values,
            [str(name) for name in covariances["channel"].values],
            covariances.attrs.get("sampling_frequency"),
        )

    @property
    def is_named(self) -> bool:
        """Whether the channels have names other than their positions."""
        return not all(name.isdecimal() for name in self.channels)

    @property
    def variances(self) -> np.ndarray:
        """(state, channel)."""
        return np.einsum("kcc->kc", self.covariances[:, 0])

    def part(self, states: np.ndarray, channels: list[int], n_lags: int) -> Self:
        """Some states and channels, at the first lags."""
        covariances = self.covariances[states, :n_lags][:, :, channels][..., channels]
        means = None if self.means is None else self.means[states][:, channels]
        names = [self.channels[i] for i in channels]
        return replace(self, covariances=covariances, means=means, channels=names)

    def mapped(self, matrix: np.ndarray) -> Self:
        """The moments of the samples times a (channel, new channel) matrix."""
        means = None if self.means is None else self.means @ matrix
        return replace(self, covariances=matrix.T @ self.covariances @ matrix, means=means)


def distances(first: StateMoments, second: StateMoments) -> np.ndarray:
    """(state, state) squared distances, with NaN for a state that has no samples.

    Two sets may be in different units. Their gains are divided out if that explains much of the
    distance between matched states, and otherwise a state is matched with one of its own size.
    """
    sets = (first, second)
    used = [np.flatnonzero(_has_samples(each)) for each in sets]
    if not all(map(len, used)):
        raise InputError("No state has a finite covariance. Give states that have samples.")
    n_lags = min(each.covariances.shape[1] for each in sets) if first.rate == second.rate else 1
    a, b = (s.part(k, c, n_lags) for s, k, c in zip(sets, used, _shared_channels(first, second)))
    found = np.full([len(each.covariances) for each in sets], np.nan)
    if not _is_semidefinite(a) or not _is_semidefinite(b):
        found[np.ix_(*used)] = _by_pattern(a, b)
        return found
    as_given = _by_moments(a, b, any_gain=False)
    rescaled = _by_moments(_without_gains(a), _without_gains(b), any_gain=True)
    is_rescaled = _least_total(rescaled) < _WORTH_RESCALING * _least_total(as_given)
    # With equally many states no choice among them is left, so the gains tell nothing.
    found[np.ix_(*used)] = rescaled if is_rescaled or len(used[0]) == len(used[1]) else as_given
    return found


def _has_samples(states: StateMoments) -> np.ndarray:
    matrices = states.covariances[:, 0]
    return np.isfinite(matrices).all(axis=(1, 2)) & matrices.any(axis=(1, 2))


def _shared_channels(a: StateMoments, b: StateMoments) -> tuple[list[int], list[int]]:
    """The positions in each set of the channels that both have."""
    if a.is_named and b.is_named:
        shared = [name for name in a.channels if name in b.channels]
    elif set(a.channels) == set(b.channels):
        shared = a.channels
    elif len(a.channels) == len(b.channels):
        return list(range(len(a.channels))), list(range(len(b.channels)))
    else:
        shared = []
    if not shared:
        raise InputError(
            f"The states are not on the same channels: one set has {listing(a.channels, 3)}, and "
            f"the other {listing(b.channels, 3)}. Name the channels alike. After PCA, give the fits "
            "themselves or their channel_covariances()."
        )
    return [a.channels.index(name) for name in shared], [b.channels.index(name) for name in shared]


def _is_semidefinite(states: StateMoments) -> bool:
    eigenvalues = np.linalg.eigvalsh(states.covariances[:, 0])
    return bool(np.all(eigenvalues[:, 0] >= -_NEGLIGIBLE * eigenvalues[:, -1]))


def _by_pattern(a: StateMoments, b: StateMoments) -> np.ndarray:
    """One less the RV coefficient, for matrices that are no covariances, such as differences."""
    x, y = (each.covariances[:, 0].reshape(len(each.covariances), -1) for each in (a, b))
    x, y = (rows / np.linalg.norm(rows, axis=1, keepdims=True) for rows in (x, y))
    return 1 - x @ y.T


def _without_gains(states: StateMoments) -> StateMoments:
    """Each channel divided by its geometric mean standard deviation over the states."""
    # A channel without variance in some state takes its gain from the other states.
    gains = np.exp(np.ma.log(states.variances).mean(axis=0).filled(0) / 2)
    return states.mapped(np.diag(1 / gains))


def _whitened(a: StateMoments, b: StateMoments) -> tuple[StateMoments, StateMoments]:
    """Both sets in the coordinates in which a typical state of either is white."""
    matrices = np.concatenate([a.covariances[:, 0], b.covariances[:, 0]])
    # Each state counts alike, so that a loud one does not set the coordinates.
    powers = np.einsum("kcc->k", matrices)
    typical = np.mean(matrices / powers[:, None, None], axis=0) * np.exp(np.log(powers).mean())
    values, vectors = np.linalg.eigh(typical)
    kept = values > _NEGLIGIBLE * values[-1]
    whitener = vectors[:, kept] / np.sqrt(values[kept])
    return a.mapped(whitener), b.mapped(whitener)


def _coordinates(states: StateMoments) -> tuple[np.ndarray, np.ndarray]:
    """Each state's log covariance, and its autocorrelations at the later lags."""
    values, vectors = np.linalg.eigh(states.covariances[:, 0])
    values = values.clip(min=0) + _RIDGE * values.mean(axis=1, keepdims=True) + 1e-300
    logarithms = (vectors * np.log(values)[:, None]) @ vectors.swapaxes(1, 2)
    whiteners = ((vectors / np.sqrt(values)[:, None]) @ vectors.swapaxes(1, 2))[:, None]
    return logarithms, whiteners @ states.covariances[:, 1:] @ whiteners


def _squared(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The squared Euclidean distance of each entry of `a` from each of `b`."""
    return np.array([[np.sum((x - y) ** 2) for y in b] for x in a])


def _by_moments(a: StateMoments, b: StateMoments, any_gain: bool) -> np.ndarray:
    """The Fisher distance between Gaussians, with log-Euclidean coordinates for the covariances.

        |log C - log C'|^2 / 2 + |m - m'|^2 + the mean over lags of |R - R'|^2

    R is the autocorrelation, which tells apart embedded states that differ only in their spectra.
    With `any_gain`, the second set is first scaled by the factor that brings it nearest.
    """
    a, b = _whitened(a, b)
    (log_a, lagged_a), (log_b, lagged_b) = _coordinates(a), _coordinates(b)
    found = _squared(log_a, log_b) / 2 + _squared(lagged_a, lagged_b) / max(1, lagged_a.shape[1])
    if a.means is not None and b.means is not None:
        found += _squared(a.means, b.means)
    if not any_gain:
        return found
    # A gain adds a multiple of the identity to every logarithm. Try the one that each pair implies.
    size = log_a.shape[-1]
    gaps = (np.einsum("kcc->k", log_a)[:, None] - np.einsum("kcc->k", log_b)) / size
    tried = (found + size * ((gaps - gain) ** 2 - gaps**2) / 2 for gain in gaps.flat)
    return min(tried, key=_least_total)


def _least_total(costs: np.ndarray) -> float:
    """The total distance between the states of the best matching."""
    from scipy.optimize import linear_sum_assignment

    return float(costs[linear_sum_assignment(costs)].sum())
