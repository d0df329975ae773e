"""The particle filter against a Kalman filter."""

import numpy as np
import pytest
import torch
from scipy.stats import norm

from pyrodyn.distributions import RecurrentNormal
from pyrodyn.latents import particle_filter
from tests.support.batches import batch_of


def test_the_filter_in_blocks_equals_a_kalman_filter():
    """z_t = 0.5 z_t-1 + 0.4 z_t-2 + noise, seen through noise, in sequences of unequal length."""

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

    children = particle_filter.mixed_proposals(guide, likelihood, 1000)
    past = particle_filter.Past(guide.sample(), memory=150)
    found = particle_filter.filter_batch(RecurrentNormal(network, 1, batch), children, 1000, past)
    assert np.abs(found[0] - wanted).mean() < 0.025
    assert found[0].sum() == pytest.approx(wanted.sum(), abs=4)
