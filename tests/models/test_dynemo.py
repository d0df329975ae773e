"""DyNeMo, against simulated truth and plain Monte Carlo."""

import numpy as np
import pyro
import pytest
import torch
from scipy.special import logsumexp

import pyrodyn
from pyrodyn import analysis, simulate
from pyrodyn.data.batch import Batch
from tests.support.helpers import quick, small, two_states
from tests.support.tracing import traced


def test_dynemo_recovers_soft_mixtures_better_than_an_hmm():
    truth = simulate.soft_mixing(6000, 3, 12)
    actual = truth.time_courses[0][::7].dot(truth.covariances)
    fits = [quick(model, truth.data, n_epochs=30) for model in (small("DyNeMo", 3), pyrodyn.HMM(3))]
    mixed, switched = (
        analysis.riemannian_distance(actual, f.time_courses()[0][::7].dot(f.covariances)).mean()
        for f in fits
    )
    assert mixed < 0.7 * switched
    raw, weighted = (fits[0].time_courses(weighted=w)[0].values for w in (False, True))
    shares = raw * np.trace(fits[0].covariances.values, axis1=1, axis2=2)
    np.testing.assert_allclose(weighted, shares / shares.sum(1, keepdims=True))
    assert 0.005 < fits[0].time_course_spread()[0].mean() < 0.2


def test_dynemos_score_against_plain_monte_carlo():
    fit, x = quick("DyNeMo", two_states()[0], n_epochs=5), two_states(3, seed=2)[0]
    batch = Batch.empty(fit._summary, 3, 0)
    many = type(batch)(**vars(batch) | {"bounds": np.arange(0, 300_001, 3)})
    pyro.set_rng_seed(0)
    logits = type(traced(fit, x, torch.zeros(3, 2))["logits"]["fn"])(
        fit.model.network, 2, many
    ).sample()
    alpha = fit.model.mixing(logits).detach().double().reshape(-1, 3, 2)
    means, covariances = (
        torch.tensordot(alpha, torch.tensor(v.values), 1) for v in (fit.means, fit.covariances)
    )
    each = (
        torch.distributions.MultivariateNormal(means, covariances).log_prob(torch.tensor(x)).sum(1)
    )
    score = fit.score(x, n_particles=4000)
    assert score.total == pytest.approx(logsumexp(each) - np.log(len(each)), abs=0.05)
    assert 0 < score.monte_carlo_error < 0.05
