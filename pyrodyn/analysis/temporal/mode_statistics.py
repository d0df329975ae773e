"""Statistics of mixing coefficients."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.lazy_list import Lazy
from pyrodyn.analysis import inputs
from pyrodyn.analysis.networks import two_gaussians

_FITTED_SAMPLES = 100_000
_BINS = 60


def summarize_modes(time_courses: Any) -> xr.Dataset:
    """The size and variability of each mode's mixing coefficient.

    Parameters
    ----------
    time_courses : list of DataArray (time, state)
        From `Fit.time_courses`.

    Returns
    -------
    xarray.Dataset
        ``mean`` and ``standard_deviation`` (recording, state), and ``correlation`` (recording,
        state, state_2), all without unit.
    """
    results = []
    for array in inputs.per_recording(time_courses):
        alpha = inputs.weights(array)
        alpha = alpha[~np.isnan(alpha[:, 0])]
        with np.errstate(divide="ignore", invalid="ignore"):
            mean = alpha.sum(axis=0) / len(alpha)
            covariance = (alpha - mean).T @ (alpha - mean) / len(alpha)
            spread = np.sqrt(np.diag(covariance))
            own = {
                "mean": mean,
                "standard_deviation": spread,
                "correlation": covariance / np.outer(spread, spread),
            }
        results.append((inputs.labels_of(array), own))
    return inputs.by_recording(
        results, dict.fromkeys(own, ("state",)) | {"correlation": ("state", "state_2")}
    )


def _logits(array: xr.DataArray) -> np.ndarray:
    alpha = inputs.weights(array).clip(1e-10, 1 - 1e-10)
    return np.log(alpha / (1 - alpha))


def activation_mixtures(time_courses: object, seed: int = 0) -> xr.Dataset:
    """The two Gaussians by which `activations` tells when each mode is active (DyNeMo, Figure 9b).

    Parameters
    ----------
    time_courses : list of DataArray (time, state)
        From `Fit.time_courses`.
    seed : int
        The same seed gives the same result.

    Returns
    -------
    Dataset
        The ``weight``, ``mean`` and ``standard_deviation`` of each (state, component); the
        ``threshold``; and a histogram of the logits, as ``density`` at (state, bin) ``logit``.
    """
    arrays = inputs.per_recording(time_courses)
    rng, each = np.random.default_rng(seed), max(10, _FITTED_SAMPLES // len(arrays))
    pooled = np.concatenate([rng.permutation(_logits(array))[:each] for array in arrays])
    columns = [column[np.isfinite(column)] for column in pooled.T]
    components, thresholds = zip(*(two_gaussians(column, seed) for column in columns))
    with np.errstate(invalid="ignore"):
        histograms = [np.histogram(column, _BINS, density=True) for column in columns]
    densities, edges = map(np.array, zip(*histograms))
    names = ("weight", "mean", "standard_deviation")
    variables = {
        n: (("state", "component"), np.array(components)[..., i]) for i, n in enumerate(names)
    }
    return xr.Dataset(
        variables
        | {"threshold": ("state", list(thresholds)), "density": (("state", "bin"), densities)},
        {
            "state": inputs.labels_of(arrays[0])["state"],
            "component": ["inactive", "active"],
            "logit": (("state", "bin"), (edges[:, 1:] + edges[:, :-1]) / 2),
        },
    )


def state_composition(
    states: object, state_covariances: xr.DataArray, modes: object, mode_covariances: xr.DataArray
) -> xr.DataArray:
    """The share of each state's power that each mode explains (DyNeMo, Figure 11b).

    It is the mode's mean coefficient while the state is active, times the ratio of the traces of
    their covariances. The two fits must be to the same data, prepared alike.

    Parameters
    ----------
    states, modes : list of DataArray (time, state)
        The two fits' time courses.
    state_covariances, mode_covariances : DataArray (state, channel, channel_2)
        Their ``covariances``.

    Returns
    -------
    DataArray (state, mode)
        Fractions.
    """
    discrete, mixed = inputs.per_recording(states), inputs.per_recording(modes)
    is_alike = (
        len(discrete) == len(mixed) and state_covariances.shape[1:] == mode_covariances.shape[1:]
    )
    if not is_alike or any(a.sizes["time"] != b.sizes["time"] for a, b in zip(discrete, mixed)):
        raise InputError(
            "The states and the modes must be of the same data, prepared in the same way."
        )
    together = np.zeros((len(state_covariances), len(mode_covariances)))
    for a, b in zip(discrete, mixed):
        together += np.nan_to_num(inputs.weights(a)).T @ np.nan_to_num(inputs.weights(b))
    state_power = np.einsum("kcc->k", state_covariances.values)
    mode_power = np.einsum("kcc->k", mode_covariances.values)
    with np.errstate(invalid="ignore"):
        shares = together / together.sum(axis=1, keepdims=True) * mode_power / state_power[:, None]
    coords = {"state": range(len(shares)), "mode": range(len(mode_power))}
    return xr.DataArray(shares, coords, list(coords), "explained_power")


def activations(time_courses: Any, seed: int = 0) -> Sequence[xr.DataArray]:
    """When each mode is active.

    As in the DyNeMo paper, a two-component Gaussian mixture is fitted to each mode's
    logit-transformed coefficients, over all recordings. Several modes, or none, may be active.

    Parameters
    ----------
    time_courses : list of DataArray (time, state)
        From `Fit.time_courses`.
    seed : int
        The same seed gives the same result.

    Returns
    -------
    list of DataArray (time, state)
        Ones where a mode is active, zeros elsewhere and NaN in gaps.
    """
    arrays = inputs.per_recording(time_courses)
    cuts = activation_mixtures(arrays, seed)["threshold"].values

    def one(i: int) -> xr.DataArray:
        values = _logits(array := arrays[i].transpose("time", "state"))
        is_active = np.where(np.isnan(values), np.nan, values >= cuts)
        return array.copy(data=is_active).rename("activation")

    results = Lazy(len(arrays), one)
    return results if isinstance(arrays, Lazy) else list(results)
