"""Max-statistic permutation tests on a general linear model.

Covariates are handled as by Freedman and Lane (1983). Every test is two-sided, and its p-values
are corrected for all entries of `values` together. An entry with any NaN is not tested.
"""

import itertools
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pyrodyn._utils.errors import DataWarning, InputError, listing
from pyrodyn._utils.validation import known_options, one_of, require_int


def _in_order(given: Any, values: xr.DataArray, dim: str, role: str) -> Any:
    """A pandas object's rows as `values` has them, if its index names recordings or subjects."""
    if isinstance(given, xr.DataArray):
        given = given.to_pandas() if given.indexes else given.values
    if not isinstance(given, pd.Series | pd.DataFrame):
        return given
    if given.index.dtype.kind in "iu" and given.index.name is None:
        return given  # row numbers

    def plain(names: Any) -> pd.Index:
        return pd.Index([re.sub(r"^(sub-)?0*", "", str(name)) for name in names])

    index = plain(given.index)
    for key in (dim, "subject", "recording"):
        if key in values.coords and values[key].dims == (dim,) and index.is_unique:
            rows = index.get_indexer(plain(values[key].values))
            if rows.min() >= 0 and (
                key != dim or given.index.name not in ("subject", "participant_id")
            ):
                return given.iloc[rows]
    raise InputError(
        f"The index of {role} ({listing(given.index, 3)}) does not name each {dim} or subject once. "
        "Correct it, or give .values in the order of the results."
    )


def _table(values: xr.DataArray, dim: str, **columns: Any) -> pd.DataFrame:
    """Columns given as the names of coordinates, or as one value (or row) per observation."""
    if not isinstance(values, xr.DataArray):
        raise InputError("values must be one DataArray, such as summary['fractional_occupancy'].")
    count = values.sizes[one_of("dimension", dim, values.dims)]
    names = [str(name) for name, c in values.coords.items() if c.dims == (dim,)]
    table = pd.DataFrame(index=range(count))
    for role, given in columns.items():
        listed = isinstance(given, list | tuple) and all(
            isinstance(g, str) and g in names for g in given
        )
        if isinstance(given, str) or listed:
            given = {
                n: values[one_of("label", n, names)].values for n in np.atleast_1d(given).tolist()
            }
        frame = pd.DataFrame(_in_order(given, values, dim, role))
        if given is not None and len(frame.columns) and len(frame) != count:
            raise InputError(
                f"{role} has {len(frame)} values for {count} along {dim}. Give one each, or "
                "a label's name."
            )
        for i, (_, column) in enumerate(frame.items()):
            if column.isna().any() or (column == "n/a").any():
                raise InputError(f"{role} has missing values. Leave those observations out.")
            table[f"{role}{i or ''}"] = column.to_numpy()
    return table


def _observations(values: Any, dim: str | None) -> str:
    return dim or ("trial" if "trial" in getattr(values, "dims", ()) else "recording")


def _by_subject(
    values: xr.DataArray, table: pd.DataFrame, dim: str
) -> tuple[xr.DataArray, pd.DataFrame]:
    """Recordings of one subject are not exchangeable with other subjects', so average them."""
    if dim != "recording" or "subject" not in values.coords or not values["subject"].ndim:
        return values, table
    subjects = values["subject"].values
    if len(set(subjects)) == len(subjects):
        return values, table
    if (table.groupby(subjects).nunique() > 1).any(axis=None):
        raise InputError(
            "The design differs between recordings of one subject. Use paired_test, or one "
            "recording each."
        )
    return values.groupby("subject").mean(skipna=False).rename(subject=dim), table.groupby(
        subjects
    ).first()


def _test(
    values: xr.DataArray, dim: str, effect: Any, table: pd.DataFrame, n_permutations: int, seed: int
) -> xr.Dataset:
    """Test the regressor `effect`, or with None the mean, by flipping signs."""
    values, rng = values.transpose(dim, ...), np.random.default_rng(seed)
    count, columns = len(values), table.filter(like="covariates")
    nuisance = (
        pd.get_dummies(columns, drop_first=True).to_numpy(float)
        if len(columns.columns)
        else np.zeros((count, 0))
    )
    nuisance = nuisance - nuisance.mean(axis=0)
    regressor = np.ones(count) if effect is None else np.asarray(effect, float) - np.mean(effect)
    design = np.column_stack([nuisance, *([] if effect is None else [np.ones(count)]), regressor])
    scaled = design / np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    if count <= design.shape[1] or np.linalg.matrix_rank(scaled) < design.shape[1]:
        raise InputError(
            f"{count} observations cannot separate the effect from the covariates. Add "
            "observations, or drop covariates that are constant or repeat the effect."
        )
    basis, triangle = np.linalg.qr(design)
    y = values.values.reshape(count, -1).astype(float)
    tested = np.isfinite(y).all(axis=0)
    residuals = y[:, tested] - basis[:, :-1] @ (basis[:, :-1].T @ y[:, tested])
    power = np.sum(residuals**2, axis=0)
    power[power <= 1e-24 * np.sum(y[:, tested] ** 2, axis=0)] = np.inf  # nothing varies

    def t_values(shuffled: np.ndarray) -> np.ndarray:
        fitted = shuffled.T @ residuals
        error = np.maximum(power - np.sum(fitted**2, axis=0), 1e-14 * power) / (
            count - design.shape[1]
        )
        return np.sign(triangle[-1, -1]) * fitted[-1] / np.sqrt(error)

    require_int("n_permutations", n_permutations)
    if effect is not None:
        shuffles: Any = (rng.permutation(basis) for _ in range(n_permutations))
    elif count < 40 and 2**count <= n_permutations:
        shuffles = (
            basis * np.array(s)[:, None] for s in list(itertools.product((1, -1), repeat=count))[1:]
        )
    else:
        shuffles = (basis * rng.choice((1, -1), (count, 1)) for _ in range(n_permutations))
    null = np.sort([np.abs(t_values(b)).max(initial=0) for b in itertools.chain([basis], shuffles)])
    t = t_values(basis)
    p = 1 - np.searchsorted(null, np.abs(t) * (1 - 1e-6)) / len(null)
    template = values.drop_vars([n for n, c in values.coords.items() if dim in c.dims]).isel(
        {dim: 0}
    )
    result = xr.Dataset(
        coords=template.coords, attrs={"n_observations": count, "n_permutations": len(null)}
    )
    for name, found in (
        ("effect", basis[:, -1] @ residuals / triangle[-1, -1]),
        ("t", t),
        ("p", p),
    ):
        full = np.full(len(tested), np.nan)
        full[tested] = found
        result[name] = (template.dims, full.reshape(template.shape))
    return result


