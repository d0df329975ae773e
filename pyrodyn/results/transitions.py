"""The posterior of a fit's transition matrix, at chosen values of the covariates."""

from dataclasses import replace

import numpy as np
import xarray as xr

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.parts import Part, covariates_of
from pyrodyn.core import Batch, Model
from pyrodyn.data.covariate_coding import from_table, given_columns
from pyrodyn.data.covariates import Covariates, level_name
from pyrodyn.distributions import HiddenChain
from pyrodyn.results.labels import Labeller
from pyrodyn.tracing.trace import Values

_MOST_CASES = 1000


def _chain(model: Model, values: Values, batch: Batch) -> HiddenChain:
    for site in model.latents.trace(model, values, batch).of("data"):
        if isinstance(site.distribution, HiddenChain):
            return site.distribution
    raise InputError(
        f"{type(model).__name__} has no transition matrix: it does not use HiddenChain. "
        "analysis.transitions counts the moves in any model's paths."
    )


def _cases(labeller: Labeller, at: object) -> tuple[Covariates, np.ndarray, list[str]]:
    """Each case's covariates, training recording and name."""
    data, dynamics = labeller.data, getattr(labeller.model, "dynamics", None)
    if at is None and getattr(dynamics, "by", None) == "recording":
        count = data.n_recordings + 1
        recordings = np.append(np.arange(count - 1), -1)
        return (
            Covariates.typical(data.covariates, count),
            recordings,
            [*labeller.recordings, "population"],
        )
    names = covariates_of(dynamics) if isinstance(dynamics, Part) else []
    if at is None and len(names) == 1 and 0 < len(data.covariate(names[0]).levels) < _MOST_CASES:
        own = data.covariate(names[0])
        if getattr(dynamics, "by", None):
            levels = _completed(from_table({own.name: list(own.levels)}, data.covariates, None))
            covariates = Covariates.joined([levels, Covariates.typical(data.covariates, 1)])
            return covariates, np.full(len(own.levels) + 1, -1), [*own.labels, "population"]
        at = {own.name: list(own.levels)}
    if at is None:
        return Covariates.typical(data.covariates, 1), np.array([-1]), ["average"]
    given = from_table(at, data.covariates, None)
    columns = given_columns(at, None)
    labels = [", ".join(level_name(v) for v in row) for row in zip(*columns.values())]  # type: ignore[call-overload]
    return _completed(given), np.full(len(labels), -1), labels


def _completed(given: Covariates) -> Covariates:
    """With typical values for the covariates that were left out."""
    typical = Covariates.typical(given.coding, len(given.table))
    left_out = np.isnan(given.table[:, :, :1]).all(axis=0)
    faults = {n: why for n, why in given.faults.items() if not left_out[list(given).index(n), 0]}
    return replace(given, table=np.where(left_out, typical.table, given.table), faults=faults)


def transitions(labeller: Labeller, draws: list[Values], at: object) -> xr.Dataset:
    """See `Fit.transitions`."""
    covariates, recordings, names = _cases(labeller, at)
    example = labeller.example
    batch = example.rows_alone(example.observed.new_zeros(len(names)).long())
    covariates = replace(covariates, device=example.covariates.device).without_optional()
    batch = replace(batch, recording=recordings, covariates=covariates)
    found = [_chain(labeller.model, values, batch).moves.long_run() for values in draws]
    matrices, shares = (np.stack(part) for part in zip(*found))
    variables = {
        "transition": (("draw", "case", "state", "state_2"), matrices),
        "stationary": (("draw", "case", "state"), shares),
    }
    return labeller.dataset(variables).assign_coords(case=names)
