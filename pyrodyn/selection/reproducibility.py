"""How alike the states are from one fit to another."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment

from pyrodyn._utils.errors import InputError, warn_about_fit
from pyrodyn._utils.executor import executor_for
from pyrodyn._utils.progress import progress_bar, silenced
from pyrodyn._utils.validation import require_int
from pyrodyn.core import Model
from pyrodyn.data import Dataset
from pyrodyn.data.readers.read import as_dataset
from pyrodyn.prepare.signal import Step
from pyrodyn.results.check_data import require_suitable
from pyrodyn.results.decoded import Decoded
from pyrodyn.results.decoding import decoder
from pyrodyn.results.new_people import with_newcomers
from pyrodyn.selection.trials import (
    Run,
    correlations,
    independent_runs,
    kept_run,
    learn_preparation,
)

_N_DRAWS = 60  # of each null, for each split
_QUANTILE = 0.95
_NEGLIGIBLE = 1e-6  # a smaller difference between states, in standard deviations, is rounding
_MEASURES = ("", "covariance_", "mean_")  # the prefixes of the variables' names


def reproducibility(
    model: Model,
    data: object,
    *,
    n_runs: int = 5,
    n_splits: int = 3,
    by: str | None = None,
    prepare: Sequence[Step] | None = None,
    seed: int = 0,
    progress: bool = True,
    client: object = None,
    **options: Any,
) -> xr.Dataset:
    """How alike the states are from run to run, and between halves of the data.

    Every fit decodes all the data. States are matched by the correlation of those time courses, and
    numbered as in the run with the best ELBO. The preparation is learnt once, from all the data, so
    that all share one space.

    Parameters
    ----------
    model : Model
        Such as ``pyrodyn.HMM(n_states=8)``.
    data : Dataset
        Or anything that `pyrodyn.read` takes.
    n_runs : int
        Fits to all the data. The first is that of `pyrodyn.fit`, and the others start at random.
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
        Correlations of time courses. ``run_to_run`` (run, state): each other run against the best.
        ``split_half`` (split, state): one half against the other. They mean something only well
        above ``between_states`` (state), which is for the nearest *unmatched* state of the other
        half, and above ``chance`` (state), which is for time courses shifted in time. The same four
        names after ``covariance_`` and ``mean_`` hold the cosine between the states' differences
        from the average state, in the original channels. A state that either fit leaves unused has
        NaN, and so has a parameter that all states share.

    Examples
    --------
    >>> data = pyrodyn.simulate.markov(1000, 2, 5).data
    >>> pyrodyn.reproducibility(pyrodyn.HMM(2), data, n_runs=2, n_splits=1)["split_half"].shape
    (1, 2)
    """
    dataset, executor = as_dataset(data), executor_for(client)
    n_runs, n_splits = require_int("n_runs", n_runs, 2), require_int("n_splits", n_splits)
    if not isinstance(options.get("init", ""), str):
        warn_about_fit("Every fit starts from init=, so they agree more than independent fits do.")
    task = partial(_run, model, learn_preparation(prepare, dataset, model))

    def fitted(jobs: list[tuple[int, dict[str, Any]]], parts: list[Dataset]) -> list[Run]:
        running = executor.spread(task, jobs, executor.put(parts))
        return list(progress_bar(running, "Fitting", progress, total=len(jobs)))

    def halved(by: str | None) -> list[Dataset]:
        return [half for i in range(n_splits) for half in dataset.split(0.5, seed + i, by)]

    halves = halved(by)  # before any fit, since the data may not allow it
    starts = [{**options, "seed": seed}, *independent_runs(n_runs - 1, seed, options)]
    runs = fitted([(0, own) for own in starts], [dataset])
    if by != "block" and not runs[0].fitted.model.site_roles.decodes_strangers:
        warn_about_fit(
            "The program has no rule for a new recording, so the halves are blocks of each "
            "recording. Give by='block' to say so."
        )
        halves = halved("block")
    runs += fitted([(i, {**options, "seed": seed + 1 + i}) for i in range(len(halves))], halves)

    with silenced(not progress):
        ranked = sorted(runs[:n_runs], key=lambda run: -run.elbo)
        judge = _Judge(ranked[0], dataset, client, np.random.default_rng(seed))
        between_runs = [judge.against_best(run) for run in progress_bar(ranked[1:], "Comparing")]
        pairs = list(zip(runs[n_runs::2], runs[n_runs + 1 :: 2]))
        splits = [judge.between_halves(*pair) for pair in progress_bar(pairs, "Comparing halves")]
    return _labelled(np.array(between_runs), *map(np.array, zip(*splits)))


def _run(
    model: Model, preparation: object, job: tuple[int, dict[str, Any]], parts: list[Any]
) -> Run:
    return kept_run(model, parts[job[0]], {**job[1], "prepare": preparation})


def _labelled(runs: np.ndarray, splits: np.ndarray, nulls: np.ndarray) -> xr.Dataset:
    """The variables, from (pair, measure, state, state) likenesses and (pair, measure, draw, state) nulls."""
    states = np.arange(runs.shape[-1])
    variables: dict[str, xr.DataArray] = {}
    for i, prefix in enumerate(_MEASURES):
        unmatched = np.where(states[:, None] == states, np.nan, splits[:, i])
        nearest = xr.DataArray(np.fmax.reduce(unmatched, axis=2), dims=("split", "state"))
        draws = np.concatenate(nulls[:, i]).T
        levels = [np.nanquantile(d, _QUANTILE) if np.isfinite(d).any() else np.nan for d in draws]
        variables |= {
            f"{prefix}run_to_run": xr.DataArray(runs[:, i, states, states], dims=("run", "state")),
            f"{prefix}split_half": nearest.copy(data=splits[:, i, states, states]),
            f"{prefix}between_states": nearest.mean("split"),
            f"{prefix}chance": xr.DataArray(levels, dims="state"),
        }
    return xr.Dataset(variables, {"state": states})


@dataclass(frozen=True)
class _Seen:
    """A run's time courses on all the data, and its states' differences from their average.

    The differences are whitened. They are NaN for unused states and for shared parameters.
    """

    decoded: Decoded
    used: np.ndarray
    covariances: np.ndarray
    means: np.ndarray


class _Judge:
    """Compares runs on shared data. A *likeness* is a (measure, state, state) array."""

    def __init__(self, best: Run, data: Dataset, client: object, rng: np.random.Generator) -> None:
        self.data = data
        self.client = client
        self.rng = rng
        colouring = np.linalg.cholesky(_spread_of(best))
        self.whitening = np.linalg.inv(colouring)
        to_channels = colouring
        with suppress(InputError):  # after two embeddings, the prepared channels must serve
            to_channels = best.fitted.preparation.to_lagged_channels()[0] @ colouring
        # Each channel counts in its own standard deviations. The triangular factor keeps all inner
        # products in channel space, and is no larger than the prepared space.
        deviations = np.linalg.norm(to_channels, axis=1, keepdims=True)
        self.to_channels = np.linalg.qr(to_channels / np.where(deviations, deviations, 1)).R
        self.best = self._seen(best)

    def against_best(self, run: Run) -> np.ndarray:
        """The likeness of the best run and another, with matched states on the diagonal."""
        likeness = self._likeness(self.best, self._seen(run))
        return likeness[:, :, _order(likeness[0])]

    def between_halves(self, first: Run, second: Run) -> tuple[np.ndarray, np.ndarray]:
        """Their matched likeness, and (measure, draw, state) likenesses to a chance best match."""
        a, b = self._seen(first), self._seen(second)
        rows = _order(_course_correlations(self.best, a))
        likeness = self._likeness(a, b)[:, rows]
        draws = np.stack([self._likeness(a, b, by_chance=True) for _ in range(_N_DRAWS)], axis=1)
        return likeness[:, :, _order(likeness[0])], np.fmax.reduce(draws, axis=3)[:, :, rows]

    def _seen(self, run: Run) -> _Seen:
        fitted, samples = with_newcomers(run.fitted, self.data, self.client)
        white = self.whitening
        require_suitable(fitted, samples, scoring=False)
        task = decoder(fitted.model, fitted.posterior, run.guide)
        decoded = Decoded.of(samples, task, fitted.example.data, 0, True)
        covariances = _differences(white @ run.covariances @ white.T, run)
        return _Seen(decoded, run.used, covariances, _differences(run.means @ white.T, run))

    def _likeness(self, a: _Seen, b: _Seen, by_chance: bool = False) -> np.ndarray:
        """If `by_chance`, b's time courses are shifted and its differences rotated, at random."""
        own = other = self.to_channels
        if by_chance:
            # The signs make the rotation uniformly distributed.
            rotation, triangle = np.linalg.qr(self.rng.normal(size=self.whitening.shape))
            other = own @ (rotation * np.sign(triangle.diagonal()))
        shift = self._shifted if by_chance else np.asarray
        return np.stack(
            [
                _course_correlations(a, b, shift),
                _cosines(own @ a.covariances @ own.T, other @ b.covariances @ other.T),
                _cosines(a.means @ own.T, b.means @ other.T),
            ]
        )

    def _shifted(self, courses: np.ndarray) -> np.ndarray:
        """One recording's time courses, with their occupancies and lifetimes but not their timing."""
        return np.roll(courses, round(self.rng.uniform(0.1, 0.9) * len(courses)), axis=0)


