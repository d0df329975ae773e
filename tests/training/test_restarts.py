"""Restarts that explore, and the rival optima that they find."""

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

import pyrodyn
from pyrodyn import HMM, FitWarning, analysis, observations
from pyrodyn.inference import restarts
from pyrodyn.training.starts import kmeans, pooled_runs
from pyrodyn.training.starts.problem import StartProblem
from tests.support.batches import batch_of
from tests.support.helpers import quick, two_states


@pytest.fixture
def starts(monkeypatch):
    """How each start of a fit was made."""
    real, made = restarts.initial_guide, []

    def initial_guide(*arguments):
        made.append(arguments[5])
        return real(*arguments)

    monkeypatch.setattr(restarts, "initial_guide", initial_guide)
    return made


def test_only_the_first_start_is_the_usual_one(starts):
    x = two_states()[0]
    several = quick(HMM(2), x, n_restarts=2)
    quick(HMM(2), x, n_starts=2)
    single = quick(HMM(2), x)
    assert starts == ["auto", "explore", "auto", "explore", "auto"]
    assert several.diagnostics["restart_elbos"][0] == single.elbo
    assert several.diagnostics["rival_optima"] == []  # both found the one optimum


def test_the_chains_of_nuts_all_have_the_usual_start(starts):
    sampler = pyrodyn.NUTS(n_chains=2, n_warmup=1, n_draws=4, target_accept=0.1)
    quick(HMM(1, observations.Poisson()), np.arange(12.0)[:, None], guide=sampler)
    assert starts == ["auto", "auto"]


def test_a_tied_optimum_with_other_states_is_listed(monkeypatch, tmp_path):
    """Two chains of equal strength run side by side, and two states can follow only one."""
    rng = np.random.default_rng(0)
    paths = np.column_stack([np.arange(200) // 50 % 2, (np.arange(200) + 25) // 50 % 2])
    half = [rng.normal(size=(200, 2)) + 6 * paths for _ in range(4)]
    data = half + [x[:, ::-1].copy() for x in half]  # so the two optima tie exactly
    chains = iter(np.eye(2))

    def initial_guide(model, structure, *_):
        means = np.outer([0, 6], chain := next(chains)) + 3 * (1 - chain)
        values = {"mean": means, "precision": np.tile(np.diag(0.1 + chain), (2, 1, 1))}
        return None, {name: torch.tensor(v) for name, v in values.items()}, False

    monkeypatch.setattr(restarts, "initial_guide", initial_guide)
    with pytest.warns(FitWarning, match="fits about as well with different states"):
        fit = quick(HMM(2), data, n_restarts=2)
    (rival,) = fit.diagnostics["rival_optima"]
    elbos = fit.diagnostics["restart_elbos"]
    assert rival["gap"] == fit.elbo - elbos[rival["restart"]] < 0.1
    assert rival["agreement"] == pytest.approx(0.5, abs=0.01)
    # Swapping the channels turns one optimum's log likelihoods into the other's.
    own = fit.score().units["log_likelihood"].values
    differences = own - np.roll(own, 4)
    assert rival["standard_error"] == pytest.approx(8**0.5 * differences.std(ddof=1), rel=0.02)
    fit.save(tmp_path / "fit.nc")
    assert pyrodyn.load(tmp_path / "fit.nc").diagnostics["rival_optima"] == [rival]

    # Where one chain is clearly the stronger, the other is no rival.
    chains = iter(np.eye(2))
    uneven = [rng.normal(size=(200, 2)) + [12, 6] * paths for _ in range(8)]
    fit = quick(HMM(2), uneven, n_restarts=2)
    assert np.ptp(fit.diagnostics["restart_elbos"]) > 100 and not fit.diagnostics["rival_optima"]


@pytest.mark.parametrize("learn_mean", [False, True])
def test_quick_runs_use_gaussian_densities_and_find_the_states(learn_mean):
    x, path = two_states(6000)
    x = 1e-6 * (x + learn_mean * (100 + path[:, None]))
    problem = StartProblem(batch_of(x, [0, 1000, 6000]), 2, learn_mean, np.random.default_rng(0))
    found = pooled_runs.QuickHMM(problem).log_densities(np.eye(2)[path])
    wanted = []
    for own in (x[path == 0], x[path == 1]):
        mean = own.mean(axis=0) * learn_mean
        wanted.append(multivariate_normal(mean, (own - mean).T @ (own - mean) / len(own)).logpdf(x))
    np.testing.assert_allclose(found @ [1, -1], wanted[0] - wanted[1], rtol=0.02, atol=0.1)
    (guess,) = pooled_runs.from_quick_runs(problem)
    assert analysis.dice(path, guess.numpy()) > 0.98


def test_random_guesses_cover_short_and_long_stretches():
    problem = StartProblem(
        batch_of(np.ones((4000, 1)), [0, 4000]), 4, True, np.random.default_rng(0)
    )
    paths = [guess.numpy().argmax(1) for guess in kmeans.at_random_scales(problem)]
    short, middling, long = (np.diff(np.flatnonzero(np.diff(path))).min() for path in paths)
    assert short <= 5 <= middling <= 22 <= long
