"""Sweeps over a model's settings, with cross-validation."""

import inspect
import itertools
import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pyrodyn._utils.errors import InputError, listing, warn_about_fit
from pyrodyn._utils.executor import executor_for
from pyrodyn._utils.printing import ShownAsText
from pyrodyn._utils.progress import progress_bar
from pyrodyn._utils.validation import one_of, require_int
from pyrodyn.core import Model
from pyrodyn.data.readers.read import as_dataset
from pyrodyn.fitting.entry import fit
from pyrodyn.results.scoring.score import standard_error
from pyrodyn.selection.baseline import variant, without_unfitting_priors
from pyrodyn.selection.compare import warn_of_autocorrelation
from pyrodyn.selection.null_test import NullTest, null_test
from pyrodyn.selection.ranking import Ranking, paired
from pyrodyn.selection.trials import learn_preparation, quiet_fit
from pyrodyn.tracing.printing import describe


@dataclass(frozen=True)
class Sweep(ShownAsText):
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
    null : NullTest or None
        With ``n_surrogates``.
    """

    table: pd.DataFrame
    best: dict[str, Any]
    simplest: dict[str, Any]
    window: int | None
    null: NullTest | None = None

    def plot(self) -> Any:
        """Log Bayes factors against the number of states."""
        from pyrodyn import plot

        return plot.sweep(self.table)

    def __str__(self) -> str:
        lines = [str(self.table), f"Best: {self.best}", f"Simplest tied with it: {self.simplest}"]
        if self.window is not None:
            lines.append(f"Window at which states gain most: {self.window}")
        if self.null is not None:
            lines.append(str(self.null))
        return "\n".join(lines)


def _trial(
    options: dict[str, Any], parameters: str, job: tuple[Model, int], folds: list[Any]
) -> Any:
    train, test, preparation = folds[job[1]]
    result = quiet_fit(job[0], train, {**options, "prepare": preparation})
    score = result.score(test, parameters, seed=options["seed"])
    return score.units, score.quadrupling_change, result.elbo, result.diagnostics["converged"]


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
    n_surrogates: int = 0,
    seed: int = 0,
    progress: bool = True,
    client: Any = None,
    **options: Any,
) -> Sweep:
    """Fit every combination of some settings, and compare them on held-out data.

    Parameters
    ----------
    model : Model
        Its other settings are kept. One state is always tried, as the static model; that does
        without any prior whose shape needs more states.
    data : Dataset
        Or anything that `pyrodyn.read` takes.
    n_states : list of int, optional
        The numbers of states to try.
    window : list of int, optional
        The Wishart mixture's windows, in samples.
    eta : list of float, optional
        The Wishart mixture's fixed values of eta.
    n_folds : int
        Of cross-validation, as in `Dataset.folds`.
    by : str, optional
        What the folds are made of, as in `Dataset.split`.
    test : Dataset, optional
        One test set, in place of folds.
    parameters : {"point", "posterior"}
        As for `Fit.score`.
    prepare : list, optional
        Steps from `pyrodyn.prepare`, in order.
    n_surrogates : int
        If given, the best setting with several states goes through `null_test`.
    seed : int
        The same seed gives the same result.
    progress : bool
        Show a progress bar.
    client : dask.distributed.Client, optional
        Spreads the fits over a cluster.
    **options : dict
        For `fit`, such as ``n_restarts``. Any other name is an argument of the model's constructor,
        with a list of values to try, or ``{label: value}``: for instance ``priors=[{},
        {"transition": priors.Sticky(100)}]`` or ``hidden_size=[32, 64]``.

    Returns
    -------
    Sweep
        Its ``table`` has a row per setting, with the columns of `compare` in nats. ``best`` is the
        setting with the highest score, and ``simplest`` the tied one with fewest states. It also
        has ``window``, ``null`` and a ``plot`` method.

    Examples
    --------
    >>> data = pyrodyn.simulate.markov(1000, 2, 5).data
    >>> pyrodyn.sweep(pyrodyn.HMM(2), data, n_states=[2], n_folds=2).best
    {'n_states': 2}
    """
    data = as_dataset(data)
    one_of("value of parameters", parameters, ["point", "posterior"])
    fit_options = inspect.signature(fit).parameters
    varied = {"window": window, "eta": eta}
    varied |= {name: options.pop(name) for name in list(options) if name not in fit_options}
    counts = varied.pop("n_modes", None) if n_states is None else n_states
    counts = np.ravel(model.n_states if counts is None else counts).tolist()
    if require_int("n_surrogates", n_surrogates, 0) and max(counts) < 2:
        raise InputError("n_surrogates tests a model with two or more states. Add one to n_states.")
    if "checkpoint" in options:
        raise InputError("checkpoint= is for a single fit. Leave it out.")
    grid: dict[str, dict[Hashable, object]] = {"n_states": {n: n for n in sorted({1, *counts})}}
    grid |= {name: _labelled(values) for name, values in varied.items() if values is not None}
    index = pd.MultiIndex.from_tuples(list(itertools.product(*grid.values())), names=list(grid))

    def setting(labels: Iterable[Hashable]) -> dict[str, object]:
        return {name: grid[name][label] for name, label in zip(grid, labels)}

    models = [variant(model, setting(labels)) for labels in index]
    splits = data.folds(n_folds, seed, by) if test is None else [(data, as_dataset(test))]
    executor = executor_for(client)
    prepared = [(train, held, learn_preparation(prepare, train, model)) for train, held in splits]
    if any(each.priors for each in models):
        n_channels = prepared[0][2].labelled(splits[0][0][:1])[0].sizes["channel"]
        models = [without_unfitting_priors(m, n_channels) if m.n_states == 1 else m for m in models]
    if not n_surrogates:
        warn_of_autocorrelation(models, prepared[0][2], splits[0][0])
    folds = executor.put(prepared)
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
    table = Ranking(rows, index)
    unsure = (table["quadrupling_change"] > -table["difference"]) & (table["difference"] < 0)
    if unsure.any():
        settings = listing(table.index[unsure])
        message = f"For {settings} the Monte Carlo bias may exceed the difference from the best."
        warn_about_fit(message)
    simplest = min(
        table.index[table["tied"]], key=lambda key: (key[0], -units[key]["log_likelihood"].sum())
    )
    null = None
    if n_surrogates:
        several = table["log_likelihood"].reset_index(drop=True)[[m.n_states > 1 for m in models]]
        shared = dict(prepare=prepare, by=by, seed=seed, progress=progress, client=client)
        chosen = models[several.idxmax()]
        null = null_test(chosen, data, n_surrogates=n_surrogates, **shared, **options)
    return Sweep(table, setting(best), setting(simplest), _heuristic(table), null)


def _labelled(values: object) -> dict[Hashable, object]:
    """The values to try for one argument, by the labels that the table gives them."""
    if isinstance(values, Mapping):
        return dict(values)
    options = list(values) if isinstance(values, list | tuple | range | np.ndarray) else [values]
    if all(isinstance(value, numbers.Real) for value in options):
        return {value: value for value in np.unique(np.array(options)).tolist()}
    labels = [_label(value) for value in options]
    if len(set(labels)) < len(labels):
        labels = [f"{i}: {label}" for i, label in enumerate(labels)]
    return dict(zip(labels, options))


def _label(value: object) -> str:
    if isinstance(value, Mapping):
        priors = [f"{name} ~ {describe(prior)}" for name, prior in value.items()]
        return ", ".join(priors) or "default"
    return value if isinstance(value, str) else " ".join(repr(value).split())


def _heuristic(table: pd.DataFrame) -> int | None:
    if "window" not in table.index.names:
        return None
    scores = table["log_likelihood"].groupby(level=["window", "n_states"]).max().unstack()
    return int((scores.max(axis=1) - scores[1]).idxmax())
