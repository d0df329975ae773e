"""Minibatches, restarts and momentum."""

import numpy as np
import pytest

import pyrodyn
from pyrodyn.inference.vi import natural
from tests.support.helpers import quick, two_states


def test_minibatches_reach_the_full_batch_optimum(truth, hmm):
    fit = quick(
        pyrodyn.HMM(3), truth.data, batch_size=5, sequence_length=200, init="random", n_epochs=60
    )
    assert fit.history["step_size"].iloc[-1] < 0.5
    assert fit.elbo == pytest.approx(hmm.elbo, abs=0.002 * 3000)


def test_restarts_keep_the_best():
    fit = quick(pyrodyn.HMM(4), two_states()[0], n_restarts=3, init="random", n_epochs=3)
    assert len(set(fit.diagnostics["restart_elbos"])) == 3
    assert fit.elbo == max(fit.diagnostics["restart_elbos"])
    assert any("still changing" in note for note in fit.diagnostics["warnings"])


def test_momentum_reaches_the_same_optimum_in_fewer_passes(monkeypatch):
    x = pyrodyn.simulate.markov(3000, 2, 1, means=[[0], [1]], covariances=np.ones((2, 1, 1))).data
    options = {"init": {"mean": [[-1.0], [3.0]]}, "tolerance": 1e-8}
    plain = quick(pyrodyn.HMM(2), x, **options)
    monkeypatch.setattr(natural, "_MANY_SAMPLES", 0)
    hurried = quick(pyrodyn.HMM(2), x, **options)
    assert len(hurried.history) < 0.6 * len(plain.history)
    assert hurried.elbo == pytest.approx(plain.elbo, abs=0.01)
    assert (np.diff(hurried.history["elbo"]) > 0).all()
