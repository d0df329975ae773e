"""Student's t, autoregressive and hierarchical observation models."""

import numpy as np
import pytest
from scipy.signal import lfilter

import pyrodyn
from pyrodyn import HMM, analysis, simulate
from pyrodyn import observations as o
from tests.support.helpers import quick, two_states


def test_student_t_beats_gaussian_on_heavy_tails():
    truth = simulate.markov(
        3000,
        3,
        4,
        covariances=np.eye(4) * (1 + 8 * np.eye(3, 4)[:, None]),
        stay=0.98,
        n_recordings=2,
    )
    rng = np.random.default_rng(0)
    train, test = (r.values / np.sqrt(rng.gamma(1.25, 0.8, (3000, 1))) for r in truth.data)
    fits = {
        name: quick(HMM(3, observation), train)
        for name, observation in (("t", o.StudentT()), ("gaussian", o.Gaussian()))
    }
    table = pyrodyn.compare(fits, test)
    assert list(table.index) == ["t", "gaussian"] and not table.loc["gaussian", "tied"]
    dice = {
        name: analysis.dice(truth.state_paths[1], fit.state_paths(test))
        for name, fit in fits.items()
    }
    assert dice["t"] > 0.9 and dice["t"] > dice["gaussian"] + 0.02
    assert fits["t"].parameters["df"] == pytest.approx(2.5, rel=0.15)


def test_autoregression_beats_gaussian_on_oscillations_on_the_same_samples():
    train, test = simulate.oscillating_networks(2000, 2, 3, n_recordings=2).data
    table = pyrodyn.compare(
        {"ar": quick(HMM(2, o.Autoregressive(3)), train), "plain": quick(HMM(2), train)},
        test,
        scale="prepared",
    )
    assert (
        table.index[0] == "ar"
        and not table.loc["plain", "tied"]
        and table.attrs["n_samples"] == 1997
    )


def test_autoregression_recovers_its_coefficients():
    x = lfilter([1], [1, -1.2, 0.7], np.random.default_rng(0).normal(size=(5000, 2)), axis=0)
    fit = quick(HMM(1, o.Autoregressive(2)), x)
    np.testing.assert_allclose(
        fit.parameters["coefficients"][0], np.kron([1.2, -0.7], np.eye(2)), atol=0.04
    )
    assert fit.sample(3000)["x"].std() == pytest.approx(x.std(), rel=0.15)


def test_the_hierarchy_follows_each_recording_and_pools():
    data = pyrodyn.read(
        [two_states(1000, seed=i)[0] * [1, gain, 1] for i, gain in enumerate((0.7, 1, 1.5))]
    )
    fit = quick(HMM(2, o.HierarchicalGaussian(10)), data)
    np.testing.assert_allclose(
        fit.parameters["recording_precision"][:, 0, 1, 1] ** -0.5, [0.7, 1, 1.5], rtol=0.1
    )
    # A stranger pays for precisions of their own: a few nats for each of their 12 entries.
    assert 12 < fit.score(data[[2]]).total - fit.score(data[2].values + 1e-3).total < 50