@known_options
def evoked_test(
    values: xr.DataArray,
    *,
    covariates: Any = None,
    dim: str | None = None,
    n_permutations: int = 2000,
    seed: int = 0,
) -> xr.Dataset:
    """Is the mean different from zero? For baseline-corrected `evoked` responses or `epoch` trials.

    Parameters
    ----------
    covariates
        Names of labels, or a value or row per observation.
    dim
        The observations: ``recording``, or else ``trial``. One subject's recordings are averaged.

    Returns
    -------
    Dataset
        ``effect``, ``t``, and ``p`` corrected for the family-wise error rate.
    """
    dim = _observations(values, dim)
    values, table = _by_subject(values, _table(values, dim, covariates=covariates), dim)
    if values.name in ("time_course", "evoked") and values.min() >= 0:
        message = "No value is negative, so the test finds an effect everywhere. Give a baseline=."
        warnings.warn(message, DataWarning, stacklevel=3)
    return _test(values, dim, None, table, n_permutations, seed)


def _levels(column: pd.Series, role: str) -> list[Any]:
    levels = sorted(column.unique().tolist())
    if len(levels) != 2:
        raise InputError(
            f"{role} must take exactly two values; got {listing(levels)}. Select two first."
        )
    return levels


@known_options
def group_test(
    values: xr.DataArray,
    groups: Any,
    *,
    covariates: Any = None,
    dim: str | None = None,
    n_permutations: int = 2000,
    seed: int = 0,
) -> xr.Dataset:
    """Do two groups differ? `groups` is a label's name or a value each; see `evoked_test`.

    The effect is the second group, in sorted order, less the first, as ``attrs["contrast"]`` says.
    """
    dim = _observations(values, dim)
    values, table = _by_subject(
        values, _table(values, dim, groups=groups, covariates=covariates), dim
    )
    first, second = _levels(table["groups"], "groups")
    result = _test(values, dim, table["groups"] == second, table, n_permutations, seed)
    return result.assign_attrs(contrast=f"{second} - {first}")


@known_options
def trait_test(
    values: xr.DataArray,
    trait: Any,
    *,
    covariates: Any = None,
    dim: str | None = None,
    n_permutations: int = 2000,
    seed: int = 0,
) -> xr.Dataset:
    """Do the values follow a continuous `trait`? The effect is the slope; see `evoked_test`."""
    dim = _observations(values, dim)
    values, table = _by_subject(
        values, _table(values, dim, trait=trait, covariates=covariates), dim
    )
    if table["trait"].dtype.kind not in "iuf":
        raise InputError("trait must be numbers. Use group_test for categories.")
    return _test(values, dim, table["trait"], table, n_permutations, seed)


@known_options
def paired_test(
    values: xr.DataArray,
    conditions: Any,
    pairs: Any = "subject",
    *,
    covariates: Any = None,
    dim: str | None = None,
    n_permutations: int = 2000,
    seed: int = 0,
) -> xr.Dataset:
    """Do two conditions differ within `pairs`? Both are labels' names, or a value each.

    The effect is the second condition, in sorted order, less the first; see `evoked_test`.
    Covariates describe the pairs.
    """
    dim = _observations(values, dim)
    table = _table(values, dim, conditions=conditions, pairs=pairs, covariates=covariates)
    first, second = _levels(table["conditions"], "conditions")
    values, grouped = values.transpose(dim, ...), table.groupby("pairs")
    if (grouped.nunique().filter(like="covariates") > 1).any(axis=None):
        raise InputError(
            "Covariates of a paired test must be the same for both conditions of a pair."
        )
    pair, later = grouped.ngroup().to_numpy(), (table["conditions"] == second).to_numpy()
    differences = []
    for i, name in enumerate(grouped.groups):
        after, before = (values.values[(pair == i) & (later == side)] for side in (True, False))
        if not len(after) or not len(before):
            raise InputError(f"{name} has only one of the conditions. Leave it out.")
        differences.append(after.mean(axis=0) - before.mean(axis=0))
    paired = values[: len(differences)].copy(data=np.array(differences))
    result = _test(paired, dim, None, grouped.first(), n_permutations, seed)
    return result.assign_attrs(contrast=f"{second} - {first}")
