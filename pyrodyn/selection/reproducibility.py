"""How alike the states are from one fit to another."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pyrodyn import analysis
from pyrodyn._utils.errors import InputError
from pyrodyn._utils.executor import executor_for
from pyrodyn._utils.progress import progress_bar
from pyrodyn._utils.validation import require_int
from pyrodyn.core import Model
from pyrodyn.data.readers.read import as_dataset
from pyrodyn.selection.trials import learn_preparation, quiet_fit


def _run(model: Model, options: dict[str, Any], job: tuple[int, int], parts: list[Any]) -> Any:
    result = quiet_fit(model, parts[job[0]], {**options, "seed": job[1]})
    used = ~np.isin(result.covariances["state"], result.diagnostics["dead_states"])
    return result.covariances.assign_coords(used=("state", used)), result.elbo


def _likeness(a: xr.DataArray, b: xr.DataArray) -> xr.DataArray:
    """Each state's RV coefficient; NaN if unused, as states at the prior would always agree."""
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

    Parameters
    ----------
    model : Model
        Such as ``pyrodyn.HMM(n_states=8)``.
    data : Dataset
        Or anything that `pyrodyn.read` takes.
    n_runs : int
        Fits to all the data, each with its own seed.
    n_splits : int
        Pairs of fits to random halves.
    by : str, optional
        What the halves are made of, as in `Dataset.split`.
    prepare : list, optional
        Steps from `pyrodyn.prepare`, in order.
    seed : int
        The same seed gives the same result.
    progress : bool
        Show a progress bar.
    client : dask.distributed.Client, optional
        Spreads the fits over a cluster.
    **options : dict
        For `pyrodyn.fit`.

    Returns
    -------
    Dataset
        ``run_to_run`` (run, state): each other run against the best. ``split_half`` (split, state):
        one half against the other. ``between_states`` (state): the best run's state against the
        nearest other state, which is the level that the two must exceed to mean anything. A state
        that either fit leaves unused has NaN.

    Examples
    --------
    >>> data = pyrodyn.simulate.markov(1000, 2, 5).data
    >>> pyrodyn.reproducibility(pyrodyn.HMM(2), data, n_runs=2, n_splits=1)["split_half"].shape
    (1, 2)
    """
    data, executor = as_dataset(data), executor_for(client)
    n_splits = require_int("n_splits", n_splits)
    halves = [half for i in range(n_splits) for half in data.split(0.5, seed + i, by)]
    jobs = [(0, seed + i) for i in range(require_int("n_runs", n_runs, 2))]
    jobs += [(1 + i, seed) for i in range(len(halves))]
    if "checkpoint" in options:
        raise InputError("checkpoint= is for a single fit. Leave it out.")
    task = partial(_run, model, {**options, "prepare": learn_preparation(prepare, data, model)})
    running = executor.spread(task, jobs, executor.put([data, *halves]))
    results = list(progress_bar(running, "Fitting", progress, total=len(jobs)))
    best, *others = (found[0] for found in sorted(results[:n_runs], key=lambda found: -found[1]))

    def matched(reference: xr.DataArray, other: xr.DataArray) -> xr.DataArray:
        return analysis.relabel(other, analysis.match_states(reference, other))

    firsts = [matched(best, found[0]) for found in results[n_runs::2]]
    seconds = [matched(first, found[0]) for first, found in zip(firsts, results[n_runs + 1 :: 2])]
    plain = best.drop_vars("used")
    among = analysis.rv_coefficient(plain, plain, pairwise=True)
    runs = [_likeness(best, matched(best, other)) for other in others]
    splits = [_likeness(first, second) for first, second in zip(firsts, seconds)]
    likenesses = {
        "run_to_run": xr.concat(runs, "run"),
        "split_half": xr.concat(splits, "split"),
        "between_states": among.where(among["state"] != among["state_2"]).max("state_2"),
    }
    return xr.Dataset(likenesses)
