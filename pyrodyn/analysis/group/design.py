"""From labels to a design matrix, contrasts, and the units that are independent."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from pyrodyn._utils.errors import InputError, listing
from pyrodyn._utils.validation import one_of
from pyrodyn.analysis.group.resampling import Problem, is_estimable

Weights: TypeAlias = Mapping[str, float]
Contrast: TypeAlias = str | Weights | Sequence[Weights]
MEAN = "mean"
FEWEST_PEOPLE = 6  # with fewer, flipping signs cannot give a p under 0.05
_FEWEST_FAMILIES, _FAMILY_SIZE = 10, 6
_MOSTLY_BETWEEN = 0.4


def observations(values: object, dim: str | None) -> str:
    """The dimension along which the observations lie."""
    if not isinstance(values, xr.DataArray):
        raise InputError("values must be one DataArray, such as summary['fractional_occupancy'].")
    return one_of(
        "dimension", dim or ("trial" if "trial" in values.dims else "recording"), values.dims
    )


def _in_order(given: object, values: xr.DataArray, dim: str, role: str) -> object:
    """Reorder a table's rows to match `values`, if its index names recordings or subjects."""
    if isinstance(given, xr.DataArray):
        given = given.to_pandas() if given.indexes else given.values
    if not isinstance(given, pd.Series | pd.DataFrame):
        return given
    if given.index.dtype.kind in "iu" and given.index.name is None:
        return given  # row numbers

    def plain(names: Sequence[object] | np.ndarray) -> pd.Index:
        return pd.Index([re.sub(r"^(sub-)?0*", "", str(name)) for name in names])

    index = plain(given.index)
    for key in (dim, "subject", "recording"):
        if key in values.coords and values[key].dims == (dim,) and index.is_unique:
            rows = index.get_indexer(plain(values[key].values))
            names_subjects = given.index.name in ("subject", "participant_id")
            if rows.min() >= 0 and (key != dim or not names_subjects):
                return given.iloc[rows]
    raise InputError(
        f"The index of {role} ({listing(given.index, 3)}) does not name each {dim} or subject once. "
        "Correct it, or give .values in the order of the results."
    )


def columns(given: object, values: xr.DataArray, dim: str, role: str) -> pd.DataFrame:
    """A table with a row per observation, from names of labels or from the values themselves.

    The text "n/a" becomes NaN. `role` is the argument's name, for columns and error messages.
    """
    count = values.sizes[dim]
    names = [str(name) for name, c in values.coords.items() if c.dims == (dim,)]
    is_named = isinstance(given, list | tuple) and all(isinstance(g, str) for g in given)
    if isinstance(given, list | tuple) and len(given) == count:  # more likely a value each
        is_named = is_named and set(given) <= set(names)
    if isinstance(given, str) or is_named:
        wanted = [given] if isinstance(given, str) else list(given)  # type: ignore[call-overload]
        given = {name: values[one_of("label", name, names)].values for name in wanted}
    table = pd.DataFrame(_in_order(given, values, dim, role))
    if not len(table.columns):
        return pd.DataFrame(index=range(count))
    if len(table) != count:
        raise InputError(
            f"{role} has {len(table)} values for {count} along {dim}. Give one each, or a "
            "label's name."
        )
    table = table.reset_index(drop=True)
    table.columns = [c if isinstance(c, str) else f"{role}{c or ''}" for c in table.columns]
    return table.mask(table.astype(object) == "n/a")


@dataclass(frozen=True)
class Design:
    """A design matrix, and in `terms` the contrasts that test each of its terms.

    The matrix has a constant, a centred column for each numeric variable, and an indicator such as
    ``group[b]`` for every level of a category.
    """

    matrix: pd.DataFrame
    terms: dict[str, list[dict[str, float]]]

    @classmethod
    def of(cls, table: pd.DataFrame, interactions: Sequence[str] = ()) -> "Design":
        """The design for a table of variables. `interactions` are written as in "group:age"."""
        matrix = {MEAN: np.ones(len(table))}
        terms: dict[str, list[dict[str, float]]] = {}
        for name, column in table.items():
            if column.dtype.kind in "iuf":
                matrix[str(name)] = column.to_numpy(float) - column.mean()
                terms[str(name)] = [{str(name): 1.0}]
                continue
            levels = {f"{name}[{level}]": level for level in sorted(set(column))}
            matrix |= {key: (column == level).to_numpy(float) for key, level in levels.items()}
            first, *later = levels
            terms[str(name)] = [{key: 1.0, first: -1.0} for key in later]
        for term in interactions:
            products = {"": np.ones(len(table))}
            for factor in term.split(":"):
                # Centred factors leave the main effects as averages.
                own = [next(iter(contrast)) for contrast in terms[factor]]
                products = {
                    f"{before}:{key}".lstrip(":"): product * (matrix[key] - matrix[key].mean())
                    for before, product in products.items()
                    for key in own
                }
            matrix |= products
            terms[term] = [{key: 1.0} for key in products]
        frame = pd.DataFrame(matrix)
        return cls(frame, {MEAN: [frame.mean().to_dict()]} | terms)

    def rows(self, contrast: Contrast) -> np.ndarray:
        """The contrast as a (contrast, column) matrix of weights on the design's columns."""
        if isinstance(contrast, str):
            listed: Sequence[Weights] = self.terms[one_of("term", contrast, self.terms)]
        else:
            listed = [contrast] if isinstance(contrast, Mapping) else contrast
        for name in (name for weights in listed for name in weights):
            one_of("column of the design", name, self.matrix.columns)
        rows = np.array([[weights.get(name, 0.0) for name in self.matrix] for weights in listed])
        if not len(rows) or np.linalg.matrix_rank(rows) < len(rows):
            raise InputError(
                f"The contrast {contrast!r} compares nothing, or repeats itself. A category needs "
                "at least two values."
            )
        return rows


