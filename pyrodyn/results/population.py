"""Intervals for the population's mean occupancy, lifetimes and rates, from a bootstrap's draws."""

import warnings

import numpy as np
import xarray as xr

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.isolation import isolated
from pyrodyn._utils.progress import progress_bar
from pyrodyn.core import Model, Summary
from pyrodyn.data import spans
from pyrodyn.inference.batches import shard_edges
from pyrodyn.inference.posteriors.draws import Refits
from pyrodyn.prepare.samples import Shard
from pyrodyn.results.fitted_model import FittedModel
from pyrodyn.results.record import Record
from pyrodyn.tracing.trace import Values


def _tallies(path: np.ndarray, bounds: np.ndarray, starts: np.ndarray, n_states: int) -> np.ndarray:
    """(stretch, 4, state): the rows, the visits, the rows waited for a visit, and those waits.

    `bounds` are the edges of the segments. A visit counts in the stretch where it begins.
    """

    def count(rows: np.ndarray, amounts: np.ndarray | None = None) -> np.ndarray:
        cells = (np.searchsorted(starts, rows, side="right") - 1) * n_states + path[rows]
        return np.bincount(cells, amounts, len(starts) * n_states).reshape(-1, n_states)

    visits = spans.from_bounds(np.union1d(np.flatnonzero(np.diff(path)) + 1, bounds))
    onsets, ends = visits[np.argsort(path[visits[:, 0]], kind="stable")].T
    segment = np.searchsorted(bounds, onsets, side="right")
    follows = (np.diff(path[onsets]) == 0) & (np.diff(segment) == 0)
    later, waits = onsets[1:][follows], (onsets[1:] - ends[:-1])[follows]
    found = [count(np.arange(len(path))), count(onsets), count(later, waits), count(later)]
    return np.stack(found, axis=1)


def _shard_tallies(
    shard: Shard, model: Model, values: Values, data: Summary, starts: list[np.ndarray]
) -> np.ndarray:
    """The tallies of the likeliest path, in the stretches of one shard."""
    lags = model.observation.lags
    if (batch := shard.whole(lags, lags, data)) is None:
        return np.zeros((0, 4, model.n_states))
    with isolated():
        path = model.latents.decode(model, values, batch)[1].astype(int)
    return _tallies(path, batch.bounds, starts[shard.number], model.n_states)


def _mean_statistics(
    tallies: np.ndarray, weights: np.ndarray, firsts: np.ndarray, rate: float
) -> np.ndarray:
    """(4, state) weighted means over the recordings, each of which begins at a stretch in `firsts`."""
    weighted = np.add.reduceat(tallies * weights[:, None, None], firsts)
    time, visits, waited, waits = weighted.transpose(1, 0, 2)
    length = time.sum(axis=1, keepdims=True)
    own_weight = length / np.add.reduceat(tallies[:, 0].sum(axis=1), firsts)[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        each = [time / length, time / visits / rate, waited / waits / rate, visits * rate / length]
        is_known = np.isfinite(each)  # a recording has no lifetime for a state that it never visits
        totals = np.where(is_known, each * own_weight, 0).sum(axis=1)
        return totals / (is_known * own_weight).sum(axis=1)


def population_summary(
    fitted: FittedModel, record: Record, data: object, credible: float, client: object
) -> xr.Dataset:
    """See `Fit.population_summary`."""
    posterior = fitted.posterior
    if not isinstance(posterior, Refits):
        raise InputError(
            "Intervals for a population need a fit with guide=pyrodyn.Bootstrap(). For these "
            "recordings alone, use analysis.summarize(fit.sample_paths())."
        )
    if not 0 < credible < 1:
        raise InputError(f"credible must be between 0 and 1; got {credible!r}.")
    samples = fitted.prepare(data, client)
    segments, rows = samples.segments(samples.lags), record.decoded.rows
    is_as_long = spans.lengths(segments).sum() == rows[-1]
    if samples.fingerprint != record.facts["fingerprint"] or not is_as_long:
        raise InputError(
            "The bootstrap's weights belong to the training data. Pass those, in their order."
        )
    starts = posterior.starts.cpu().numpy()
    edges = shard_edges(samples)
    by_shard = [starts[(a <= starts) & (starts < b)] - a for a, b in spans.from_bounds(edges)]
    firsts = np.flatnonzero(np.isin(starts, rows))
    timeline = samples.timelines[0]
    rate = timeline.rate or 1 / timeline.step

    def statistics(values: Values, weights: np.ndarray) -> np.ndarray:
        parts = samples.map(_shard_tallies, fitted.model, values, fitted.example.data, by_shard)
        return _mean_statistics(np.concatenate(list(parts)), weights, firsts, rate)

    estimates = statistics(posterior.centre(), np.ones(len(starts)))
    weights = progress_bar(posterior.weights.cpu().numpy(), "Decoding", unit="draw")
    draws = np.stack([statistics(posterior[i], own) for i, own in enumerate(weights)], axis=1)
    time, frequency = ("s", "Hz") if timeline.rate else ("samples", "per sample")
    units = {
        "fractional_occupancy": "fraction",
        "mean_lifetime": time,
        "mean_interval": time,
        "switching_rate": frequency,
    }
    variables: dict[str, object] = {}
    for (name, unit), estimate, own in zip(units.items(), estimates, draws):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # states that no draw visits
            if unit != "fraction":
                # Overfitting shortens the visits, and the refits repeat that bias on top of the
                # estimate's. So it is taken out twice. Occupancies stay, and keep their sum of one.
                bias = np.nanmean(own, axis=0) / estimate
                own = own / np.where(np.isfinite(bias) & (bias > 0), bias, 1) ** 2
            # The k-th of n draws has k / (n + 1) of their distribution below it, on average.
            tails = [(1 - credible) / 2, (1 + credible) / 2]
            lower, upper = np.nanquantile(own, tails, axis=0, method="weibull")
        for suffix, array in {
            "": estimate,
            "_lower": lower,
            "_upper": upper,
            "_draws": own,
        }.items():
            variables[name + suffix] = (("draw", "state")[-array.ndim :], array, {"units": unit})
    coords = {"state": np.arange(draws.shape[2]), "draw": np.arange(draws.shape[1])}
    return xr.Dataset(variables, coords, {"by": record.diagnostics["bootstrap"]["by"]})
