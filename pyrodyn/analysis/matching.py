"""Compare two sets of states, which come in an arbitrary order."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from pyrodyn._utils.errors import InputError, warn_about_fit
from pyrodyn.analysis import inputs
from pyrodyn.analysis.state_distances import StateMoments, distances, is_fit

_MATRIX = ["channel", "channel_2"]


def _together(a: Any, b: Any, hard: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each recording, both (time, state) arrays at the times that both cover."""
    first, second = inputs.per_recording(a), inputs.per_recording(b)
    if len(first) != len(second):
        raise InputError(
            f"{len(first)} recordings cannot be compared with {len(second)}. Give the same ones."
        )
    for pair in zip(first, second):
        x, y = map(inputs.weights, pair)
        if len(x) != len(y):
            raise InputError(
                f"Time courses of {len(x)} and {len(y)} samples. Give those of the same data."
            )
        both = ~np.isnan(x[:, 0] + y[:, 0])
        x, y = (np.eye(v.shape[1])[v[both].argmax(axis=1)] if hard else v[both] for v in (x, y))
        yield x, y


def _assign(similarity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy.optimize import linear_sum_assignment

    # A state that has no samples is no more like any other than the least alike pair.
    worst = np.nanmin(similarity, initial=-1)
    return linear_sum_assignment(np.nan_to_num(similarity, nan=worst), maximize=True)


def correlate(a: Any, b: Any) -> xr.DataArray:
    """The correlation of each of one fit's time courses with each of another's.

    Parameters
    ----------
    a, b : list of DataArray (time, state) or (time,)
        Time courses or paths for the same recordings.

    Returns
    -------
    DataArray (state, state_2)
        Pearson's coefficients, with `a` along ``state``.
    """
    products: Any = 0
    for x, y in _together(a, b, hard=False):
        joined = np.column_stack([np.ones(len(x)), x, y])
        products, size = products + joined.T @ joined, x.shape[1]
    with np.errstate(divide="ignore", invalid="ignore"):
        scatter = products[1:, 1:] - np.outer(products[0, 1:], products[0, 1:]) / products[0, 0]
        values = (scatter / np.sqrt(np.outer(np.diag(scatter), np.diag(scatter))))[:size, size:]
    coords = {"state": range(size), "state_2": range(values.shape[1])}
    return xr.DataArray(values, coords, list(coords), "correlation")


def dice(a: Any, b: Any, match: bool = True) -> float:
    """The Dice coefficient of two sets of paths: the share of samples on which they agree.

    Parameters
    ----------
    a, b : list of DataArray (time,) or (time, state)
        For the same recordings. Time courses are reduced to their largest state at each sample.
    match : bool
        First match the states' numbers, which are arbitrary.

    Returns
    -------
    float
        From 0 to 1.
    """
    overlap: Any = sum(x.T @ y for x, y in _together(a, b, hard=True))
    if not overlap.sum():
        raise InputError("The two sets of paths have no time point in common.")
    return float((overlap[_assign(overlap)].sum() if match else np.trace(overlap)) / overlap.sum())


def match_states(reference: Any, other: Any) -> np.ndarray:
    """The order of `other`'s states that best fits a reference.

    Time courses and paths are matched by their correlation, and must be of the same recordings.
    Fits and covariances need not be. They are matched by the size and the shape of each state's
    covariance, and by its mean, on the channels whose names they share. Either set may have a gain
    of its own in each channel, as different people do.

    Parameters
    ----------
    reference, other : Fit, list of DataArray, DataArray (state, channel, channel_2) or Dataset
        Fits, which may be prepared differently; paths or time courses; covariances; or Datasets
        with a ``covariance`` and a ``mean``. A fit can also be matched with any of the others.

    Returns
    -------
    array (state,)
        State ``order[k]`` of `other` is the reference's k. Unmatched states come last.

    Examples
    --------
    >>> truth = pyrodyn.simulate.markov(2000, n_states=3, n_channels=5)
    >>> shuffled = pyrodyn.analysis.relabel(truth.covariances, [1, 2, 0])
    >>> pyrodyn.analysis.match_states(truth.covariances, 100 * shuffled).tolist()
    [2, 0, 1]
    """
    sets = (reference, other)
    if all(map(StateMoments.describes, sets)) and not _needs_time_courses(sets):
        similarity = -distances(*map(StateMoments.of, sets))
    elif any(StateMoments.describes(each) and not is_fit(each) for each in sets):
        raise InputError("Covariances cannot be matched with time courses. Give two of one kind.")
    else:
        similarity = correlate(*(s.time_courses() if is_fit(s) else s for s in sets)).values
    if similarity.shape[0] > similarity.shape[1]:
        raise InputError("The reference has more states than the other. Swap the arguments.")
    order = _assign(similarity)[1]
    return np.append(order, np.setdiff1d(np.arange(similarity.shape[1]), order))


def _needs_time_courses(sets: tuple[Any, Any]) -> bool:
    """Whether these are fits to the same recordings, with states that their moments do not describe.

    If they are such fits to different recordings, a warning says what the match leaves out.
    """
    observations = [each.model.observation for each in sets if is_fit(each)]
    if len(observations) == 2 and not all(each.can_mix for each in observations):
        first, second = ([path.attrs["source"] for path in fit.state_paths()] for fit in sets)
        if first == second:
            return True
    if any(each.lags or each.covariates for each in observations):
        warn_about_fit(
            "These states were matched by their means and covariances alone, which leave out what "
            "they predict from past samples or covariates. If you can, match the two fits' time "
            "courses of the same data."
        )
    return False


def _between(function: Any, name: str, a: Any, b: Any, pairwise: bool) -> xr.DataArray:
    a, b = (
        m
        if isinstance(m, xr.DataArray)
        else xr.DataArray(m, dims=["state", *_MATRIX][3 - np.ndim(m) :])
        for m in (a, b)
    )
    names = [set(m["channel"].values) for m in (a, b) if "channel" in m.coords]
    if a.sizes["channel"] != b.sizes["channel"] or (len(names) == 2 and names[0] != names[1]):
        raise InputError(
            "The matrices are not on the same channels. Select common ones, or pass .values to "
            "match them by position."
        )
    b = b.rename(state="state_2") if pairwise else b
    return xr.apply_ufunc(
        function, a, b, input_core_dims=[_MATRIX] * 2, join="inner", keep_attrs=False
    ).rename(name)


def rv_coefficient(a: Any, b: Any, pairwise: bool = False) -> xr.DataArray:
    """How alike two sets of matrices are: tr(A B) / sqrt(tr(A A) tr(B B)).

    Parameters
    ----------
    a, b : DataArray (..., channel, channel_2)
        Such as two fits' ``covariances``.
    pairwise : bool
        Compare every state of `a` with every state of `b`.

    Returns
    -------
    DataArray (...) or (state, state_2)
        Without unit; 1 for proportional matrices.
    """

    def coefficient(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        x, y = (m / np.linalg.norm(m, axis=(-2, -1), keepdims=True) for m in (x, y))
        return np.sum(x * y, axis=(-2, -1))

    return _between(coefficient, "rv_coefficient", a, b, pairwise)


def riemannian_distance(a: Any, b: Any, pairwise: bool = False) -> xr.DataArray:
    """The root of the summed squared log generalised eigenvalues of positive-definite matrices.

    Parameters
    ----------
    a, b : DataArray (..., channel, channel_2)
        Such as two fits' ``covariances``.
    pairwise : bool
        Compare every state of `a` with every state of `b`.

    Returns
    -------
    DataArray (...) or (state, state_2)
        Without unit; 0 for equal matrices.
    """

    def distance(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        try:
            ratio = np.linalg.solve(np.linalg.cholesky(x), np.linalg.cholesky(y))
        except np.linalg.LinAlgError as error:
            raise InputError("The Riemannian distance needs positive-definite matrices.") from error
        return 2 * np.linalg.norm(np.log(np.linalg.svd(ratio, compute_uv=False)), axis=-1)

    return _between(distance, "riemannian_distance", a, b, pairwise)
