"""Sweeps over a model's settings, with cross-validation."""

import inspect
import itertools
import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyrodyn._utils.errors import InputError, listing, warn_about_fit
from pyrodyn._utils.executor import executor_for
from pyrodyn._utils.parts import rebuilt
from pyrodyn._utils.printing import ShownAsText
from pyrodyn._utils.progress import progress_bar
from pyrodyn._utils.validation import require_int
from pyrodyn.core import Model
from pyrodyn.data import Dataset
from pyrodyn.data.readers.read import as_dataset
from pyrodyn.fitting.entry import fit
from pyrodyn.prepare import PCA, TimeDelayEmbed
from pyrodyn.prepare.preparation import Preparation
from pyrodyn.results.scoring.score import standard_error
from pyrodyn.selection.baseline import variant, without_unfitting_priors
from pyrodyn.selection.bi_cross_validation import bi_cross_validate, require_servable
from pyrodyn.selection.null_test import NullTest, null_test
from pyrodyn.selection.ranking import Ranking, paired
from pyrodyn.selection.scale import chosen_scale
from pyrodyn.selection.trials import learn_preparation, quiet_fit, refuse_checkpoint
from pyrodyn.tracing.printing import describe

_OF_STEPS = {"n_lags": TimeDelayEmbed, "n_components": PCA}


@dataclass(frozen=True)
class Sweep(ShownAsText):
    """The result of `pyrodyn.sweep`.

    Attributes
    ----------
    table : DataFrame
        A row per setting, with the columns of `compare`, summed over folds. Every
        ``log_bayes_factor`` is against the best row with one state. ``gain_at_setting`` is against
        one state at the row's own other settings.
    best : dict
        The setting with the highest held-out likelihood.
    simplest : dict
        The best of those with the fewest states that are tied with it.
    window : int or None
        The heuristic of Nielsen et al.: the window with the largest log Bayes factor, where each
        number of states takes its best eta.
    null : NullTest or None
        With ``n_surrogates``.
    scale : {"prepared", "signal"}
        The scale on which the settings were ranked.
    bi_cross_validation : DataFrame or None
        If it was asked for, a row for each number of states, with ``log_likelihood``,
        ``difference``, ``difference_se`` and ``tied``.
    """

    table: pd.DataFrame
    best: dict[str, Any]
    simplest: dict[str, Any]
    window: int | None
    null: NullTest | None = None
    scale: str = "prepared"
    bi_cross_validation: pd.DataFrame | None = None

    def plot(self) -> Any:
        """Log Bayes factors against the number of states."""
        from pyrodyn import plot

        return plot.sweep(self.table)

    def __str__(self) -> str:
        lines = [str(self.table), f"Best: {self.best}", f"Simplest tied with it: {self.simplest}"]
        counts = self.table.index.get_level_values("n_states")
        if self.simplest["n_states"] == counts.max() > 1:
            lines.append("That is the most states that were tried, so more may predict better.")
        if self.window is not None:
            lines.append(f"Window at which states gain most: {self.window}")
        if (second := self.bi_cross_validation) is not None:
            lines.append(
                "Number of states by bi-cross-validation, at the best of the other settings: "
                f"best {second['log_likelihood'].idxmax()}, "
                f"simplest tied {second.index[second['tied']].min()}"
            )
        if self.null is not None:
            lines.append(str(self.null))
        return "\n".join(lines)


class _Outcome(NamedTuple):
    """What a sweep keeps of one fit and its score."""

    units: pd.DataFrame
    quadrupling_change: float
    elbo: float
    converged: bool


Fold = tuple[Dataset, Dataset, dict[str, Preparation]]  # the preparations go by their steps' text


