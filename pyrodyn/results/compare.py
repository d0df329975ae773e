"""Compare fits on the same held-out samples, under one convention."""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd

from pyrodyn._utils.errors import FitWarning, InputError, listing
from pyrodyn._utils.validation import known_options, one_of
from pyrodyn.prepare.samples import Samples
from pyrodyn.results.fit import Fit
from pyrodyn.results.score import Score, standard_error
from pyrodyn.results.static import fit_static, static_model


def paired(a: pd.DataFrame, b: pd.DataFrame) -> tuple[float, float]:
    """The difference between two scores' `units`, and its standard error."""
    differences = a["log_likelihood"].to_numpy() - b["log_likelihood"].to_numpy()
    return float(differences.sum()), standard_error(differences, a["n_samples"])


def _require_alike(fits: Mapping[str, Fit]) -> None:
    if not (isinstance(fits, Mapping) and fits and all(isinstance(f, Fit) for f in fits.values())):
        raise InputError("compare takes a dictionary of fits, such as {'hmm': fit, 'other': fit2}.")
    (first, one), *rest = fits.items()
    for name, fit in rest:
        if fit._record.facts["preparation"] != one._record.facts["preparation"]:
            raise InputError(
                f"{name} and {first} were prepared differently, so their likelihoods are of "
                "different things. Fit both with the same prepare= steps."
            )
        if fit._record.facts["fingerprint"] != one._record.facts["fingerprint"]:
            raise InputError(
                f"{name} and {first} were trained on different data. Fit both to the same."
            )
        if not fit._preparation.learnt_alike(one._preparation):
            raise InputError(
                f"{name} and {first} have the same steps, but learnt from different data or at "
                "another rate, as after init=. Fit both with the same prepare= and init=."
            )
        if fit._preparation.continuous != one._preparation.continuous:
            raise InputError(
                f"{name} and {first} cannot be compared: only one of them models counts."
            )
        if fit.model.anatomy.observes != one.model.anatomy.observes:
            raise InputError(
                f"{name} and {first} do not observe the same values, so their likelihoods are of "
                "different things. Let both observe batch.x as it is, with the same masks and "
                "further observations; to transform the data, use a TransformedDistribution."
            )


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

    The fits must share their training data and preparation. `parameters` and `n_particles` are as
    for `Fit.score`.

    Returns
    -------
    DataFrame
        A row per fit, best first, in nats. ``difference`` is from the best, and ``tied`` marks
        fits within two paired standard errors of it, itself included. ``log_bayes_factor`` is
        against one static model, named in ``attrs["static"]``: the best one-state fit given, or
        else one made here. ELBOs are comparable only where ``elbo_is_bound``.
    """
    _require_alike(fits)
    one_of("value of parameters", parameters, ["point", "posterior"])
    if parameters == "posterior" and (
        points := [n for n, f in fits.items() if f._posterior.is_point]
    ):
        raise InputError(
            f"{listing(points)} has no posterior to average over. Compare with parameters='point', "
            "or fit with guide='conjugate'."
        )
    skip = max(fit.model.observation.lags for fit in fits.values())
    prepared: dict[tuple[int, str], Samples] = {}

    def score(fit: Fit) -> Score:
        layout = (fit.model.observation.lags, fit.model.anatomy.grouping)
        if layout not in prepared:
            prepared[layout] = fit._prepare(test, client)
        if prepared[layout].fingerprint == fit._record.facts["fingerprint"]:
            warnings.warn(
                "The test data are the training data, which favours larger models.",
                FitWarning,
                stacklevel=4,
            )
        return fit._score(prepared[layout], skip, parameters, n_particles, seed)

    scores = {name: score(fit) for name, fit in fits.items()}
    statics = {
        name: scores[name]
        for name, fit in fits.items()
        if fit.model.n_states == 1 and not fit.model.observation.lags
    }
    if not statics and all(fit.model.anatomy.observes == "samples" for fit in fits.values()):
        kinds = {repr(static_model(fit.model)): fit for fit in fits.values()}
        statics = {name: score(Fit(f._record, fit_static(f._learnt))) for name, f in kinds.items()}
    static = max(statics, key=lambda name: statics[name].total, default="none")
    order = sorted(scores, key=lambda name: -scores[name].total)
    rows = [_row(fits[name], scores[name], scores[order[0]], statics.get(static)) for name in order]
    table = pd.DataFrame(rows, pd.Index(order, name="model"))
    table.attrs = {
        "static": static,
        "n_samples": scores[order[0]].n_samples,
        "parameters": parameters,
    }
    for name in order:
        change = scores[name].quadrupling_change
        if close := [
            o for o in order if o != name and abs(scores[o].total - scores[name].total) < change
        ]:
            warnings.warn(
                f"The score of {name} rose by {change:.1f} nats on quadrupling the particles or "
                f"draws, more than its difference from {listing(close)}. Raise n_particles.",
                FitWarning,
                stacklevel=2,
            )
    return table


def _row(fit: Fit, own: Score, best: Score, static: Score | None) -> dict[str, object]:
    difference, error = paired(own.units, best.units)
    factor, factor_error = paired(own.units, static.units) if static else (np.nan, np.nan)
    lags = fit.model.observation.lags
    return {
        "log_likelihood": own.total,
        "per_sample": own.per_sample,
        "difference": difference,
        "difference_se": error,
        "tied": bool(own is best or -difference <= 2 * np.nan_to_num(error, nan=np.inf)),
        "log_bayes_factor": factor,
        "log_bayes_factor_se": factor_error,
        "monte_carlo_error": own.monte_carlo_error,
        "quadrupling_change": own.quadrupling_change,
        "elbo": fit.elbo,
        "elbo_is_bound": fit._record.facts["elbo_is_bound"] and not lags,
        "elbo_method": fit.elbo_method
        + (f"; given the first {lags} samples of each segment" if lags else ""),
        "method": own.method,
    }
