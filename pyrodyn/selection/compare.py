"""`compare`: rank fits on the same held-out samples."""

from collections.abc import Callable, Mapping
from contextlib import suppress

import numpy as np
import pandas as pd

from pyrodyn._utils.errors import InputError, listing, warn_about_fit
from pyrodyn._utils.validation import known_options, one_of
from pyrodyn.core import Model
from pyrodyn.data import Dataset
from pyrodyn.prepare.preparation import Preparation
from pyrodyn.prepare.samples import Samples
from pyrodyn.results.fit import Fit, fitted_model_of
from pyrodyn.results.fitted_model import FittedModel
from pyrodyn.results.record import record_of
from pyrodyn.results.scoring.score import Score, score
from pyrodyn.selection.baseline import baseline, family, one_state_model
from pyrodyn.selection.ranking import Ranking, paired

_AUTOCORRELATED = 0.15


def warn_of_autocorrelation(models: list[Model], preparation: Preparation, data: Dataset) -> None:
    """Warn of autocorrelated samples, which states fit better even if nothing switches."""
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
        warn_about_fit(
            f"The prepared samples are autocorrelated ({correlation:.2f} at lag one) or overlap. "
            "Stationary data of that kind give large Bayes factors too, so these do not show that "
            "there are states. Test that against surrogates, with pyrodyn.null_test."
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
    _require_comparable(fits, parameters)
    models = {name: fitted_model_of(fit) for name, fit in fits.items()}
    first = next(iter(fits))
    data = models[first].preparation.conform(test)
    warn_of_autocorrelation([fit.model for fit in fits.values()], models[first].preparation, data)
    skip = max(fit.model.observation.lags for fit in fits.values())
    prepared: dict[tuple[object, ...], Samples] = {}

    def scored(fitted: FittedModel) -> Score:
        model = fitted.model
        form = (model.observation.lags, model.site_roles.grouping, fitted.preparation.covariates)
        if form not in prepared:
            prepared[form] = fitted.prepare(data, client)
            if prepared[form].fingerprint == record_of(fits[first]).facts["fingerprint"]:
                warn_about_fit("The test data are the training data, which favours larger models.")
        return score(fitted, prepared[form], skip, parameters, n_particles, seed)

    scores = {name: scored(fitted) for name, fitted in models.items()}
    statics = _baselines(models, scores, scored)
    order = sorted(scores, key=lambda name: -scores[name].total)
    rows = []
    for name in order:
        _, static = statics.get(family(fits[name].model), ("", None))
        rows.append(_row(fits[name], scores[name], scores[order[0]], static))
        own = scores[name]
        if close := [o for o in order if o != name and abs(scores[o].total - own.total) < own.bias]:
            warn_about_fit(
                f"The score of {name} may be {own.bias:.1f} nats too low, to judge by quadrupling "
                f"the particles or draws: more than its difference from {listing(close)}. Raise "
                "n_particles, or compare with parameters='point'."
            )
    names = [name for name, _ in statics.values()]
    table = Ranking(rows, pd.Index(order, name="model"))
    table.attrs = {
        "static": names[0] if len(names) == 1 else "; ".join(map(str, names)) or "none",
        "n_samples": scores[order[0]].n_samples,
        "parameters": parameters,
    }
    return table


def _baselines(
    models: Mapping[str, FittedModel],
    scores: dict[str, Score],
    scored: Callable[[FittedModel], Score],
) -> dict[str, tuple[str, Score]]:
    """For each family, the name and score of its best one-state fit: a given one, or one made here."""
    best = {}
    for own in dict.fromkeys(family(fitted.model) for fitted in models.values()):
        members = {name: fitted for name, fitted in models.items() if family(fitted.model) == own}
        found = {name: scores[name] for name, each in members.items() if each.model.n_states == 1}
        if not found:
            # Some programs cannot run with one state.
            with suppress(InputError, RuntimeError, LookupError):
                kinds = {repr(one_state_model(fitted)): fitted for fitted in members.values()}
                made = filter(None, map(baseline, kinds.values()))
                found = {repr(static.model): scored(static) for static in made}
        if found:
            best[own] = max(found.items(), key=lambda item: item[1].total)
        else:
            warn_about_fit(
                f"{listing(members)} has no Bayes factor: its one-state version cannot be fitted "
                "here, as with a saved fit. Add such a fit, with the same observation model."
            )
    return best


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
        "elbo_is_bound": record_of(fit).facts["elbo_is_bound"] and not lags,
        "elbo_method": fit.elbo_method
        + (f"; given the first {lags} samples of each segment" if lags else ""),
        "method": own.method,
        "bias": own.bias,
    }


def _require_comparable(fits: Mapping[str, Fit], parameters: str) -> None:
    """Raise unless the scores would be of the same things, and made in the same way."""
    if not (isinstance(fits, Mapping) and fits and all(isinstance(f, Fit) for f in fits.values())):
        raise InputError("compare takes a dictionary of fits, such as {'hmm': fit, 'other': fit2}.")
    (first, one), *rest = fits.items()
    for name, fit in rest:
        ours, theirs = fitted_model_of(fit).preparation, fitted_model_of(one).preparation
        if record_of(fit).facts["preparation"] != record_of(one).facts["preparation"]:
            raise InputError(
                f"{name} and {first} were prepared differently, so their likelihoods are of "
                "different things. Fit both with the same prepare= steps."
            )
        if record_of(fit).facts["fingerprint"] != record_of(one).facts["fingerprint"]:
            raise InputError(
                f"{name} and {first} were trained on different data. Fit both to the same."
            )
        if not ours.learnt_alike(theirs):
            raise InputError(
                f"{name} and {first} have the same steps, but learnt from different data or at "
                "another rate, as after init=. Fit both with the same prepare= and init=."
            )
        if ours.continuous != theirs.continuous:
            raise InputError(
                f"{name} and {first} cannot be compared: only one of them models counts."
            )
        if ours.keeps_incomplete != theirs.keeps_incomplete:
            raise InputError(
                f"Only one of {name} and {first} keeps samples with missing channels, so they would "
                "be scored on different samples. Give both observations.IncompleteGaussian."
            )
        if fit.model.site_roles.observes != one.model.site_roles.observes:
            raise InputError(
                f"{name} and {first} do not observe the same values, so their likelihoods are of "
                "different things. Let both observe batch.x as it is, with the same masks and "
                "further observations; to transform the data, use a TransformedDistribution."
            )
    one_of("value of parameters", parameters, ["point", "posterior"])
    points = [name for name, fit in fits.items() if fitted_model_of(fit).posterior.is_point]
    if parameters == "posterior" and points:
        raise InputError(
            f"{listing(points)} has no posterior to average over. Compare with parameters='point', "
            "or fit with guide='conjugate'."
        )
