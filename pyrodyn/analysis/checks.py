"""Summaries of a fit's posterior draws and pseudo-residuals."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.validation import known_options, one_of, require_int
from pyrodyn.analysis import inputs
from pyrodyn.data import spans
from pyrodyn.data.covariates import level_name


@known_options
def contrast(draws: xr.Dataset, first: object, second: object, credible: float = 0.9) -> xr.Dataset:
    """The posterior of a difference between two cases of `Fit.transitions`: `first` less `second`.

    Parameters
    ----------
    draws : xarray.Dataset
        From `Fit.transitions`.
    first, second : str or float
        Two of its cases.
    credible : float
        The mass of the central interval.

    Returns
    -------
    Dataset
        ``transition`` (summary, state, state_2) and ``stationary`` (summary, state), where summary
        is the ``mean``, ``lower``, ``upper`` or the probability that the difference is ``positive``.
    """
    if not isinstance(draws, xr.Dataset) or not {"draw", "case"} <= set(draws.dims):
        raise InputError(
            "contrast takes the result of fit.transitions(), and then two of its cases."
        )
    if not 0 < credible < 1:
        raise InputError(f"credible must be between 0 and 1; got {credible!r}.")
    names = [level_name(case) for case in (first, second)]
    one, other = (
        draws.sel(case=one_of("case", n, list(draws["case"].values)), drop=True) for n in names
    )
    difference = one - other
    summaries = {
        "mean": difference.mean("draw"),
        "lower": difference.quantile((1 - credible) / 2, "draw").drop_vars("quantile"),
        "upper": difference.quantile((1 + credible) / 2, "draw").drop_vars("quantile"),
        "positive": (difference > 0).mean("draw"),
    }
    return xr.concat(list(summaries.values()), "summary").assign_coords(summary=list(summaries))


@known_options
def residual_checks(residuals: Any, n_lags: int = 30) -> xr.Dataset:
    """How far pseudo-residuals are from independent standard normal values.

    Parameters
    ----------
    residuals : list of DataArray (time, channel)
        From `Fit.residuals`.
    n_lags : int
        In prepared samples. No lag crosses a gap.

    Returns
    -------
    Dataset
        ``quantile`` (channel, normal_quantile) and ``autocorrelation`` (channel, lag).
    """
    arrays, lags = inputs.per_recording(residuals), np.arange(1, require_int("n_lags", n_lags) + 1)
    pieces = []
    for array in arrays:
        values = array.transpose("time", "channel").values
        for start, stop in inputs.segments(array, ~np.isnan(values).all(axis=1)):
            # After downsampling, each prepared sample is repeated along the time axis.
            rows = np.arange(start, stop, array.attrs.get("step", 1)).astype(int)
            pieces.append(values[rows])
    every, bounds = np.vstack(pieces), spans.bounds(np.array([len(piece) for piece in pieces]))
    normal = np.linspace(-3, 3, 61)
    quantiles = np.nanquantile(every, ndtr(normal), axis=0).T
    unit = np.nan_to_num((every - np.nanmean(every, axis=0)) / np.nanstd(every, axis=0))
    age, present = spans.offsets(np.diff(bounds)), np.sum(~np.isnan(every), axis=0)
    products = [(unit[lag:] * unit[:-lag])[age[lag:] >= lag].sum(axis=0) / present for lag in lags]
    variables = {
        "quantile": (("channel", "normal_quantile"), quantiles),
        "autocorrelation": (("channel", "lag"), np.transpose(products)),
    }
    coords = {"channel": arrays[0]["channel"].values, "normal_quantile": normal, "lag": lags}
    return xr.Dataset(variables, coords, {"n_samples": len(every)})