def _trial(
    options: dict[str, Any],
    scoring: dict[str, Any],
    job: tuple[Model, str, int],
    folds: list[Fold],
) -> _Outcome:
    model, steps, fold = job
    train, test, preparations = folds[fold]
    result = quiet_fit(model, train, {**options, "prepare": preparations[steps]})
    score = result.score(test, **scoring)
    converged = result.diagnostics["converged"]
    return _Outcome(score.units, score.quadrupling_change, result.elbo, converged)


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
    n_lags: Sequence[int] | None = None,
    n_components: Sequence[int] | None = None,
    scale: str = "auto",
    bi_cross_validation: bool = False,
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
    n_lags, n_components : list of int, optional
        Values to try for the `prepare.TimeDelayEmbed` and the `prepare.PCA` among those steps.
    scale : {"auto", "prepared", "signal"}
        As for `compare`.
    bi_cross_validation : bool
        Also choose the number of states by bi-cross-validation, at the best of the other settings.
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
        has ``scale``, ``window``, ``null``, ``bi_cross_validation`` and a ``plot`` method.

    Examples
    --------
    >>> data = pyrodyn.simulate.markov(1000, 2, 5).data
    >>> pyrodyn.sweep(pyrodyn.HMM(2), data, n_states=[2], n_folds=2).best
    {'n_states': 2}
    """
    data = as_dataset(data)
    fit_options = inspect.signature(fit).parameters
    varied = {"window": window, "eta": eta, "n_lags": n_lags, "n_components": n_components}
    varied |= {name: options.pop(name) for name in list(options) if name not in fit_options}
    counts = varied.pop("n_modes", None) if n_states is None else n_states
    counts = np.ravel(model.n_states if counts is None else counts).tolist()
    if require_int("n_surrogates", n_surrogates, 0) and max(counts) < 2:
        raise InputError("n_surrogates tests a model with two or more states. Add one to n_states.")
    if bi_cross_validation:
        require_servable(model, data, options)
    refuse_checkpoint(options)
    grid: dict[str, dict[Hashable, object]] = {"n_states": {n: n for n in sorted({1, *counts})}}
    grid |= {name: _labelled(values) for name, values in varied.items() if values is not None}
    index = pd.MultiIndex.from_tuples(list(itertools.product(*grid.values())), names=list(grid))

    def setting(labels: Iterable[Hashable]) -> dict[str, object]:
        return {name: grid[name][label] for name, label in zip(grid, labels)}

    settings = [setting(labels) for labels in index]
    models = [
        variant(model, {n: v for n, v in own.items() if n not in _OF_STEPS}) for own in settings
    ]
    steps = [_steps_with(prepare, own) for own in settings]
    distinct = {repr(own): own for own in steps}
    splits = data.folds(n_folds, seed, by) if test is None else [(data, as_dataset(test))]
    folds = [(train, held, _preparations(distinct, train, model)) for train, held in splits]
    train, _, preparations = folds[0]
    for i, each in enumerate(models):
        if each.priors and each.n_states == 1:
            n_channels = preparations[repr(steps[i])].labelled(train[:1])[0].sizes["channel"]
            models[i] = without_unfitting_priors(each, n_channels)
    scale = chosen_scale(scale, models, list(preparations.values()), train, parameters)

    executor = executor_for(client)
    jobs = [(m, repr(own), k) for m, own in zip(models, steps) for k in range(len(folds))]
    scoring = {"parameters": parameters, "seed": seed, "scale": scale}
    task = partial(_trial, {**options, "seed": seed}, scoring)
    running = executor.spread(task, jobs, executor.put(folds))
    outcomes = iter(list(progress_bar(running, "Sweeping", progress, total=len(jobs), unit="fit")))
    table = _table({key: [next(outcomes) for _ in folds] for key in index}, index)
    table.attrs["scale"] = scale

    totals, sizes = table["log_likelihood"].to_numpy(), index.get_level_values(0).to_numpy()
    best = int(totals.argmax())
    simplest = min(np.flatnonzero(table["tied"]), key=lambda row: (sizes[row], -totals[row]))
    found = Sweep(table, settings[best], settings[simplest], _heuristic(table), scale=scale)
    # The further checks need several states, so they take the best setting that has those.
    row = int(np.where(sizes > 1, totals, -np.inf).argmax())
    if bi_cross_validation:
        shared: dict[str, Any] = dict(seed=seed, progress=progress, executor=executor)
        second = bi_cross_validate(
            models[row], sorted({1, *counts}), splits, steps[row], options=options, **shared
        )
        found = replace(found, bi_cross_validation=second)
    if n_surrogates:
        shared = dict(prepare=steps[row], by=by, seed=seed, progress=progress, client=client)
        null = null_test(models[row], data, n_surrogates=n_surrogates, **shared, **options)
        found = replace(found, null=null)
    return found


def _preparations(steps: dict[str, object], data: Dataset, model: Model) -> dict[str, Preparation]:
    """Each list of steps, learnt from the data. If there are several, an error names its own."""
    learnt = {}
    for text, own in steps.items():
        try:
            learnt[text] = learn_preparation(own, data, model)
        except InputError as error:
            if len(steps) == 1:
                raise
            raise InputError(f"With the steps {text}: {error}") from error
    return learnt


def _steps_with(steps: Any, setting: dict[str, object]) -> Any:
    """The preparation steps with this setting's numbers of lags and components."""
    for name in setting.keys() & _OF_STEPS:
        kind, given = _OF_STEPS[name], list(steps) if isinstance(steps, Sequence) else [steps]
        if sum(isinstance(step, kind) for step in given) != 1:
            raise InputError(f"To vary {name}, give prepare= with one prepare.{kind.__name__}.")
        steps = [rebuilt(s, {name: setting[name]}) if isinstance(s, kind) else s for s in given]
    return steps


def _table(outcomes: dict[tuple, list[_Outcome]], index: pd.MultiIndex) -> Ranking:
    """A row for each setting, from its outcomes on all the folds."""
    units = {key: pd.concat(each.units for each in own) for key, own in outcomes.items()}
    totals = {key: own["log_likelihood"].sum() for key, own in units.items()}
    best = max(totals, key=totals.__getitem__)
    static = max((key for key in totals if key[0] == 1), key=totals.__getitem__)
    rows = []
    for key, own in units.items():
        gap, gap_error = paired(own, units[best])
        factor, factor_error = paired(own, units[static])
        row = {
            "log_likelihood": totals[key],
            "standard_error": standard_error(own["log_likelihood"], own["n_samples"]),
            "per_sample": totals[key] / own["n_samples"].sum(),
            "difference": gap,
            "difference_se": gap_error,
            "tied": bool(-gap <= 2 * gap_error or key == best),
            "log_bayes_factor": factor,
            "log_bayes_factor_se": factor_error,
            "gain_at_setting": totals[key] - totals[(1, *key[1:])],
            "quadrupling_change": sum(each.quadrupling_change for each in outcomes[key]),
            "elbo": np.mean([each.elbo for each in outcomes[key]]),
            "converged": all(each.converged for each in outcomes[key]),
        }
        rows.append(row)
    table = Ranking(rows, index)
    unsure = (table["quadrupling_change"] > -table["difference"]) & (table["difference"] < 0)
    if unsure.any():
        names = listing(table.index[unsure])
        warn_about_fit(f"For {names} the Monte Carlo bias may exceed the difference from the best.")
    return table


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
