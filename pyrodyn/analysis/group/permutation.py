"""Two-sided tests on a general linear model, by resampling."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from pyrodyn._utils.errors import InputError, listing, warn_about_data
from pyrodyn._utils.validation import known_options, one_of, positive, require_int
from pyrodyn.analysis.group import corrections, resampling
from pyrodyn.analysis.group import design as designs
from pyrodyn.analysis.group.design import MEAN, Contrast, Design
from pyrodyn.analysis.group.resampling import Problem

_BLOCKS, _SUBJECTS = " blocks", " subjects"  # table columns that are not regressors


@dataclass(frozen=True)
class _Settings:
    """See `linear_test`."""

    correction: str
    n_permutations: int
    seed: int
    cluster_threshold: float | None = None


def _with_subjects(
    table: pd.DataFrame, values: xr.DataArray, dim: str, of_mean: bool = False
) -> pd.DataFrame:
    """The table with a column for each observation's subject, or else for its recording.

    In a test of the mean with fewer than six recordings and no subject labels, no column is added,
    so the observations are pooled as one person's.
    """
    known = [n for n in ("subject", "recording") if n in values.coords and values[n].dims == (dim,)]
    if not known:
        return table
    units = designs.codes(values[known[0]].values)
    count = units.max() + 1
    if of_mean and known[0] == "recording" and 1 < count < min(designs.FEWEST_PEOPLE, len(units)):
        warn_about_data(
            f"The {dim}s of {count} recordings were pooled, as if of one person. If they are "
            "different people, read them with a label named subject."
        )
        return table
    return table.assign(**{_SUBJECTS: units})


def _problem(
    y: np.ndarray, table: pd.DataFrame, design: Design, contrast: Contrast
) -> tuple[Problem, str]:
    """The linear model to test, reduced to independent units, and the name of that unit."""
    matrix, rows = design.matrix.to_numpy(float), design.rows(contrast)
    scales = np.linalg.norm(matrix, axis=0)
    scales[scales == 0] = 1
    blocks = designs.codes(table[_BLOCKS]) if _BLOCKS in table else np.zeros(len(y), int)
    problem = Problem(y, matrix / scales, rows / scales, blocks)
    # Shuffling leaves a mean as it is, so only sign flips can test one.
    tests_mean = bool(np.abs(rows @ np.linalg.pinv(matrix) @ np.ones(len(y))).max() > 1e-6)
    unit = "observation"

    def is_between(groups: np.ndarray) -> bool:
        return contrast == MEAN or designs.is_between(problem, groups)

    subjects = designs.codes(table[_SUBJECTS]) if _SUBJECTS in table else np.arange(len(y))
    is_blocked_by_subject = _BLOCKS in table and np.array_equal(blocks, subjects)
    if 1 < subjects.max() + 1 < len(y) and not is_blocked_by_subject:
        if not is_between(subjects):
            return designs.within(problem, subjects), "subject"
        problem, unit = designs.averaged(problem, subjects), "subject"
    if problem.blocks is not None and problem.blocks.any():
        blocks = designs.codes(problem.blocks)
        if is_between(blocks):
            problem, unit = designs.averaged(replace(problem, blocks=0 * blocks), blocks), "block"
        else:
            problem, are_units = designs.in_blocks(problem, blocks)
            unit = "block" if are_units else unit
    return (replace(problem, blocks=None) if tests_mean else problem), unit


def _test(
    values: xr.DataArray,
    dim: str,
    table: pd.DataFrame,
    contrast: Contrast,
    settings: _Settings,
    interactions: Sequence[str] = (),
) -> xr.Dataset:
    """Test a contrast of the design in `table` at every entry of `values`, and label the result."""
    one_of("correction", settings.correction, ["max", "cluster", "fdr"])
    require_int("n_permutations", settings.n_permutations)
    values = values.transpose(dim, ...)
    is_complete = table.notna().all(axis=1).to_numpy()
    if not is_complete.all():
        lacking = listing(str(name).strip() for name in table.columns[table.isna().any()])
        warn_about_data(
            f"Left out {(~is_complete).sum()} of {len(table)} {dim}s, whose {lacking} is missing."
        )
    table = table[is_complete].infer_objects()
    design = Design.of(table.drop(columns=[_BLOCKS, _SUBJECTS], errors="ignore"), interactions)
    y = values.values.reshape(len(values), -1).astype(float)[is_complete]
    problem, unit = _problem(y, table, design, contrast) if len(y) > 1 else (None, "")
    if problem is None or not resampling.is_estimable(problem):
        raise InputError(
            f"{len(problem.y) if problem else len(y)} observations cannot separate the effect from "
            "the covariates. Add observations, or drop covariates that are constant or repeat the "
            "effect. The weights of a contrast between groups must sum to zero."
        )
    sizes = {str(name): size for name, size in values.sizes.items() if name != dim}
    found, n_draws = _results(problem, sizes, settings)
    if isinstance(contrast, str) and contrast in table and table[contrast].dtype.kind in "iuf":
        found["effect_size"] *= table[contrast].std()
    units = np.arange(len(problem.y)) if problem.clusters is None else problem.clusters
    attrs = {
        "n_observations": int(units.max()) + 1,
        "unit": dim if unit == "observation" else unit,
        "n_permutations": n_draws,
        "correction": settings.correction,
    }
    return designs.by_entry(values, dim, found).assign_attrs(attrs)


def _results(
    problem: Problem, sizes: dict[str, int], settings: _Settings
) -> tuple[dict[str, np.ndarray], int]:
    """The statistics, effects and p-values of every entry, and the number of null draws."""
    from scipy import stats

    subsets, n_contrasts = resampling.subsets_of(problem), len(problem.contrast)
    statistic, effect, effect_size, explained = np.full((4, problem.y.shape[1]), np.nan)
    for subset in subsets:
        own = subset.entries
        statistic[own] = subset.statistics(subset.residuals[None])[0]
        effect[own] = subset.effect[0]
        with np.errstate(divide="ignore", invalid="ignore"):
            explained[own] = share = np.nan_to_num(subset.explained / subset.total).clip(0, 1)
            effect_size[own] = subset.effect[0] / np.sqrt(subset.total * (1 - share) / subset.dof)
    is_tested, has_value = np.isfinite(statistic), np.isfinite(problem.y)
    if n_untested := np.sum(~is_tested & has_value.any(axis=0)):
        warn_about_data(
            f"{n_untested} of {len(statistic)} entries have too few values to test; see n."
        )
    strength: corrections.Strength = np.abs
    if settings.correction == "cluster":
        dof = max((subset.dof for subset in subsets), default=1)
        usual = stats.t.isf(0.025, dof) if n_contrasts == 1 else stats.f.isf(0.05, n_contrasts, dof)
        threshold = positive("cluster_threshold", settings.cluster_threshold or usual)
        strength = corrections.cluster_mass(sizes, threshold)
    nulls = resampling.nulls(problem, subsets, settings.n_permutations, settings.seed)
    each, family, counts = zip(
        *(corrections.p_values(np.nan_to_num(statistic), null, strength) for null in nulls)
    )
    uncorrected = np.where(is_tested, np.max(each, axis=0), np.nan)
    corrected = np.where(is_tested, np.max(family, axis=0), np.nan)
    n_draws = max(counts)
    if settings.correction == "fdr" and is_tested.any():
        finer, n_draws = corrections.refined(
            problem, statistic, np.array(each), counts, settings.seed
        )
        uncorrected = np.where(is_tested, finer, np.nan)
        corrected[is_tested] = stats.false_discovery_control(uncorrected[is_tested])
    if problem.clusters is not None:
        has_value = designs.group_means(has_value.astype(float), problem.clusters) > 0
    first = {"effect": effect, "t": statistic} if n_contrasts == 1 else {"F": statistic}
    sizes_of_effect = {"effect_size": effect_size} if n_contrasts == 1 else {}
    return {
        **first,
        "p": corrected,
        "p_uncorrected": uncorrected,
        **sizes_of_effect,
        "partial_r2": explained,
        "n": has_value.sum(axis=0),
    }, n_draws


def _table(values: xr.DataArray, dim: str, covariates: object, blocks: object) -> pd.DataFrame:
    """The table of covariates and exchangeability blocks, with a row per observation."""
    table = designs.columns(covariates, values, dim, "covariates").add_prefix("covariate ")
    if blocks is not None:
        column = designs.columns(blocks, values, dim, "blocks").iloc[:, 0]
        if n_missing := column.isna().sum():
            warn_about_data(f"{n_missing} {dim}s have no block, so each is a block of its own.")
            if "subject" in values.coords and values["subject"].dims == (dim,):
                own = pd.Series(values["subject"].values).map("subject {}".format)
                column = column.astype(object).fillna(own)
        table[_BLOCKS] = designs.codes(column)
    return table


@known_options
def linear_test(
    values: xr.DataArray,
    design: object,
    contrast: Contrast,
    *,
    blocks: object = None,
    correction: str = "max",
    cluster_threshold: float | None = None,
    dim: str | None = None,
    n_permutations: int = 2000,
    seed: int = 0,
) -> xr.Dataset:
    """Test a contrast of a general linear model at every entry of `values`.

    With several subjects, each counts once: its observations are averaged if the tested effect is
    the same for all of them. A missing value drops out of its own entry alone.

    Parameters
    ----------
    values : DataArray (recording, ...) or (trial, ...)
        Every entry is tested, such as each state's occupancy.
    design : list of str, or DataFrame
        Names of labels, such as ``["group", "age", "group:age"]``, or a table with a row per
        observation. Text is a category. There is always a constant.
    contrast : str, dict or list
        A term of the design, or ``"mean"``; weights such as ``{"group[b]": 1, "group[c]": -1}``; or
        a list of those. Several at once, as for a term with three groups, give an F test.
    blocks : str, optional
        A label such as the site, within which observations are exchangeable. If the effect is
        constant in each block, or lies mostly between ten or more families, the block is the unit.
    correction : {"max", "cluster", "fdr"}
        ``"max"`` controls the family-wise error by the largest statistic. ``"cluster"`` controls it
        by the largest cluster mass along time and frequency, among statistics above
        `cluster_threshold`. ``"fdr"`` controls the false discovery rate. It draws more than
        `n_permutations` for the strongest entries, as many as their number of tests calls for.
    cluster_threshold : float, optional
        In units of t or F. The default is the value at which the uncorrected p is 0.05.
    dim : str, optional
        The dimension of the observations: by default ``trial`` if it exists, or else ``recording``.
    n_permutations : int
        The size of the null distribution.
    seed : int
        The same seed gives the same result.

    Returns
    -------
    xarray.Dataset
        Each variable is (...), the shape of `values` without its observations. One contrast gives
        ``effect``, in the values' units, ``t`` and ``effect_size``; several give ``F``.
        ``effect_size`` is in residual standard deviations (Cohen's d), and for a numeric term it is
        per standard deviation of that term. There are always the corrected ``p``,
        ``p_uncorrected``, ``partial_r2``, and ``n``, the number of independent units in each entry.
    """
    dim, interactions = designs.observations(values, dim), []
    if isinstance(design, list | tuple) and all(isinstance(term, str) for term in design):
        interactions = [term for term in design if ":" in term and term not in values.coords]
        factors = [
            name
            for term in design
            for name in (term.split(":") if term in interactions else [term])
        ]
        design = list(dict.fromkeys(factors))
    table = designs.columns(design, values, dim, "design").join(_table(values, dim, None, blocks))
    table = _with_subjects(table, values, dim, of_mean=contrast == MEAN)
    settings = _Settings(correction, n_permutations, seed, cluster_threshold)
    return _test(values, dim, table, contrast, settings, interactions)


@known_options
def evoked_test(
    values: xr.DataArray,
    *,
    covariates: object = None,
    correction: str = "max",
    dim: str | None = None,
    n_permutations: int = 2000,
    seed: int = 0,
) -> xr.Dataset:
    """Is the mean different from zero? For baseline-corrected `evoked` responses or `epoch` trials.

    Parameters
    ----------
    values : DataArray (recording, ...) or (trial, ...)
        Every entry is tested, such as each state's occupancy.
    covariates : list of str, or array (observation, ...), optional
        What to adjust for: names of labels, or a value or row per observation.
    correction : {"max", "cluster", "fdr"}
        For testing many entries; see `linear_test`.
    dim : str, optional
        The dimension of the observations: by default ``trial`` if it exists, or else ``recording``.
    n_permutations : int
        The size of the null distribution.
    seed : int
        The same seed gives the same result.

    Returns
    -------
    xarray.Dataset
        As for `linear_test`. The ``effect`` (time, state) is the mean.
    """
    dim = designs.observations(values, dim)
    table = _with_subjects(_table(values, dim, covariates, None), values, dim, of_mean=True)
    if values.name in ("time_course", "evoked") and values.min() >= 0:
        warn_about_data(
            "No value is negative, so the test finds an effect everywhere. Give a baseline=."
        )
    return _test(values, dim, table, MEAN, _Settings(correction, n_permutations, seed))


def _categories(given: object, values: xr.DataArray, dim: str, role: str) -> tuple[pd.Series, str]:
    """Each observation's category, and the contrast in words."""
    column = designs.columns(given, values, dim, role).iloc[:, 0]
    levels = sorted(column.dropna().unique().tolist())
    if not 2 <= len(levels) <= max(2, len(column) // 2):
        raise InputError(
            f"{role} must take two or a few values; got {listing(levels)}. Use trait_test for numbers."
        )
    words = f"{levels[1]} - {levels[0]}" if len(levels) == 2 else f"among {listing(levels, 12)}"
    return column.astype("category"), words


@known_options
def group_test(
    values: xr.DataArray,
    groups: object,
    *,
    covariates: object = None,
    blocks: object = None,
    correction: str = "max",
    dim: str | None = None,
    n_permutations: int = 2000,
    seed: int = 0,
) -> xr.Dataset:
    """Do groups differ?

    Parameters
    ----------
    values : DataArray (recording, ...) or (trial, ...)
        Every entry is tested, such as each state's occupancy.
    groups : str or array (observation,)
        A label's name, or a value for each observation.
    covariates : list of str, or array (observation, ...), optional
        What to adjust for: names of labels, or a value or row per observation.
    blocks : str, optional
        A label such as the site or the family; see `linear_test`.
    correction : {"max", "cluster", "fdr"}
        For testing many entries; see `linear_test`.
    dim : str, optional
        The dimension of the observations: by default ``trial`` if it exists, or else ``recording``.
    n_permutations : int
        The size of the null distribution.
    seed : int
        The same seed gives the same result.

    Returns
    -------
    xarray.Dataset
        As for `linear_test`. Of two groups, the ``effect`` (...) is the second, in sorted order,
        less the first, as ``attrs["contrast"]`` says. More than two get an F test.

    Examples
    --------
    >>> truth = pyrodyn.simulate.markov(300, 2, 3, n_recordings=8)
    >>> occupancy = pyrodyn.analysis.summarize(truth.state_paths)["fractional_occupancy"]
    >>> pyrodyn.analysis.group_test(occupancy, ["a", "b"] * 4)["p"].dims
    ('state',)
    """
    dim = designs.observations(values, dim)
    column, words = _categories(groups, values, dim, "groups")
    table = _table(values, dim, covariates, blocks).assign(groups=column)
    table = _with_subjects(table, values, dim)
    result = _test(values, dim, table, "groups", _Settings(correction, n_permutations, seed))
    return result.assign_attrs(contrast=words)


@known_options
def trait_test(
    values: xr.DataArray,
    trait: object,
    *,
    covariates: object = None,
    blocks: object = None,
    correction: str = "max",
    dim: str | None = None,
    n_permutations: int = 2000,
    seed: int = 0,
) -> xr.Dataset:
    """Do the values follow a continuous trait?

    Parameters
    ----------
    values : DataArray (recording, ...) or (trial, ...)
        Every entry is tested, such as each state's occupancy.
    trait : str or array (observation,)
        A numeric label's name, or a number for each observation.
    covariates : list of str, or array (observation, ...), optional
        What to adjust for: names of labels, or a value or row per observation.
    blocks : str, optional
        A label such as the site or the family; see `linear_test`.
    correction : {"max", "cluster", "fdr"}
        For testing many entries; see `linear_test`.
    dim : str, optional
        The dimension of the observations: by default ``trial`` if it exists, or else ``recording``.
    n_permutations : int
        The size of the null distribution.
    seed : int
        The same seed gives the same result.

    Returns
    -------
    xarray.Dataset
        As for `linear_test`. The ``effect`` (...) is the slope, per unit of the trait.
    """
    dim = designs.observations(values, dim)
    column = designs.columns(trait, values, dim, "trait").iloc[:, 0]
    if column.dtype.kind not in "iuf":
        raise InputError("trait must be numbers. Use group_test for categories.")
    table = _table(values, dim, covariates, blocks).assign(trait=column)
    table = _with_subjects(table, values, dim)
    return _test(values, dim, table, "trait", _Settings(correction, n_permutations, seed))


@known_options
def paired_test(
    values: xr.DataArray,
    conditions: object,
    pairs: object = "subject",
    *,
    covariates: object = None,
    correction: str = "max",
    dim: str | None = None,
    n_permutations: int = 2000,
    seed: int = 0,
) -> xr.Dataset:
    """Do conditions differ within pairs, such as one person's two recordings?

    Parameters
    ----------
    values : DataArray (recording, ...) or (trial, ...)
        Every entry is tested, such as each state's occupancy.
    conditions, pairs : str or array (observation,)
        A label's name, or a value for each observation.
    covariates : list of str, or array (observation, ...), optional
        What to adjust for: names of labels, or a value or row per observation.
    correction : {"max", "cluster", "fdr"}
        For testing many entries; see `linear_test`.
    dim : str, optional
        The dimension of the observations: by default ``trial`` if it exists, or else ``recording``.
    n_permutations : int
        The size of the null distribution.
    seed : int
        The same seed gives the same result.

    Returns
    -------
    xarray.Dataset
        As for `linear_test`. Of two conditions, the ``effect`` (...) is the second, in sorted
        order, less the first, and covariates describe the pairs. More than two get an F test.
    """
    dim, settings = designs.observations(values, dim), _Settings(correction, n_permutations, seed)
    column, words = _categories(conditions, values, dim, "conditions")
    pair = designs.codes(designs.columns(pairs, values, dim, "pairs").iloc[:, 0])
    table = _table(values, dim, covariates, None)
    n_conditions = column.groupby(pair).nunique()
    if (n_conditions > 1).sum() < 2:
        raise InputError(
            "Fewer than two pairs have different conditions. Check pairs, or use group_test."
        )
    if n_single := (n_conditions < 2).sum():
        warn_about_data(
            f"{n_single} of {len(n_conditions)} pairs have only one of the conditions, and drop out."
        )
    if len(column.cat.categories) > 2:
        table = table.assign(conditions=column, **{_SUBJECTS: pair})
        return _test(values, dim, table, "conditions", settings).assign_attrs(contrast=words)
    if (table.groupby(pair).nunique() > 1).any(axis=None):
        raise InputError(
            "Covariates of a paired test must be the same for both conditions of a pair."
        )
    values = values.transpose(dim, ...)
    flat = values.values.reshape(len(values), -1).astype(float)
    before, after = (
        designs.group_means(np.where((column == level).to_numpy()[:, None], flat, np.nan), pair)
        for level in column.cat.categories
    )
    paired = values[: len(after)].copy(data=(after - before).reshape(-1, *values.shape[1:]))
    result = _test(paired, dim, table.groupby(pair).first(), MEAN, settings)
    return result.assign_attrs(contrast=words, unit="pair")
