"""The checks on pseudo-residuals."""

from typing import Any

import numpy as np
import xarray as xr

from pyrodyn.analysis import residual_checks
from pyrodyn.plot import style


def residuals(checks: Any) -> Any:
    """A QQ plot and the autocorrelation, with a faint line for each channel and a bold one for all.

    If the model holds, the first lies on the diagonal and the second in the grey band.

    Parameters
    ----------
    checks : list of DataArray (time, channel), or Dataset
        From `Fit.residuals`, or from `analysis.residual_checks`.

    Returns
    -------
    Figure
        Two panels. Lags are in prepared samples.
    """
    if not isinstance(checks, xr.Dataset):
        checks = residual_checks(checks)
    figure, (left, right) = style.panels(2, size=(4.0, 3.2))
    normal, lags = checks["normal_quantile"], checks["lag"]
    band = 2 / np.sqrt(checks.attrs["n_samples"])
    left.plot(normal, normal, color="grey", linestyle=":")
    right.axhspan(-band, band, color="grey", alpha=0.3, linewidth=0)
    for axes, x, y in (
        (left, normal, checks["quantile"]),
        (right, lags, checks["autocorrelation"]),
    ):
        axes.plot(x, y.T, color=style.colour(0), alpha=0.25, linewidth=0.7)
        axes.plot(x, y.mean("channel"), color=style.colour(0), linewidth=2)
    left.set(xlabel="Standard normal quantile", ylabel="Residuals' quantile")
    right.set(xlabel="Lag (prepared samples)", ylabel="Autocorrelation")
    return figure
