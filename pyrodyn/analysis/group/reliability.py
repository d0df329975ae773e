"""Test-retest reliability: intraclass correlations, after McGraw and Wong (1996)."""

import numpy as np
import xarray as xr

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.validation import known_options, one_of
from pyrodyn.analysis.group import design


def _mean_squares(cells: np.ndarray) -> tuple[np.ndarray, ...]:
    """The subjects that have every session, and the mean squares of subjects, sessions and error."""
    is_whole = np.isfinite(cells).all(axis=1, keepdims=True)
    n, k = is_whole.sum(axis=(0, 1)), cells.shape[1]
    cells = np.where(is_whole, cells, 0)
    cells = (cells - cells.sum(axis=(0, 1)) / (n * k)) * is_whole
    subjects, sessions = cells.mean(axis=1, keepdims=True), cells.sum(axis=0) / n
    errors = (cells - subjects - sessions) * is_whole
    return (
        n,
        k * np.sum(subjects**2, axis=(0, 1)) / (n - 1),
        n * np.sum(sessions**2, axis=0) / (k - 1),
        np.sum(errors**2, axis=(0, 1)) / ((n - 1) * (k - 1)),
    )


def _intraclass(cells: np.ndarray, kind: str, tail: float) -> dict[str, np.ndarray]:
    from scipy import stats

    n, subjects, sessions, error = _mean_squares(cells)
    k = cells.shape[1]
    of_error = (n - 1) * (k - 1)
    # Absolute agreement also counts a shift between the sessions as disagreement.
    shift = k * (sessions - error) / n if kind == "agreement" else 0

    def coefficient(between: np.ndarray) -> np.ndarray:
        return (between - error) / (between + (k - 1) * error + shift)

    icc, dof = coefficient(subjects), of_error
    if kind == "agreement":  # Satterthwaite's degrees of freedom
        a, b = k * icc * sessions, (n * (1 - icc) + k * icc * (n - 1)) * error
        dof = (a + b) ** 2 / (a**2 / (k - 1) + b**2 / of_error)
        dof = np.where(np.isfinite(dof), dof, of_error)
    found = {
        "icc": icc,
        "lower": coefficient(subjects / stats.f.isf(tail, n - 1, dof)),
        "upper": coefficient(subjects * stats.f.isf(tail, dof, n - 1)),
        "p": stats.f.sf(subjects / error, n - 1, of_error),
    }
    return {name: np.where(n > 2, own, np.nan) for name, own in found.items()} | {"n": n}


@known_options
def reliability(
    values: xr.DataArray,
    sessions: object = "session",
    subjects: object = "subject",
    *,
    kind: str = "agreement",
    confidence: float = 0.95,
) -> xr.Dataset:
    """How well one session's values stand for a person: the intraclass correlation.

    A person's recordings from one session are averaged. People who lack a session, or a value in
    one, drop out of that entry alone.

    Parameters
    ----------
    values : DataArray (recording, ...)
        Every entry gets a coefficient, such as each state's occupancy.
    sessions, subjects : str or array (recording,)
        A label's name, or a value for each recording.
    kind : {"agreement", "consistency"}
        ICC(2,1), or ICC(3,1), which forgives a shift that is the same for everybody.
    confidence : float
        Of the interval, between 0 and 1. It assumes normal values.

    Returns
    -------
    xarray.Dataset
        ``icc``, its ``lower`` and ``upper`` bounds, the uncorrected ``p`` against zero, and ``n``,
        the number of people. Each is (...), the shape of `values` without its recordings.

    Examples
    --------
    >>> truth = pyrodyn.simulate.markov(300, 2, 3, n_recordings=8)
    >>> occupancy = pyrodyn.analysis.summarize(truth.state_paths)["fractional_occupancy"]
    >>> pyrodyn.analysis.reliability(occupancy, [1, 2] * 4, np.repeat(range(4), 2))["n"].values
    array([4, 4])
    """
    dim = design.observations(values, "recording")
    one_of("kind", kind, ["agreement", "consistency"])
    if not 0 < confidence < 1:
        raise InputError(f"confidence must be between 0 and 1; got {confidence!r}.")
    values = values.transpose(dim, ...)
    who, when = (
        design.columns(given, values, dim, role).iloc[:, 0]
        for given, role in ((subjects, "subjects"), (sessions, "sessions"))
    )
    is_known = (who.notna() & when.notna()).to_numpy()
    people, visits = design.codes(who[is_known]), design.codes(when[is_known])
    n_people, n_visits = len(set(people)), len(set(visits))
    places, cell = np.unique(people * n_visits + visits, return_inverse=True)
    n_whole = np.sum(np.bincount(places // max(n_visits, 1)) == n_visits)
    if n_visits < 2 or n_whole < 3:
        raise InputError(
            f"Reliability needs three people who each have all of two or more sessions. These have "
            f"{n_visits} sessions, and {n_whole} of the {n_people} people have them all. Check the "
            "labels, or select two sessions."
        )
    flat = values.values.reshape(len(values), -1).astype(float)[is_known]
    cells = np.full((n_people * n_visits, flat.shape[1]), np.nan)
    cells[places] = design.group_means(flat, cell)
    with np.errstate(divide="ignore", invalid="ignore"):
        found = _intraclass(cells.reshape(n_people, n_visits, -1), kind, (1 - confidence) / 2)
    return design.by_entry(values, dim, found).assign_attrs(kind=kind, confidence=confidence)
