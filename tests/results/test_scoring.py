"""Scores of held-out data."""

import numpy as np
import pytest
from scipy import special

import pyrodyn
from pyrodyn import HMM, FitWarning, WishartMixture, observations, prepare
from tests.support.helpers import log_densities, quick, two_states

X, TEST = two_states()[0], two_states(300, seed=1)[0]
ZERO_MEAN = observations.Gaussian(False)


def log_evidence(x, df, rate):
    size, after = x.shape[1], df + len(x)
    gammas = special.multigammaln(after / 2, size) - special.multigammaln(df / 2, size)
    volumes = df * np.linalg.slogdet(rate)[1] - after * np.linalg.slogdet(rate + x.T @ x)[1]
    return gammas + (volumes - x.size * np.log(np.pi)) / 2


def test_posterior_averaging_by_draws_agrees_with_the_closed_form():
    class Same(WishartMixture):  # another model function, so the closed form is not assumed
        def model(self, batch):
            super().model(batch)

    exact, sampled = (
        quick(cls(2, 10), X[:200]).score(TEST, "posterior") for cls in (WishartMixture, Same)
    )
    assert exact.monte_carlo_error == 0 < sampled.monte_carlo_error
    assert sampled.total == pytest.approx(exact.total, abs=4 * sampled.monte_carlo_error)


class TestPosteriorScore:
    train, test = np.random.default_rng(0).normal(size=(2, 600, 20))

    def exact(self, x):
        prior = (22, self.train.T @ self.train / 600 / 10)
        return log_evidence(np.r_[self.train, x], *prior) - log_evidence(self.train, *prior)

    def test_long_and_short_segments_equal_the_closed_form(self):
        fit, parts = quick(HMM(1, ZERO_MEAN), self.train), [self.test[3:], self.test[:3]]
        score = fit.score(parts, "posterior")
        assert score.total == pytest.approx(sum(map(self.exact, parts)), abs=0.3)
        assert float(score.pointwise[0].sum()) == pytest.approx(self.exact(parts[0]), abs=1e-3)
        assert score.bias < 0.5

    def test_stored_draws_own_up_to_their_bias(self):
        fit = quick(HMM(1, ZERO_MEAN), self.train, guide=pyrodyn.Gibbs(200, 1, 1))
        with pytest.warns(FitWarning, match="nats too low"):
            score = fit.score(self.test, "posterior")
        assert 0.5 < score.bias / (self.exact(self.test) - score.total) < 3


def test_pointwise_scores_keep_their_place():
    x = two_states(100)[0]
    fit = quick(HMM(1), x)
    x[40:45] = np.nan
    (each,) = fit.score(x).pointwise
    np.testing.assert_allclose(each, log_densities(fit, x)[:, 0], rtol=1e-5)
    data = pyrodyn.read(two_states(400)[0], 100)
    score = quick(HMM(2), data, prepare=[prepare.Resample(50)]).score()
    assert float(score.pointwise[0].sum()) == pytest.approx(score.total)