def codes(labels: np.ndarray | pd.Series) -> np.ndarray:
    """Integer codes 0, 1, ... for the distinct labels. Each missing label gets its own."""
    found = pd.factorize(pd.Series(labels).replace("n/a", None))[0]
    return np.where(found < 0, found.max() + np.cumsum(found < 0), found)


def group_means(rows: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The mean of each group's finite values; NaN where it has none."""
    finite = pd.DataFrame(np.where(np.isfinite(rows), rows, np.nan))
    return finite.groupby(groups).mean().to_numpy()


def is_between(problem: Problem, groups: np.ndarray) -> bool:
    """Whether the tested columns are constant within each group."""
    tested = problem.design @ problem.contrast.T
    return np.allclose(
        tested, group_means(tested, groups)[groups], atol=1e-9 * np.abs(tested).max()
    )


def averaged(problem: Problem, groups: np.ndarray) -> Problem:
    """The problem with each group's observations averaged into one."""
    first = np.unique(groups, return_index=True)[1]
    return replace(
        problem,
        y=group_means(problem.y, groups),
        design=group_means(problem.design, groups),
        blocks=None if problem.blocks is None else problem.blocks[first],
        clusters=None if problem.clusters is None else problem.clusters[first],
    )


def with_own_means(problem: Problem, groups: np.ndarray) -> Problem:
    """The problem with an intercept for each group, unless those would absorb the tested effect."""
    absorbing = replace(problem, absorbed=groups)
    return absorbing if is_estimable(absorbing) else problem


def _share_within(problem: Problem, groups: np.ndarray, rows: np.ndarray | slice) -> float:
    """The share of the tested columns' variance, over these rows, that lies within groups."""
    tested = problem.design @ problem.contrast.T
    within_groups = (tested - group_means(tested, groups)[groups])[rows]
    return np.var(within_groups) / max(np.var(tested[rows], axis=0).mean(), 1e-300)


def in_blocks(problem: Problem, blocks: np.ndarray) -> tuple[Problem, bool]:
    """The problem for an effect that varies within some blocks, and whether they are its units.

    Many small blocks are families. If the effect lies mostly between them, whole families have
    their signs flipped (Winkler et al. 2015), so that the families in which it is constant count too.
    """
    sizes = np.bincount(blocks)
    are_families = len(sizes) >= _FEWEST_FAMILIES and sizes.mean() <= _FAMILY_SIZE
    if are_families and _share_within(problem, blocks, slice(None)) < _MOSTLY_BETWEEN:
        return replace(problem, blocks=None, clusters=blocks), True
    return with_own_means(problem, blocks), False


def within(problem: Problem, subjects: np.ndarray) -> Problem:
    """The problem for an effect that varies within subjects, and may differ between them.

    A subject's observations with the same row of the design are averaged. Subjects become the
    clusters, so that each subject counts once.
    """
    # People who dropped out after one recording say nothing about how the effect varies.
    is_repeated = np.bincount(subjects)[subjects] > 1
    has_enough = len(set(subjects[is_repeated])) >= FEWEST_PEOPLE
    share_within = _share_within(problem, subjects, is_repeated if has_enough else slice(None))
    cells = np.unique(np.column_stack([subjects, problem.design]), axis=0, return_inverse=True)[1]
    problem = averaged(replace(problem, blocks=None, clusters=subjects), cells.ravel())
    assert problem.clusters is not None
    # An effect such as age, which differs mostly between subjects, would be absorbed by an
    # intercept for each subject.
    return with_own_means(problem, problem.clusters) if share_within > 0.5 else problem


def by_entry(values: xr.DataArray, dim: str, results: Mapping[str, np.ndarray]) -> xr.Dataset:
    """Flat results for each entry, labelled as one observation of `values` is."""
    along_dim = [name for name, coordinate in values.coords.items() if dim in coordinate.dims]
    template = values.drop_vars(along_dim).isel({dim: 0})
    variables = {
        name: (template.dims, own.reshape(template.shape)) for name, own in results.items()
    }
    return xr.Dataset(variables, template.coords)
