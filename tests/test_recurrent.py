import itertools

import numpy as np
import pyro
import pytest
import torch
from helpers import RECURRENT, log_densities, quick, small, two_states
from pyro import poutine
from pyro.infer import Predictive
from scipy import stats
from scipy.special import logsumexp

import pyrodyn
from pyrodyn import analysis, observations, simulate
from pyrodyn._utils.isolation import isolated
from pyrodyn.data.batch import Batch
from pyrodyn.inference.vi.adam import GradientTrainer


def traced(fit, x, latent):
    """The model's sites for one sequence, at the fit's parameters and this latent sequence."""
    batch = fit._samples(x).shards[0].whole(0, 0, fit._summary)
    values = fit._posterior.centre() | {"states": latent, "logits": latent}
    return poutine.trace(poutine.condition(fit.model, values)).get_trace(batch).nodes


@pytest.fixture(scope="module", params=RECURRENT)
def long_range(request):
    truth = simulate.semi_markov(16_000, 3, 8, shape=10, scale=1.5)
    options = {"n_epochs": 60, "sequence_length": 200, "batch_size": 8, "learning_rate": 0.01}
    return truth, quick(small(request.param, 3), truth.data, **options)


def test_they_find_the_states_and_generate_lifetimes_that_an_hmm_cannot(long_range):
    truth, fit = long_range
    assert analysis.dice(truth.state_paths, fit.state_paths()) > 0.99

    def distance(fit):
        lifetimes = analysis.visits(fit.sample(10_000)["time_course"].argmax("state"))["lifetime"]
        return stats.kstest(lifetimes, stats.gamma(10, scale=1.5).cdf).statistic

    assert distance(fit) < 0.2 < 0.3 < distance(quick(pyrodyn.HMM(3), truth.data))


def test_predictive_without_observations_is_fit_sample(long_range):
    fit = long_range[1]
    drawn = fit.sample(300, seed=3)
    with isolated(3):
        model = poutine.condition(fit.model, fit._posterior.centre())
        sites = Predictive(model, num_samples=30)(Batch.empty(fit._summary, 300, 0))
    latent = (
        sites["states" if "states" in sites else "logits"].reshape(30, 300, 3).argmax(-1).numpy()
    )
    switches = np.count_nonzero(np.diff(drawn["time_course"].values.argmax(1)))
    assert np.count_nonzero(np.diff(latent), axis=1).mean() == pytest.approx(switches, rel=0.35)
    assert sites["x"].std() == pytest.approx(float(drawn["x"].std()), rel=0.1)


def test_decoding_has_no_seams(long_range):
    truth, fit = long_range
    x = truth.data[0].values[:1000]
    whole, shifted = fit.time_courses(x)[0].values, fit.time_courses(x[13:])[0].values
    assert np.isfinite(whole).all()
    assert np.abs(whole[60:] - shifted[47:]).max() < 0.1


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


@pytest.mark.parametrize("kind", RECURRENT)
def test_the_reported_elbo_is_an_unannealed_bound(kind):
    x = two_states(300)[0]
    fit = quick(kind, x, n_epochs=4, kl_annealing=100)
    assert fit.history["kl_weight"].max() < 0.01
    assert fit.elbo < fit.score(x).total


@pytest.mark.parametrize("kind", RECURRENT)
def test_networks_can_be_replaced(kind, tmp_path):
    x, path = two_states()
    independent = quick(small(kind, prior_network="independent"), x)
    assert (
        analysis.summarize(independent.sample(2000)["time_course"].argmax("state"))[
            "mean_lifetime"
        ].max()
        < 4
    )
    parts = {
        "prior_network": torch.nn.GRU(2, 5, batch_first=True),
        "encoder": torch.nn.Linear(3, 4),
    }
    before = parts["encoder"].weight.clone()
    fit = quick(small(kind, **parts), x)
    assert (
        torch.equal(before, parts["encoder"].weight)
        and analysis.dice(path, fit.state_paths()) > 0.8
    )
    fit.save(tmp_path / "fit.nc")
    assert pyrodyn.load(tmp_path / "fit.nc", **parts).score(x[:50]) == fit.score(x[:50])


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


def test_defaults_scale_with_the_data():
    for model in map(small, RECURRENT):
        for n_samples in (120, 30_000, 9_000_000):
            s = model.training.schedule(model, n_samples)
            steps = s.n_epochs * max(1, n_samples // (s.batch_size * s.sequence_length))
            assert 200 <= steps <= 20_000 and s.kl_annealing < s.n_epochs


@pytest.mark.parametrize("kind", RECURRENT)
def test_a_nan_loss_steps_back(kind, monkeypatch):
    calls, real = itertools.count(), GradientTrainer.gradient

    def poisoned(self, *args):
        if next(calls) == 7:
            self.parameters[-1].data.fill_(np.nan)
        return real(self, *args)

    monkeypatch.setattr(GradientTrainer, "gradient", poisoned)
    with pytest.warns(pyrodyn.FitWarning, match="stepped back"):
        fit = quick(kind, two_states()[0], n_epochs=5)
    assert len(fit.history) == 5 and np.isfinite(fit.time_courses()[0]).all()
