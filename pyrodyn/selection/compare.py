"""`compare`: rank fits on the same held-out samples."""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd

from pyrodyn._utils.errors import FitWarning, InputError, users_level
from pyrodyn._utils.validation import known_options
from pyrodyn.core import Model
from pyrodyn.data import Dataset
from pyrodyn.prepare.preparation import Preparation
from pyrodyn.results.compare import ranked, require_comparable
from pyrodyn.results.fit import Fit, fitted_model_of
from pyrodyn.selection.baseline import baseline

_AUTOCORRELATED = 0.15


def warn_of_autocorrelation(models: list[Model], preparation: Preparation, data: Dataset) -> None:
    """States improve the fit to any autocorrelated data, whether or not those switch."""
    is_exposed = any(m.n_states > 1 and not m.observation.lags for m in models)
    if not is_exposed or data[0].is_scatter:
        return
    x = preparation.labelled(data[:1])[0].values
    rows = x[~np.isnan(x[:, 0])]
    rows = rows - rows.sum(axis=0) / max(len(rows), 1)
    if len(rows) < 2:
        return
    power = np.maximum(np.sum(rows**2, axis=0), 1e-300)
    correlation = np.mean(np.abs(np.sum(rows[1:] * rows[:-1], axis=0)) / power)
    if correlation > _AUTOCORRELATED + 2 / np.sqrt(len(rows)) or preparation.n_lags != 1:
        warnings.warn(
            f"The prepared samples are autocorrelated ({correlation:.2f} at lag one) or overlap. "
            "Stationary data of that kind give large Bayes factors too, so these do not show that "
            "there are states. Test that against surrogates, with pyrodyn.null_test.",
            FitWarning,
            stacklevel=users_level(),
        )


def _baseline(fit: Fit) -> Fit | None:
    try:
        return baseline(fit)
    except (InputError, RuntimeError, LookupError):  # a user's program may need several states
        return None


@known_options
def compare(
    fits: Mapping[str, Fit],
    test: object,
    parameters: str = "point",
    n_particles: int = 64,
    seed: int = 0,
    client: object = None,
) -> pd.DataFrame:
    """Rank fits by held-out log likelihood, on the samples that all of them score.

    Parameters
    ----------
    fits : dict
        ``{name: Fit}``. They must share their training data and preparation.
    test : Dataset
        Unprepared data that they were not trained on.
    parameters : {"point", "posterior"}
        As for `Fit.score`.
    n_particles : int
        For the recurrent models.
    seed : int
        The same seed gives the same result.
    client : dask.distributed.Client, optional
        Spreads the recordings over a cluster.

    Returns
    -------
    DataFrame
        A row per fit, best first, in nats. ``difference`` is from the best, and ``tied`` marks
        fits within two paired standard errors of it, itself included. ``log_bayes_factor`` is
        against one state with the fit's own observation model: the best such fit given, or else
        one made here. ``attrs["static"]`` names them. ELBOs are comparable only where
        ``elbo_is_bound``.

    Examples
    --------
    >>> train, test = pyrodyn.simulate.markov(1000, 2, 5, n_recordings=2).data
    >>> fits = {f"{n} states": pyrodyn.fit(pyrodyn.HMM(n), train) for n in (1, 2)}
    >>> pyrodyn.compare(fits, test).index[0]
    '2 states'
    """
    require_comparable(fits, parameters)
    preparation = fitted_model_of(next(iter(fits.values()))).preparation
    data = preparation.conform(test)
    warn_of_autocorrelation([fit.model for fit in fits.values()], preparation, data)
    return ranked(fits, data, _baseline, parameters, n_particles, seed, client)
