"""`compare`: rank fits on the same held-out samples."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pyrodyn._utils.errors import InputError, listing, warn_about_fit
from pyrodyn._utils.validation import known_options
from pyrodyn.data import Dataset
from pyrodyn.prepare.samples import Samples
from pyrodyn.results.fit import Fit, fitted_model_of
from pyrodyn.results.fitted_model import FittedModel
from pyrodyn.results.new_people import personal_sites, with_newcomers
from pyrodyn.results.record import record_of
from pyrodyn.results.scoring.score import Score, score
from pyrodyn.results.scoring.signal.forward import signal_score
from pyrodyn.results.scoring.signal.model import signal_model, why_no_signal
from pyrodyn.selection.baseline import baseline, family, one_state_model
from pyrodyn.selection.ranking import Ranking, paired
from pyrodyn.selection.scale import chosen_scale

Scores = dict[str, Score]


@known_options
def compare(
    fits: Mapping[str, Fit],
    test: object,
    parameters: str = "point",
    n_particles: int = 64,
    seed: int = 0,
    client: object = None,
    scale: str = "auto",
    evidence: bool = False,
) -> pd.DataFrame:
    """Rank fits by held-out log likelihood, on the samples that all of them score.

    Parameters
    ----------
    fits : dict
        ``{name: Fit}``. They must share their training data. On the signal scale, their
        preparations may differ from the first embedding or PCA on.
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
    scale : {"auto", "prepared", "signal"}
        As for `Fit.score`. ``"auto"`` takes the signal wherever the prepared samples are
        autocorrelated or embedded, or the fits differ in their lags or components.
    evidence : bool
        Add the columns ``log_evidence`` and ``log_evidence_error``, from `Fit.evidence`.

    Returns
    -------
    DataFrame
        A row per fit, best first, in nats. ``difference`` is from the best, and ``tied`` marks
        fits within two paired standard errors of it, itself included. ``log_bayes_factor`` is
        against one baseline for all rows, which ``attrs["static"]`` names: the best model with one
        state. ``attrs["scale"]`` is the scale that was used. ELBOs are comparable only where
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
    preparations = [fitted.preparation for fitted in models.values()]
    data = preparations[0].conform(test)
    obstacles = (why_no_signal(models[name], record_of(fit)) for name, fit in fits.items())
    obstacle = next(filter(None, obstacles), None)
    kinds = [fit.model for fit in fits.values()]
    scale = chosen_scale(scale, kinds, preparations, data, parameters, obstacle)
    is_known = [recording.identity for recording in data] == next(iter(models.values())).known
    if is_known and not any(recording.training_blocks for recording in data):
        warn_about_fit("The test data are the training data, which favours larger models.")

    if scale == "signal":
        scores, statics = _on_signal(fits, data, n_particles, seed)
    else:
        scores, statics = _on_prepared(models, data, parameters, n_particles, seed, client)
    static = max(statics, key=lambda name: statics[name].total, default="none")
    order = sorted(scores, key=lambda name: -scores[name].total)
    rows = [_row(fits[name], scores[name], scores[order[0]], statics.get(static)) for name in order]
    table = Ranking(rows, pd.Index(order, name="model"))
    if evidence:
        found = [_evidence(name, fits[name], seed) for name in order]
        table[["log_evidence", "log_evidence_error"]] = found
    table.attrs = {
        "static": static,
        "n_samples": scores[order[0]].n_samples,
        "parameters": parameters,
        "scale": scale,
    }
    for name, own in scores.items():
        if close := [o for o in order if o != name and abs(scores[o].total - own.total) < own.bias]:
            warn_about_fit(
                f"The score of {name} may be {own.bias:.1f} nats too low, to judge by quadrupling "
                f"the particles or draws: more than its difference from {listing(close)}. Raise "
                "n_particles, or compare with parameters='point'."
            )
    return table


def _on_signal(
    fits: Mapping[str, Fit], data: Dataset, n_particles: int, seed: int
) -> tuple[Scores, Scores]:
    """Each fit's signal score, and that of the autoregression that they all share."""
    scores = {}
    for name, fit in fits.items():
        fitted = fitted_model_of(fit)
        signal = signal_model(fitted, record_of(fit))
        scores[name] = signal_score(fitted, signal, data, n_particles, seed)
    static = signal_score(fitted, signal.with_one_state(), data, n_particles, seed)
    return scores, {f"an autoregression of order {signal.autoregression.order}": static}


