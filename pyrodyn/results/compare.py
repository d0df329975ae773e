"""Compare fits on the same held-out samples, under one convention."""

import warnings
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from pyrodyn._utils.errors import FitWarning, InputError, listing, users_level
from pyrodyn._utils.parts import is_shipped
from pyrodyn._utils.validation import one_of
from pyrodyn.core import Model
from pyrodyn.prepare.samples import Samples
from pyrodyn.results.fit import Fit
from pyrodyn.results.ranking import Ranking
from pyrodyn.results.scoring.score import Score, standard_error
from pyrodyn.results.static import follows_from_moments, static_model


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
        if fit._preparation.keeps_incomplete != one._preparation.keeps_incomplete:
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


def require_comparable(fits: Mapping[str, Fit], parameters: str) -> None:
    """Raise unless their scores would be of the same things, and made in the same way."""
    _require_alike(fits)
    one_of("value of parameters", parameters, ["point", "posterior"])
    points = [name for name, fit in fits.items() if fit._posterior.is_point]
    if parameters == "posterior" and points:
        raise InputError(
            f"{listing(points)} has no posterior to average over. Compare with parameters='point', "
            "or fit with guide='conjugate'."
        )


def held_out_gain(fit: Fit, static: Fit, test: object, seed: int) -> float:
    """The nats a sample by which a fit beats its static version."""
    samples, skip = fit._prepare(test), fit.model.observation.lags
    own, other = (each._score(samples, skip, "point", 64, seed) for each in (fit, static))
    return own.per_sample - other.per_sample


def _family(model: Model) -> str:
    """The same for models that one static model can serve."""
    if follows_from_moments(model):
        return "plain"
    return repr(model.observation) + ("" if is_shipped(type(model)) else type(model).__name__)


def _statics(
    fits: Mapping[str, Fit],
    scores: dict[str, Score],
    baseline: Callable[[Fit], Fit | None],
    score: Callable[[Fit], Score],
) -> dict[str, tuple[str, Score]]:
    """For each family, the name and score of its best one-state fit: a given one, or one made here."""
    best = {}
    for family in dict.fromkeys(_family(fit.model) for fit in fits.values()):
        members = {name: fit for name, fit in fits.items() if _family(fit.model) == family}
        found = {name: scores[name] for name, fit in members.items() if fit.model.n_states == 1}
        if not found:
            kinds = {repr(static_model(fit.model)): fit for fit in members.values()}
            made = filter(None, map(baseline, kinds.values()))
            found = {repr(static.model): score(static) for static in made}
        if found:
            best[family] = max(found.items(), key=lambda item: item[1].total)
        else:
            message = (
                f"{listing(members)} has no Bayes factor: its one-state version cannot be fitted "
                "here, as with a saved fit. Add such a fit, with the same observation model."
            )
            warnings.warn(message, FitWarning, stacklevel=users_level())
    return best


def ranked(
    fits: Mapping[str, Fit],
    test: object,
    baseline: Callable[[Fit], Fit | None],
    parameters: str,
    n_particles: int,
    seed: int,
    client: object,
) -> pd.DataFrame:
    """See `pyrodyn.compare`. `baseline` makes a fit's one-state version."""
    skip = max(fit.model.observation.lags for fit in fits.values())
    prepared: dict[tuple[object, ...], Samples] = {}

    def score(fit: Fit) -> Score:
        layout = (
            fit.model.observation.lags,
            fit.model.site_roles.grouping,
            fit._preparation.covariates,
        )
        if layout not in prepared:
            prepared[layout] = fit._prepare(test, client)
        if prepared[layout].fingerprint == fit._record.facts["fingerprint"]:
            warnings.warn(
                "The test data are the training data, which favours larger models.",
                FitWarning,
                stacklevel=users_level(),
            )
        return fit._score(prepared[layout], skip, parameters, n_particles, seed)

    scores = {name: score(fit) for name, fit in fits.items()}
    statics = _statics(fits, scores, baseline, score)
    order = sorted(scores, key=lambda name: -scores[name].total)
    rows = []
    for name in order:
        _, static = statics.get(_family(fits[name].model), ("", None))
        rows.append(_row(fits[name], scores[name], scores[order[0]], static))
    names = [name for name, _ in statics.values()]
    table = Ranking(rows, pd.Index(order, name="model"))
    table.attrs = {
        "static": names[0] if len(names) == 1 else "; ".join(map(str, names)) or "none",
        "n_samples": scores[order[0]].n_samples,
        "parameters": parameters,
    }
    for name in order:
        change = scores[name].bias
        if close := [
            o for o in order if o != name and abs(scores[o].total - scores[name].total) < change
        ]:
            warnings.warn(
                f"The score of {name} may be {change:.1f} nats too low, to judge by quadrupling the "
                f"particles or draws: more than its difference from {listing(close)}. Raise "
                "n_particles, or compare with parameters='point'.",
                FitWarning,
                stacklevel=users_level(),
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
        "bias": own.bias,
    }
