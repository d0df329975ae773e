"""Many fits at once: sweeps with cross-validation, and reproducibility."""

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pyrodyn import analysis
from pyrodyn._errors import FitWarning, InputError, listing, one_of, whole
from pyrodyn._executor import Executor, executor_for
from pyrodyn._fit import fit
from pyrodyn._progress import progress_bar
from pyrodyn.data.reading import as_dataset
from pyrodyn.models import Model
from pyrodyn.prepare.preparation import Groups, Preparation
from pyrodyn.results.compare import paired
from pyrodyn.results.score import standard_error


@dataclass(frozen=True)
class Sweep:
    """The result of `pyrodyn.sweep`.

    Attributes
    ----------
    table : DataFrame
        A row per setting, with the columns of `compare`, summed over folds. Each
        ``log_bayes_factor`` is against one state at the same other settings.
    best : dict
        The setting with the highest held-out likelihood.
    simplest : dict
        The best of those with the fewest states that are tied with it.
    window : int or None
        The heuristic of Nielsen et al.: the window with the largest log Bayes factor, where each
        number of states takes its best eta.
    """

    table: pd.DataFrame
    best: dict[str, Any]
    simplest: dict[str, Any]
    window: int | None

    def plot(self) -> Any:
        """Log Bayes factors against the number of states."""
        from pyrodyn import plot

        return plot.sweep(self.table)


def _quiet_fit(model: Model, data: Any, options: dict[str, Any]) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # spare states are what a sweep looks for
        return fit(model, data, **{**options, "progress": False})


def _trial(
    options: dict[str, Any], parameters: str, job: tuple[Model, int], folds: list[Any]
) -> Any:
    train, test, preparation = folds[job[1]]
    result = _quiet_fit(job[0], train, {**options, "prepare": preparation})
    score = result.score(test, parameters, seed=options["seed"])
    return score.units, score.quadrupling_change, result.elbo, result.diagnostics["converged"]


def _learnt(steps: Any, data: Any, model: Model) -> Preparation:
    return Preparation.learn(steps, data, Groups(data, Executor()), model.observation.continuous)


def sweep(
    model: Model,
    data: Any,
    *,
    n_states: Sequence[int] | None = None,
    window: Sequence[int] | None = None,
    eta: Sequence[float] | None = None,
    n_folds: int = 5,
    by: str | None = None,
    test: Any = None,
    parameters: str = "point",
    prepare: Any = None,
    seed: int = 0,
    progress: bool = True,
    client: Any = None,
    **options: Any,
) -> Sweep:
    """Fit every combination of some settings, and compare them on held-out data.

    Parameters
    ----------
    model : Model
        Its other settings are kept. One state is always tried, as the static model.
    n_states, window, eta : sequences
        The last two are the Wishart mixture's.
    n_folds, by
        Cross-validation, as in `Dataset.folds`; or give one `test` set.
    parameters : {"point", "posterior"}
        As for `Fit.score`.
    client
        Spreads the fits over a Dask cluster.
    **options
        For `fit`, such as ``n_restarts``.
    """
    data = as_dataset(data)
    one_of("value of parameters", parameters, ["point", "posterior"])
    grid = {
        "n_states": sorted(
            {1, *np.ravel(model.n_states if n_states is None else n_states).tolist()}
        )
    }
    grid |= {
        name: np.unique(values).tolist()
        for name, values in (("window", window), ("eta", eta))
        if values is not None
    }
    index = pd.MultiIndex.from_product(list(grid.values()), names=list(grid))
    models = [
        model._resized(**dict(zip(grid, values))) for values in itertools.product(*grid.values())
    ]
    splits = data.folds(n_folds, seed, by) if test is None else [(data, as_dataset(test))]
    executor = executor_for(client)
    folds = executor.put([(train, held, _learnt(prepare, train, model)) for train, held in splits])
    jobs = list(itertools.product(models, range(len(folds))))
    running = executor.spread(partial(_trial, {**options, "seed": seed}, parameters), jobs, folds)
    trials = list(progress_bar(running, "Sweeping", progress, total=len(jobs), unit="fit"))
    groups = {
        key: list(zip(*trials[i * len(folds) : (i + 1) * len(folds)]))
        for i, key in enumerate(index)
    }
    units = {key: pd.concat(group[0]) for key, group in groups.items()}
    best = max(units, key=lambda key: units[key]["log_likelihood"].sum())
    rows = []
    for key, own in units.items():
        total, (gap, gap_error) = own["log_likelihood"].sum(), paired(own, units[best])
        factor, factor_error = paired(own, units[(1, *key[1:])])
        rows.append(
            {
                "log_likelihood": total,
                "standard_error": standard_error(own["log_likelihood"], own["n_samples"]),
                "per_sample": total / own["n_samples"].sum(),
                "difference": gap,
                "difference_se": gap_error,
                "tied": bool(-gap <= 2 * gap_error or key == best),
                "log_bayes_factor": factor,
                "log_bayes_factor_se": factor_error,
                "quadrupling_change": sum(groups[key][1]),
                "elbo": np.mean(groups[key][2]),
                "converged": all(groups[key][3]),
            }
        )
    table = pd.DataFrame(rows, index)
    if len(
        unsure := table.index[
            (table["quadrupling_change"] > -table["difference"]) & (table["difference"] < 0)
        ]
    ):
        message = (
            f"For {listing(unsure)} the Monte Carlo bias may exceed the difference from the best."
        )
        warnings.warn(message, FitWarning, stacklevel=2)
    tied = (
        table[table["tied"]]
        .reset_index()
        .sort_values(["n_states", "log_likelihood"], ascending=[True, False])
    )
    simplest = tied[list(grid)].to_dict("records")[0]
    return Sweep(table, dict(zip(grid, best)), simplest, _heuristic(table))  # type: ignore[arg-type]


