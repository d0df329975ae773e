"""The particle filters against a Kalman filter."""

import numpy as np
import pytest
import torch
from scipy.stats import norm

from pyrodyn.distributions import RecurrentNormal
from pyrodyn.latents import linearised, lookahead, particle_filter
from tests.support.batches import batch_of


@pytest.fixture
def linear():
    """z_t = 0.5 z_t-1 + 0.4 z_t-2 + noise, seen through noise, in sequences of unequal length.

    It gives the prior, the likelihood, a guide, and each sample's log density given its past.
    """

    def network(inputs, state):
        before = inputs.new_zeros(len(inputs), 1, 1) if state is None else state.transpose(0, 1)
        means = 0.5 * inputs + 0.4 * torch.cat([before, inputs[:, :-1]], 1)
        unit_scale = torch.full_like(means, np.log(np.e - 1))
        return torch.cat([means, unit_scale], -1), inputs[:, -1:].transpose(0, 1)

    rng, bounds, move = np.random.default_rng(0), [0, 3, 430, 1500], np.array([[0.5, 0.4], [1, 0]])
    x, wanted = np.empty(bounds[-1]), np.empty(bounds[-1])
    for t in range(bounds[-1]):
        if t in bounds:
            z, mean, covariance = np.zeros(2), np.zeros(2), np.zeros((2, 2))
        z = move @ z + [rng.normal(), 0]
        x[t] = z[0] + rng.normal()
        mean, covariance = move @ mean, move @ covariance @ move.T + np.diag([1, 0])
        wanted[t] = norm.logpdf(x[t], mean[0], np.sqrt(covariance[0, 0] + 1))
        gain = covariance[0] / (covariance[0, 0] + 1)
        mean, covariance = (
            mean + gain * (x[t] - mean[0]),
            covariance - np.outer(gain, covariance[0]),
        )

    torch.manual_seed(0)
    batch = batch_of(x[:, None], bounds)
    seen = batch.observed.float()
    guide = torch.distributions.Normal(seen, torch.ones_like(seen))

    def likelihood(rows, latent):
        centres = seen[rows].repeat_interleave(len(latent) // len(rows), 0)
        return torch.distributions.Normal(centres, 1.0).log_prob(latent).sum(1).double()

    return RecurrentNormal(network, 1, batch), likelihood, guide, wanted


def test_the_filter_in_blocks_equals_a_kalman_filter(linear):
    prior, likelihood, guide, wanted = linear
    children = particle_filter.mixed_proposals(guide, likelihood, 1000)
    past = particle_filter.Past(guide.sample(), memory=150)
    found = particle_filter.filter_batch(prior, children, 1000, past)
    assert np.abs(found[0] - wanted).mean() < 0.025
    assert found[0].sum() == pytest.approx(wanted.sum(), abs=4)


def test_the_stand_in_for_a_linear_model_is_that_model(linear):
    prior, likelihood, guide, wanted = linear
    rows = torch.arange(len(wanted))
    model, _ = linearised.linearise(prior, likelihood, rows, guide, n_rounds=9)
    at_centre = likelihood(rows, model.centre.float()).numpy()  # the quadratic's constant
    np.testing.assert_allclose(model.increments() + at_centre, wanted, atol=0.01)


def test_the_lookahead_in_pieces_equals_a_kalman_filter_with_few_particles(linear, monkeypatch):
    prior, likelihood, guide, wanted = linear
    monkeypatch.setattr(lookahead, "_PIECE", 600)
    found = lookahead.filter_ahead(prior, likelihood, guide, 64, memory=100)
    assert np.abs(found[0] - wanted).mean() < 0.05
    assert found[0].sum() == pytest.approx(wanted.sum(), abs=5)


def test_the_particles_correct_a_wrong_stand_in(linear, monkeypatch):
    prior, likelihood, guide, wanted = linear
    jacobian, quadratic = linearised._jacobian, linearised._quadratic
    monkeypatch.setattr(linearised, "_jacobian", lambda *given: 0.5 * jacobian(*given))
    monkeypatch.setattr(linearised, "_quadratic", lambda *given: [q / 2 for q in quadratic(*given)])
    found = lookahead.filter_ahead(prior, likelihood, guide, 2000, memory=100)
    assert found[0].sum() == pytest.approx(wanted.sum(), abs=4)


def test_a_likelihood_without_a_gradient_gets_the_plain_filter(linear):
    prior, likelihood, guide, wanted = linear
    found = lookahead.log_densities(
        prior, lambda *given: likelihood(*given).detach(), guide, 1000, 150
    )
    assert np.abs(found[0] - wanted).mean() < 0.025
