"""Traits are predicted from features of a fit."""

import numpy as np
import xarray as xr

from pyrodyn import analysis
from tests.support.files import noise


def test_a_trait_is_predicted_only_if_it_is_there():
    subjects = np.repeat(np.arange(40), 2)
    features = noise(40, 6)[subjects] + 0.01 * noise(80, 6, seed=1)
    labels = {
        "subject": subjects,
        "real": features[::2, 0][subjects],
        "none": noise(40, seed=2)[subjects],
    }
    values = xr.DataArray(
        features, {k: ("recording", v) for k, v in labels.items()}, ("recording", "state")
    )
    assert analysis.predict_trait(values, "real", n_folds=3)["score"] > 0.95
    assert analysis.predict_trait(values, "none", n_folds=3)["score"] < 0.2
    sides = np.where(labels["real"] > 0, "left", "right")
    assert analysis.predict_trait(values, sides, n_folds=3)["score"] > 0.8
