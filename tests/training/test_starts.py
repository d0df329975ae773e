"""The algorithms that start a fit."""

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

import pyrodyn
from pyrodyn import analysis, observations, prepare, simulate
from pyrodyn.data.batch import Batch
from pyrodyn.training.starts import growing_modes, split_merge
from pyrodyn.training.starts.problem import StartProblem
from tests.support.batches import batch_of
from tests.support.helpers import quick, two_states


def test_ways_to_start():
    x, path = two_states()
    hmm = quick("HMM", x, prepare=[pyrodyn.prepare.Standardize()])
    still = {"n_epochs": 1, "learning_rate": 1e-9}
    np.testing.assert_allclose(
        quick("DyNeMo", x, init=hmm, **still).covariances, hmm.covariances, atol=1e-5
    )
    for options in ({"init": "subset"}, {"n_starts": 2, "start_epochs": 1}, {"guide": "conjugate"}):
        first = quick("DyNeMo", x, **options)
        assert analysis.dice(path, first.state_paths()) > 0.8
    assert first.to_inference_data(n_draws=5).posterior["precision"].std("draw").min() > 0
    tuned = quick("DyNeMo", two_states(seed=1)[0], init=first, **still)
    np.testing.assert_allclose(tuned.time_courses(x)[0], first.time_courses(x)[0], atol=1e-4)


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


def test_the_start_finds_a_mode_that_is_seldom_the_largest():
    truth = simulate.soft_mixing(12800, 6, 40)
    x = torch.tensor(truth.data[0].values)
    batch = Batch(x, np.array([0, len(x)]), None, np.zeros(1), np.ones(1), x.new_zeros(1, 0, 40))
    torch.manual_seed(0)
    weights = next(
        growing_modes.purest_moments(StartProblem(batch, 6, False, np.random.default_rng(0)))
    ).numpy()
    shares = weights.T @ truth.time_courses[0].values / weights.sum(0)[:, None]
    assert sorted(shares.argmax(1)) == list(range(6))


@pytest.mark.parametrize("learn_mean", [False, True])
def test_splitting_and_merging_mends_a_path_in_which_one_state_does_the_work_of_two(learn_mean):
    truth = simulate.markov(6000, 4, 6, stay=0.98)
    right = truth.state_paths[0].values.astype(int)
    wrong = np.where(right == 1, 0, right)
    wrong[3000:][right[3000:] == 2] = 1
    batch, rng = batch_of(truth.data[0].values, [0, 6000]), np.random.default_rng(0)
    (guess,) = split_merge.from_path(StartProblem(batch, 4, learn_mean, rng, wrong))
    assert analysis.dice(right, wrong) < 0.75 and analysis.dice(right, guess.numpy()) > 0.95
    assert not list(split_merge.from_path(StartProblem(batch, 4, learn_mean, rng, right)))
