"""Statistics of mixing coefficients."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pyrodyn._utils.lazy_list import Lazy
from pyrodyn.analysis import inputs
from pyrodyn.analysis.networks import upper_component

_FITTED_SAMPLES = 100_000


def summarize_modes(time_courses: Any) -> xr.Dataset:
    """Each mode's ``mean`` and ``standard_deviation``, and their ``correlation``, per recording."""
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


def activations(time_courses: Any, seed: int = 0) -> Sequence[xr.DataArray]:
    """Per recording, (time, state) ones where a mode is active, zeros elsewhere and NaN in gaps.

    As in the DyNeMo paper, a two-component Gaussian mixture is fitted to each mode's
    logit-transformed coefficients, over all recordings. Several modes, or none, may be active.
    """
    arrays = inputs.per_recording(time_courses)

    def logits(array: xr.DataArray) -> np.ndarray:
        alpha = inputs.weights(array).clip(1e-10, 1 - 1e-10)
        return np.log(alpha / (1 - alpha))

    rng, each = np.random.default_rng(seed), max(10, _FITTED_SAMPLES // len(arrays))
    pooled = np.concatenate([rng.permutation(logits(array))[:each] for array in arrays])
    cuts = np.array([upper_component(column[np.isfinite(column)], seed) for column in pooled.T])

    def one(i: int) -> xr.DataArray:
        values = logits(array := arrays[i].transpose("time", "state"))
        return array.copy(data=np.where(np.isnan(values), np.nan, values >= cuts)).rename(
            "activation"
        )

    results = Lazy(len(arrays), one)
    return results if isinstance(arrays, Lazy) else list(results)
