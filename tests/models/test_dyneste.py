"""DyNeSte, against enumeration of its paths."""

import itertools

import numpy as np
import pyro
import pytest
import torch
from scipy import special
from scipy.special import logsumexp

import pyrodyn
from pyrodyn import observations, simulate
from pyrodyn.data.batch import Batch
from pyrodyn.distributions import RecurrentCategorical, RelaxedMarginals
from tests.support.helpers import log_densities, quick, small, two_states
from tests.support.tracing import traced

ZERO_MEAN = observations.Gaussian(False)


def test_dyneste_against_all_its_paths():
    fit = quick(
        small("DyNeSte", observation=observations.Gaussian(False)), two_states()[0], n_epochs=10
    )
    x = np.random.default_rng(1).normal(size=(7, 3))
    paths = torch.eye(2)[torch.tensor(list(itertools.product(range(2), repeat=7)))]
    prior = traced(fit, x, paths[0])["states"]["fn"]
    log_prior = np.array([prior.log_prob(path).item() for path in paths])
    assert logsumexp(log_prior) == pytest.approx(0, abs=1e-5)
    exact = logsumexp(log_prior + np.tensordot(paths.numpy(), log_densities(fit, x), 2))
    assert fit.score(x, n_particles=2000).total == pytest.approx(exact, abs=0.01)
    few = [fit.score(x, n_particles=4, seed=seed).total for seed in range(100)]
    assert np.mean(np.exp(np.array(few) - exact)) == pytest.approx(1, abs=0.1)
    pyro.set_rng_seed(0)
    codes = prior.sample((600,)).argmax(-1).numpy()
    wanted = np.exp(log_prior) @ paths[:, :, 1].numpy()
    np.testing.assert_allclose(codes.mean(0), wanted, atol=0.07)
    relaxed = torch.rand(7, 2).softmax(1)
    assert prior.log_prob(relaxed).item() == pytest.approx(
        (relaxed * prior.predictions(relaxed).log_softmax(1)).sum().item()
    )


def test_dynestes_paths_against_all_of_them():
    fit = quick(small("DyNeSte", observation=ZERO_MEAN), two_states(dwell=3)[0], n_epochs=15)
    x = np.random.default_rng(1).normal(size=(6, 3))  # either state could have made these
    every = np.array(list(itertools.product(range(2), repeat=6)))
    prior = RecurrentCategorical(fit.model.network, 2, Batch.empty(fit._summary, 6, 0))
    log_prior = np.array([prior.log_prob(torch.eye(2)[path]).item() for path in every])
    exact = special.softmax(log_prior + log_densities(fit, x)[np.arange(6), every].sum(1))
    drawn = fit.sample_paths(x, n_paths=4000)[0].values @ 2 ** np.arange(6)[::-1]
    assert exact.max() < 0.7
    assert np.abs(np.bincount(drawn, minlength=64) / 4000 - exact).sum() / 2 < 0.08


@pytest.mark.parametrize("kind", ["DyNeSte", "DyNeMo"])
def test_paths_do_not_flicker_where_states_overlap(kind):
    covariances = simulate.random_covariances(2, 6, 1)
    covariances = (covariances + covariances.mean(axis=0)) / 2
    truth = simulate.semi_markov(4000, 2, 6, scale=6, covariances=covariances, n_recordings=2)
    options = {"n_epochs": 12, "sequence_length": 100, "batch_size": 8, "learning_rate": 0.02}
    fit = quick(small(kind, observation=ZERO_MEAN), truth.data, **options)
    short = [recording.values[:1000] for recording in truth.data]
    actual = np.mean([np.count_nonzero(np.diff(path[:1000])) for path in truth.state_paths])
    drawn = np.stack(fit.sample_paths(short, n_paths=4))
    assert np.count_nonzero(np.diff(drawn), axis=2).mean() == pytest.approx(actual, rel=0.3)
    assert ("guide's" in fit.time_course_spread(short)[0].attrs.get("about", "")) == (
        kind == "DyNeMo"
    )


def test_the_papers_relaxed_guide_is_kept():
    x = two_states(200)[0]
    _, guide, batch = pyrodyn.build(small("DyNeSte"), x)
    assert (
        type(pyrodyn.tracing.trace.traced(guide, batch)["states"].distribution) is RelaxedMarginals
    )
    for options, is_relaxed in [
        ({}, False),
        ({"smoother": False}, True),
        ({"temperatures": (2, 1)}, True),
    ]:
        chain = quick(small("DyNeSte", **options), x, n_epochs=1).model.networks["durations"]
        assert bool(chain.stays.any()) != is_relaxed
