"""Predict a trait from the recordings' statistics, with nested cross-validation."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from pyrodyn._utils.errors import InputError, listing
from pyrodyn._utils.validation import known_options, require_int
from pyrodyn.analysis.group import design
from pyrodyn.data.readers.read import as_dataset

_PENALTIES = np.logspace(-2, 5, 15)
_RESAMPLES = 200
_NOTHING_LEFT = 1e-8  # of the trait's own range
Features = xr.DataArray | xr.Dataset | Sequence[xr.DataArray]


def _arrays(features: Features) -> list[xr.DataArray]:
    parts = list(features.values()) if isinstance(features, xr.Dataset) else features
    return [parts] if isinstance(parts, xr.DataArray) else list(parts)


def _matrix(arrays: list[xr.DataArray], recordings: xr.DataArray) -> np.ndarray:
    """(recording, feature), with the rows in the order of these recordings."""
    columns = []
    for array in arrays:
        design.observations(array, "recording")
        if not np.array_equal(array["recording"], recordings):
            if lacking := sorted(set(recordings.values) - set(array["recording"].values)):
                raise InputError(f"Some features lack the recording {listing(lacking)}. Give it.")
            array = array.sel(recording=recordings.values)
        columns.append(array.transpose("recording", ...).values.reshape(len(recordings), -1))
    return np.hstack(columns).astype(float)


def _static_connectivity(static: object) -> list[xr.DataArray]:
    """Features as they are given; or from data, each recording's Fisher-transformed correlations."""
    first = static[0] if isinstance(static, list | tuple) and static else static
    if isinstance(first, xr.DataArray | xr.Dataset) and "recording" in first.dims:
        return _arrays(static)  # type: ignore[arg-type]
    data = as_dataset(static)
    pairs = np.triu_indices(len(data.channels), 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        rows = [np.arctanh(pd.DataFrame(r.values).corr().to_numpy()[pairs]) for r in data]
    return [xr.DataArray(rows, {"recording": data.names}, ("recording", "edge"))]


def _without(confounds: np.ndarray, values: np.ndarray, train: np.ndarray) -> np.ndarray:
    """The values less what the confounds predict of them, by a regression on the training rows."""
    if not confounds.size:
        return values
    known = np.ma.masked_invalid(values[train])
    centred = confounds - confounds[train].mean(axis=0)
    slopes = np.linalg.lstsq(centred[train], (known - known.mean(axis=0)).filled(0), rcond=None)[0]
    return values - centred @ slopes


def _varies_beyond(confounds: np.ndarray, trait: np.ndarray) -> bool:
    """Whether a linear function of the confounds leaves anything of the trait."""
    values = trait[:, None] if trait.dtype.kind in "iuf" else trait[:, None] == np.unique(trait)
    values = values - values.mean(axis=0)
    left = _without(confounds, values, np.arange(len(values)))
    return bool(left.std(axis=0).max() > _NOTHING_LEFT * np.abs(values).max())


def _cross_validated(
    x: np.ndarray, y: np.ndarray, confounds: np.ndarray, groups: np.ndarray, n_folds: int, seed: int
) -> dict[str, np.ndarray]:
    """Held-out predictions, the values that they are of, the folds and the folds' penalties."""
    from sklearn import impute, linear_model, model_selection, pipeline, preprocessing

    is_number = y.dtype.kind in "iuf"
    splitter = model_selection.GroupKFold if is_number else model_selection.StratifiedGroupKFold
    folds = splitter(n_folds, shuffle=True, random_state=seed)
    ridge = (
        linear_model.Ridge() if is_number else linear_model.RidgeClassifier(class_weight="balanced")
    )
    steps = [
        ("fill", impute.SimpleImputer(keep_empty_features=True)),
        ("scale", preprocessing.StandardScaler()),
        ("ridge", ridge),
    ]
    search = model_selection.GridSearchCV(
        pipeline.Pipeline(steps),
        {"ridge__alpha": _PENALTIES},
        scoring="neg_mean_squared_error" if is_number else "balanced_accuracy",
        cv=folds,
    )
    predicted = np.empty(len(y), float if is_number else y.dtype)
    observed = y.astype(predicted.dtype if confounds.size else y.dtype)
    fold, penalties = np.empty(len(y), int), []
    for k, (train, test) in enumerate(folds.split(x, y, groups)):
        features = _without(confounds, x, train)
        target = _without(confounds, y[:, None], train)[:, 0] if is_number else y
        search.fit(features[train], target[train], groups=groups[train])
        predicted[test], observed[test], fold[test] = (
            search.predict(features[test]),
            target[test],
            k,
        )
        penalties.append(search.best_params_["ridge__alpha"])
    return {
        "observed": observed,
        "predicted": predicted,
        "fold": fold,
        "penalty": np.array(penalties),
    }


def _score(observed: np.ndarray, predicted: np.ndarray) -> float:
    """R squared, or the balanced accuracy."""
    if observed.dtype.kind in "iuf":
        return float(1 - np.mean((observed - predicted) ** 2) / max(observed.var(), 1e-300))
    return float(np.mean([np.mean(predicted[observed == c] == c) for c in np.unique(observed)]))


def _gain_error(
    observed: np.ndarray, own: np.ndarray, other: np.ndarray, groups: np.ndarray, seed: int
) -> float:
    """The spread of the difference between two predictions' scores, over resampled units."""
    rng, gains = np.random.default_rng(seed), []
    for _ in range(_RESAMPLES):
        counts = np.bincount(rng.integers(groups.max() + 1, size=groups.max() + 1))
        rows = np.repeat(np.arange(len(groups)), np.pad(counts, (0, groups.max() + 1))[groups])
        gains.append(_score(observed[rows], own[rows]) - _score(observed[rows], other[rows]))
    return float(np.std(gains, ddof=1))


@known_options
def predict_trait(
    features: Features,
    trait: object,
    *,
    blocks: object = None,
    n_folds: int = 5,
    seed: int = 0,
    confounds: object = None,
    static: object = None,
) -> xr.Dataset:
    """Predict a number by ridge regression, or a category by a ridge classifier, in scikit-learn.

    Scaling, filling in of missing values and the choice of penalty all happen inside each
    training fold. A subject's recordings are averaged first.

    Parameters
    ----------
    features : DataArray (recording, ...), Dataset or list
        Anything with a ``recording`` dimension, such as `summarize`'s result.
    trait : str or array (recording,)
        A label's name, or a value per recording. Recordings without one are left out.
    blocks : str, optional
        A label, such as the family, whose members are never on both sides of a split.
    n_folds : int
        The number of folds in both the outer and the inner cross-validation.
    seed : int
        The same seed gives the same result.
    confounds : list of str, or array (recording, ...), optional
        Labels such as age, site or motion. Within each training fold they are regressed out of the
        features, and out of a numeric trait, so the score is of what they leave unexplained.
    static : Dataset or DataArray (recording, ...), optional
        The data, whose time-averaged correlations then predict the trait on the same folds; or any
        other features to compare with.

    Returns
    -------
    xarray.Dataset
        ``observed`` and held-out ``predicted`` values and their ``fold``, each (subject,); each
        fold's ``penalty``; and ``score``, which is R squared or the balanced accuracy. With
        `static` there are also ``static_score``, the ``gain`` over it, and ``gain_se``, which
        comes from resampling the held-out subjects and so leaves out the spread between folds.
    """
    arrays = _arrays(features)
    first, dim = arrays[0], design.observations(arrays[0], "recording")
    column = design.columns(trait, first, dim, "trait").iloc[:, 0]
    table = design.columns(confounds, first, dim, "confounds")
    names = first["subject" if "subject" in first.coords else dim].values
    known = (column.notna() & table.notna().all(axis=1)).to_numpy()
    subjects = design.codes(names[known])
    if (column[known].groupby(subjects).nunique() > 1).any():
        raise InputError("The trait differs between recordings of one subject. Choose one each.")
    rows = np.flatnonzero(known)[np.unique(subjects, return_index=True)[1]]
    y, groups = np.array(column[rows].tolist()), np.arange(len(rows))
    if blocks is not None:
        groups = design.codes(design.columns(blocks, first, dim, "blocks").iloc[rows, 0])
    if groups.max(initial=0) + 1 < 2 * require_int("n_folds", n_folds, 2):
        raise InputError(
            f"{len(set(groups))} units are too few for {n_folds} folds. Use fewer folds."
        )
    nuisance = design.Design.of(table[known].infer_objects()).matrix.to_numpy(float)[:, 1:]
    nuisance = design.group_means(nuisance, subjects)
    if not _varies_beyond(nuisance, y):
        raise InputError(
            "The trait is constant, or the confounds explain all of it, so nothing is left to "
            "predict. Leave out the confound that fixes it."
        )

    def predictions(given: list[xr.DataArray]) -> dict[str, np.ndarray]:
        x = design.group_means(_matrix(given, first[dim])[known], subjects)
        return _cross_validated(x, y, nuisance, groups, n_folds, seed)

    found = predictions(arrays)
    variables: dict[str, object] = {
        name: ("split" if name == "penalty" else "subject", own) for name, own in found.items()
    }
    score = _score(found["observed"], found["predicted"])
    metric = {"metric": "R squared" if y.dtype.kind in "iuf" else "balanced accuracy"}
    variables["score"] = ((), score, metric)
    if static is not None:
        other = predictions(_static_connectivity(static))["predicted"]
        static_score = _score(found["observed"], other)
        variables["static_score"] = ((), static_score, metric)
        variables["gain"] = score - static_score
        variables["gain_se"] = _gain_error(
            found["observed"], found["predicted"], other, groups, seed
        )
    return xr.Dataset(variables, {"subject": names[rows]})
