"""The search that starts large fits, and the particle filter's blocks."""

import numpy as np
import pytest
import torch
from helpers import quick
from scipy.stats import multivariate_normal, norm

import pyrodyn
from pyrodyn import analysis, observations, prepare, simulate
from pyrodyn.data.batch import Batch, Summary
from pyrodyn.distributions import RecurrentNormal
from pyrodyn.latents import particle_filter
from pyrodyn.training.starts import split_merge


def batch_of(x, bounds):
    x = torch.as_tensor(x)
    data = Summary(len(x), 1, x.mean(0), x.T.cov().reshape(x.shape[1], -1), x[:0])
    blank = Batch.empty(data, len(x), 0)
    return Batch(**vars(blank) | {"x": x, "bounds": np.array(bounds)})


@pytest.mark.parametrize("with_means", [False, True])
def test_window_costs_are_gaussian_log_likelihoods(with_means):
    rng = np.random.default_rng(0)
    path = np.arange(40_000) // 20_000
    x = rng.normal(size=(40_000, 3)) * np.array([[1, 2, 3], [3, 1, 1]])[path] + path[:, None]
    windows = split_merge.WindowScatters(batch_of(x, [0, 19_998, 20_000, 40_000]), with_means)
    labels = torch.as_tensor(path[windows.spans[:, 0]])
    costs = windows.costs(windows.totals(labels, 2)).numpy()
    densities = []
    for own in (x[path == 0], x[path == 1]):
        mean = own.mean(0) * with_means
        gaussian = multivariate_normal(mean, (own - mean).T @ (own - mean) / len(own))
        densities.append(np.add.reduceat(gaussian.logpdf(x), windows.spans[:, 0]))
    wanted = densities[1] - densities[0]
    np.testing.assert_allclose(costs[:, 0] - costs[:, 1], wanted, rtol=0.01, atol=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_a_rare_state_is_found_in_a_large_study(seed):
    """It fills 300 samples of 120,000, so a subset would seldom hold it."""
    truth = simulate.markov(30_000, 3, 10, stay=0.98, n_recordings=4, seed=seed)
    recordings = [recording.values.copy() for recording in truth.data]
    recordings[2][5000:5300] = np.random.default_rng(seed).normal(size=(300, 10)) * 0.02
    fit = quick(pyrodyn.HMM(4, observations.Gaussian(learn_mean=False)), recordings, seed=seed)
    paths = [path.values.astype(int).copy() for path in truth.state_paths]
    paths[2][5000:5300] = 3
    assert analysis.dice(paths, [path.values for path in fit.state_paths()]) > 0.999


def test_states_briefer_than_a_window_are_still_found():
    truth = simulate.markov(50_000, 4, 12, stay=0.25, means=2 * np.eye(4, 12), seed=3)
    assert analysis.dice(truth.state_paths, quick(pyrodyn.HMM(4), truth.data).state_paths()) > 0.99


def test_seeds_agree_on_real_eeg(real_data):
    stored = np.load(real_data / "eegmat_6subjects_100Hz.npz")
    data = [x.astype(float) for task in ("rest", "arithmetic") for x in stored[task]]
    steps = [prepare.Standardize(), prepare.TimeDelayEmbed(9), prepare.PCA(40)]
    model = pyrodyn.HMM(6, observations.Gaussian(learn_mean=False))
    with pytest.warns(pyrodyn.FitWarning):  # its states belong to single people
        first, second = (quick(model, data, prepare=steps, seed=seed) for seed in (0, 1))
    assert abs(first.elbo - second.elbo) < 0.03 * first.diagnostics["n_samples"]
    assert analysis.dice(first.state_paths(), second.state_paths()) > 0.9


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
