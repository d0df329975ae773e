"""Fisher scores are gradients in the covariances."""

import numpy as np
import pytest

import pyrodyn
from pyrodyn import HMM, observations
from tests.support.helpers import every_path, log_densities, quick, two_states

# As many channels as states, so that a diagonal for each state has the shape of a matrix.
X = two_states(400, 2, dwell=20)[0] @ [[1, 0.5], [0, 1]]


def in_covariances(fit, x, weights):
    """(P S P - N P) / 2 for each state."""
    precisions, residuals = np.linalg.inv(fit.covariances.values), x[:, None] - fit.means.values
    scatter = np.einsum("tk,tka,tkb->kab", weights, residuals, residuals)
    return (precisions @ scatter @ precisions - weights.sum(0)[:, None, None] * precisions) / 2


@pytest.mark.parametrize(
    ("form", "reduce"),
    [
        ("full", lambda slopes: slopes),
        ("shared", lambda slopes: slopes.sum(0)),
        ("diagonal", lambda slopes: np.einsum("kcc->kc", slopes)),
    ],
)
def test_each_form_has_the_papers_gradient(form, reduce):
    fit, x = quick(HMM(2, observations.Gaussian(covariance=form)), X), X[16:23] / 2
    chain = fit.parameters["initial"].values, fit.parameters["transition"].values
    marginals = every_path(log_densities(fit, x), *chain)[1]
    scores = fit.fisher_scores([x, X], normalize=False)["precision"]
    np.testing.assert_allclose(scores[0], reduce(in_covariances(fit, x, marginals)), rtol=1e-6)
    assert scores.attrs["gradient_in"] == "covariance"


def test_the_wishart_mixture_has_it_too():
    fit, x = quick("WishartMixture", X), X[:60]
    expected = in_covariances(fit, x, fit.time_courses(x)[0].values)
    np.testing.assert_allclose(fit.fisher_scores(x, False)["precision"][0], expected, rtol=1e-6)


def test_a_prior_on_the_covariances_gives_the_same_gradient():
    fit, x = quick(HMM(2, priors={"covariance": pyrodyn.priors.LKJ()}), X, n_epochs=3), X[:60]
    expected = in_covariances(fit, x, fit.time_courses(x)[0].values)
    np.testing.assert_allclose(fit.fisher_scores(x, False)["covariance"][0], expected, rtol=1e-6)