def _heuristic(table: pd.DataFrame) -> int | None:
    if "window" not in table.index.names:
        return None
    scores = table["log_likelihood"].groupby(level=["window", "n_states"]).max().unstack()
    return int((scores.max(axis=1) - scores[1]).idxmax())


def _run(model: Model, options: dict[str, Any], job: tuple[int, int], parts: list[Any]) -> Any:
    result = _quiet_fit(model, parts[job[0]], {**options, "seed": job[1]})
    used = ~np.isin(result.covariances["state"], result.diagnostics["dead_states"])
    return result.covariances.assign_coords(used=("state", used)), result.elbo


def _likeness(a: xr.DataArray, b: xr.DataArray) -> xr.DataArray:
    """NaN for unused states, which sit at the prior and so would always agree."""
    both = a["used"].values & b["used"].values
    return analysis.rv_coefficient(a.drop_vars("used"), b.drop_vars("used")).where(both)


def reproducibility(
    model: Model,
    data: Any,
    *,
    n_runs: int = 5,
    n_splits: int = 3,
    by: str | None = None,
    prepare: Any = None,
    seed: int = 0,
    progress: bool = True,
    client: Any = None,
    **options: Any,
) -> xr.Dataset:
    """How alike the states are from run to run, and between halves of the data.

    States are matched by the RV coefficient of their covariances, and numbered as in the run with
    the best ELBO. The preparation is learnt once, from all the data, so that all share one space.

    Returns
    -------
    Dataset
        ``run_to_run`` (run, state): each other run against the best. ``split_half`` (split, state):
        one half against the other. ``between_states`` (state): the best run's state against the
        nearest other state, which is the level that the two must exceed to mean anything. A state
        that either fit leaves unused has NaN.
    """
    data, executor = as_dataset(data), executor_for(client)
    halves = [
        half for i in range(whole("n_splits", n_splits)) for half in data.split(0.5, seed + i, by)
    ]
    jobs = [(0, seed + i) for i in range(whole("n_runs", n_runs, 2))] + [
        (1 + i, seed) for i in range(len(halves))
    ]
    if "checkpoint" in options:
        raise InputError("checkpoint= is for a single fit. Leave it out.")
    task = partial(_run, model, {**options, "prepare": _learnt(prepare, data, model)})
    results = list(
        progress_bar(
            executor.spread(task, jobs, executor.put([data, *halves])),
            "Fitting",
            progress,
            total=len(jobs),
        )
    )
    best, *others = (found[0] for found in sorted(results[:n_runs], key=lambda found: -found[1]))

    def matched(reference: xr.DataArray, other: xr.DataArray) -> xr.DataArray:
        return analysis.relabel(other, analysis.match_states(reference, other))

    firsts = [matched(best, found[0]) for found in results[n_runs::2]]
    pairs = [
        (first, matched(first, found[0])) for first, found in zip(firsts, results[n_runs + 1 :: 2])
    ]
    plain = best.drop_vars("used")
    among = analysis.rv_coefficient(plain, plain, pairwise=True)
    return xr.Dataset(
        {
            "run_to_run": xr.concat(
                [_likeness(best, matched(best, other)) for other in others], "run"
            ),
            "split_half": xr.concat([_likeness(*pair) for pair in pairs], "split"),
            "between_states": among.where(among["state"] != among["state_2"]).max("state_2"),
        }
    )
