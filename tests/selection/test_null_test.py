"""The null test and its one-state baseline."""

import numpy as np
import pytest

import pyrodyn
from pyrodyn import HMM, observations
from tests.support.files import noise
from tests.support.helpers import quick
from tests.support.subjects import STATES, autocorrelated


def test_the_null_test_tells_switching_from_autocorrelation():
    options = {"n_surrogates": 9, "n_epochs": 10, "progress": False}
    x = autocorrelated(1200)
    stationary = pyrodyn.null_test(HMM(2), x, **options)
    assert stationary.gain > 0.05  # which a Bayes factor would call decisive
    assert stationary.gain == pytest.approx(stationary.null.mean(), abs=3 * stationary.null.std())
    switching = pyrodyn.null_test(HMM(2), x * np.tile(1 + 4 * STATES, 2)[:, None], **options)
    assert switching.p == 0.1 and switching.gain > switching.null.max()


@pytest.mark.parametrize(
    ("observation", "x"),
    [
        (observations.Autoregressive(1), autocorrelated(2000)),
        (
            observations.StudentT(),
            noise(2000, 1) / np.sqrt(np.mean(noise(2000, 3, seed=1) ** 2, 1))[:, None],
        ),
    ],
)
def test_the_static_model_has_the_fits_own_observations(observation, x):
    fit = quick(HMM(2, observation), x[:1000], n_epochs=10)
    table = pyrodyn.compare({"two": fit}, x[1000:])
    assert table["log_bayes_factor"].item() < 5 and repr(observation) in table.attrs["static"]