def _spread_of(run: Run) -> np.ndarray:
    """The data's covariance, kept positive definite: counts may have constant or summed channels."""
    covariance = run.fitted.example.data.covariance.cpu().numpy()
    variance = covariance.diagonal()
    return covariance + np.diag(np.where(variance > 0, 1e-9 * variance, 1))


def _differences(parameters: np.ndarray, run: Run) -> np.ndarray:
    """Each state's parameters less their average over time; NaN if unused or no different."""
    average = np.average(parameters[run.used], axis=0, weights=run.occupancy[run.used])
    differences = parameters - average
    sizes = np.linalg.norm(differences.reshape(len(differences), -1), axis=1)
    differences[~run.used | (sizes < _NEGLIGIBLE)] = np.nan
    return differences


def _cosines(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    a, b = (each.reshape(len(each), -1) for each in (a, b))
    return a @ b.T / np.outer(np.linalg.norm(a, axis=1), np.linalg.norm(b, axis=1))


def _course_correlations(
    a: _Seen, b: _Seen, change: Callable[[np.ndarray], np.ndarray] = np.asarray
) -> np.ndarray:
    """The (state, state) correlations over all recordings, after a `change` to each of b's."""
    n_states, products = len(a.used), np.zeros(())
    for recording in range(len(a.decoded.timelines)):
        first, second = a.decoded.array(recording, 0), change(b.decoded.array(recording, 0))
        columns = np.column_stack([np.ones(len(first)), first, second])
        products = products + columns.T @ columns
    found = correlations(products)[:n_states, n_states:]
    return np.where(np.outer(a.used, b.used), found, np.nan)


def _order(correlation: np.ndarray) -> np.ndarray:
    """The column that matches each row. Pairing unused states neither gains nor loses."""
    return linear_sum_assignment(np.nan_to_num(correlation), maximize=True)[1]
