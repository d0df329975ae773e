"""Predict a trait from the recordings' statistics, with nested cross-validation."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.validation import known_options, require_int
from pyrodyn.analysis.group import design

_PENALTIES = np.logspace(-2, 5, 15)


@known_options
def predict_trait(
    features: xr.DataArray | xr.Dataset | Sequence[xr.DataArray],
    trait: object,
    *,
    blocks: object = None,
    n_folds: int = 5,
    seed: int = 0,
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

    Returns
    -------
    xarray.Dataset
        ``observed`` and held-out ``predicted`` values and their ``fold``, each (subject,); each
        fold's ``penalty``; and ``score``, which is R squared or the balanced accuracy.
    """
    from sklearn import impute, linear_model, metrics, model_selection, pipeline, preprocessing

    parts = list(features.values()) if isinstance(features, xr.Dataset) else features
    arrays = [parts] if isinstance(parts, xr.DataArray) else list(parts)
    first, dim = arrays[0], design.observations(arrays[0], "recording")
    x = np.hstack([a.transpose(dim, ...).values.reshape(a.sizes[dim], -1) for a in arrays])
    column = design.columns(trait, first, dim, "trait").iloc[:, 0]
    names = first["subject" if "subject" in first.coords else dim].values
    known = column.notna().to_numpy()
    subjects = design.codes(names[known])
    if (column[known].groupby(subjects).nunique() > 1).any():
        raise InputError("The trait differs between recordings of one subject. Choose one each.")
    rows = np.flatnonzero(known)[np.unique(subjects, return_index=True)[1]]
    x, y = design.group_means(x[known].astype(float), subjects), np.array(column[rows].tolist())
    groups = np.arange(len(y))
    if blocks is not None:
        groups = design.codes(design.columns(blocks, first, dim, "blocks").iloc[rows, 0])
    if groups.max(initial=0) + 1 < 2 * require_int("n_folds", n_folds, 2):
        raise InputError(
            f"{len(set(groups))} units are too few for {n_folds} folds. Use fewer folds."
        )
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
    fold = np.empty(len(y), int)
    penalties = []
    for k, (train, test) in enumerate(folds.split(x, y, groups)):
        search.fit(x[train], y[train], groups=groups[train])
        predicted[test], fold[test] = search.predict(x[test]), k
        penalties.append(search.best_params_["ridge__alpha"])
    score = (metrics.r2_score if is_number else metrics.balanced_accuracy_score)(y, predicted)
    variables = {
        "observed": ("subject", y),
        "predicted": ("subject", predicted),
        "fold": ("subject", fold),
        "penalty": ("split", penalties),
        "score": ((), score, {"metric": "R squared" if is_number else "balanced accuracy"}),
    }
    return xr.Dataset(variables, {"subject": names[rows]})