def _on_prepared(
    models: Mapping[str, FittedModel],
    data: Dataset,
    parameters: str,
    n_particles: int,
    seed: int,
    client: object,
) -> tuple[Scores, Scores]:
    """Each fit's score, and those of the one-state fits: the given ones, and those made here."""
    _require_same_observations(models)
    skip = max(fitted.model.observation.lags for fitted in models.values())
    prepared: dict[tuple[object, ...], Samples] = {}

    def scored(fitted: FittedModel) -> Score:
        model = fitted.model
        if personal_sites(fitted):
            return score(*with_newcomers(fitted, data, client), skip, parameters, n_particles, seed)
        form = (model.observation.lags, model.site_roles.grouping, fitted.preparation.covariates)
        if form not in prepared:
            prepared[form] = fitted.prepare(data, client)
        return score(fitted, prepared[form], skip, parameters, n_particles, seed)

    scores = {name: scored(fitted) for name, fitted in models.items()}
    statics = {name: scores[name] for name, each in models.items() if each.model.n_states == 1}
    served = {family(models[name].model) for name in statics}
    lacking = []
    for name, fitted in models.items():
        if family(fitted.model) in served:
            continue
        try:
            title = repr(one_state_model(fitted))
            if title not in statics and (static := baseline(fitted)):
                statics[title] = scored(static)
        except (InputError, RuntimeError, LookupError):  # some programs cannot run with one state
            title = ""
        if title not in statics:
            lacking.append(name)
    if lacking:
        outcome = "The baseline may be too easy" if statics else "There is no Bayes factor"
        warn_about_fit(
            f"{outcome}: the one-state version of {listing(lacking)} cannot be fitted here, as with "
            "a saved fit. Add such a fit, with the same observation model."
        )
    return scores, statics


def _evidence(name: str, fit: Fit, seed: int) -> tuple[float, float]:
    """A fit's log evidence and its error; NaN, with the reason as a warning, if it has none."""
    if fitted_model_of(fit).training is None:
        warn_about_fit(f"{name} was loaded without its training data. Call its evidence(train).")
        return np.nan, np.nan
    try:
        found = fit.evidence(seed=seed)
    except InputError as reason:
        warn_about_fit(f"{name} has no evidence. {reason}")
        return np.nan, np.nan
    return found.log_evidence, found.error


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
    """Raise unless these are fits to the same data, which can be scored in the way asked."""
    if not (isinstance(fits, Mapping) and fits and all(isinstance(f, Fit) for f in fits.values())):
        raise InputError("compare takes a dictionary of fits, such as {'hmm': fit, 'other': fit2}.")
    (first, one), *rest = fits.items()
    for name, fit in rest:
        if record_of(fit).facts["fingerprint"] != record_of(one).facts["fingerprint"]:
            raise InputError(
                f"{name} and {first} were trained on different data. Fit both to the same."
            )
        if fit.model.observation.continuous != one.model.observation.continuous:
            raise InputError(
                f"{name} and {first} cannot be compared: only one of them models counts."
            )
    points = [name for name, fit in fits.items() if fitted_model_of(fit).posterior.is_point]
    if parameters == "posterior" and points:
        raise InputError(
            f"{listing(points)} has no posterior to average over. Compare with parameters='point', "
            "or fit with guide='conjugate'."
        )


def _require_same_observations(models: Mapping[str, FittedModel]) -> None:
    """Raise unless the programs' likelihoods are of the same prepared values."""
    (first, one), *rest = models.items()
    for name, fitted in rest:
        if fitted.preparation.keeps_incomplete != one.preparation.keeps_incomplete:
            raise InputError(
                f"Only one of {name} and {first} keeps samples with missing channels, so they would "
                "be scored on different samples. Give both observations.IncompleteGaussian."
            )
        if fitted.model.site_roles.observes != one.model.site_roles.observes:
            raise InputError(
                f"{name} and {first} do not observe the same values, so their likelihoods are of "
                "different things. Let both observe batch.x as it is, with the same masks and "
                "further observations; to transform the data, use a TransformedDistribution."
            )
