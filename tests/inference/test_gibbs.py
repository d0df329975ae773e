"""Gibbs sampling against enumeration and quadrature, and its chains on disk and in ArviZ."""

import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats

import pyrodyn
from pyrodyn import HMM, FitWarning, Gibbs, InputError, WishartMixture, observations
from pyrodyn.data import limits
from pyrodyn.distributions import Wishart
from pyrodyn.distributions.chains import gaussian_hmm
from pyrodyn.inference import batches
from pyrodyn.inference.mcmc import chains, gibbs
from tests.support.helpers import quick, two_states

X = np.array([0.2, -0.4, 0.1, 2.5, -3.0, 1.1, -0.3, 0.5, -1.9, 0.3])[:, None]
DF, RATES, ROWS = 4.0, np.array([1.0, 12.0]), np.array([[3.0, 1.0], [1.0, 2.0]])
PRECISION = Wishart(DF, torch.tensor(RATES)[:, None, None])


@pytest.fixture(params=["compiled", "traced"])
def way(request, monkeypatch):
    if request.param == "traced":
        monkeypatch.setattr(gaussian_hmm, "_WORK_PER_DRAW", 0)
    return request.param


def log_beta(concentration):
    return special.gammaln(concentration).sum(-1) - special.gammaln(concentration.sum(-1))


def given_states(states):
    """The samples' log evidence, up to a constant, and the posterior mean of each precision."""
    hot = np.eye(2)[states]
    shape, rate = (DF + hot.sum(0)) / 2, (RATES + hot.T @ X[:, 0] ** 2) / 2
    return np.sum(special.gammaln(shape) - shape * np.log(rate)), shape / rate


def assert_mean(draws, wanted):
    """Within four Monte Carlo errors, as batches of successive draws give them."""
    batches = draws.numpy().reshape(20, -1, *draws.shape[2:]).mean(1)
    error = batches.std(0, ddof=1) / np.sqrt(20)
    assert np.all(np.abs(batches.mean(0) - wanted) < 4 * error)
    assert np.all(error < 0.06 * np.abs(wanted))


def test_an_hmm_against_all_its_paths(way):
    weights, transitions, precisions = [], [], []
    for path in map(np.array, itertools.product(range(2), repeat=len(X))):
        rows = ROWS + np.eye(2)[path[:-1]].T @ np.eye(2)[path[1:]]
        evidence, precision = given_states(path)
        weights.append(evidence + log_beta(rows).sum())
        transitions.append(rows / rows.sum(1, keepdims=True))
        precisions.append(precision)
    priors = {"transition": dist.Dirichlet(torch.tensor(ROWS)), "precision": PRECISION}
    fit = quick(HMM(2, observations.Gaussian(False), priors), X, guide=Gibbs(400, 20, 2))
    assert (fit.diagnostics["sweeps_per_draw"] > 1) == (way == "compiled")
    draws, weights = fit._posterior.draws, special.softmax(weights)
    assert_mean(draws["transition"], np.tensordot(weights, transitions, 1))
    assert_mean(draws["precision"][..., 0, 0], weights @ precisions)


def test_the_wishart_mixture_against_all_its_assignments():
    weights, precisions = [], []
    for states in map(np.array, itertools.product(range(2), repeat=5)):
        evidence, precision = given_states(states.repeat(2))
        weights.append(evidence + log_beta(1.0 + np.bincount(states, minlength=2)))
        precisions.append(precision)
    model = WishartMixture(2, 2, eta=1.0, priors={"precision": PRECISION})
    draws = quick(model, X, guide=Gibbs(400, 20, 1))._posterior.draws
    assert_mean(draws["precision"][..., 0, 0], special.softmax(weights) @ precisions)


def test_means_and_matrices_have_their_posterior_spread(way):
    """With vague priors, one state's mean is Student-t and its precision Wishart."""
    mixing = np.array([[1.0, 0.8], [0.0, 0.5]])
    x = 3 + np.random.default_rng(0).normal(size=(30, 2)) @ mixing
    eye = torch.eye(2, dtype=torch.float64)
    priors = {"mean": dist.Normal(0.0, 1e3), "precision": Wishart(3, eye)}
    draws = quick(HMM(1, priors=priors), x, guide=Gibbs(600, 5, 1))._posterior.draws
    df, rate = 3 + 29, np.eye(2) + 29 * np.cov(x.T)
    assert_mean(draws["precision"][:, :, 0], df * np.linalg.inv(rate))
    assert_mean(draws["mean"][:, :, 0], x.mean(0))
    np.testing.assert_allclose(np.cov(draws["mean"][0, :, 0].T), rate / (df - 3) / 30, rtol=0.25)


def test_student_t_states_against_quadrature():
    """The precision is drawn given each sample's scale, and df takes Hamiltonian steps."""
    x = np.random.default_rng(0).standard_t(3, (40, 1))
    precision, df = np.meshgrid(np.linspace(0.02, 6, 400), np.linspace(0.2, 25, 300))
    density = stats.gamma(2, scale=2).logpdf(precision) + stats.gamma(5).logpdf(df)
    density += stats.t(df, scale=precision**-0.5).logpdf(x[..., None]).sum(0)
    priors = {"precision": Wishart(4, torch.ones(1, 1).double()), "df": dist.Gamma(5.0, 1.0)}
    fit = quick(HMM(1, observations.StudentT(False), priors), x, guide=Gibbs(300, 30, 1))
    assert fit.diagnostics["updates"]["df"] == "HMC"
    weights = special.softmax(density)
    assert_mean(fit._posterior.draws["df"], np.sum(weights * df))
    assert_mean(fit._posterior.draws["precision"][..., 0, 0, 0], np.sum(weights * precision))


def test_a_likelihood_without_sufficient_statistics_against_quadrature():
    class Scales(observations.Observation):
        def parameters(self, n_states, data):
            prior = dist.LogNormal(torch.zeros(n_states, 1), 1.0)
            return {"scale": pyro.sample("scale", prior)}

        def distribution(self, parameters, context):
            return dist.Laplace(0.0, parameters["scale"]).to_event(1)

    scale = np.linspace(0.05, 8, 2000)
    density = stats.lognorm(1).logpdf(scale) + stats.laplace(0, scale).logpdf(X).sum(0)
    draws = quick(HMM(1, Scales()), X, guide=Gibbs(120, 20, 1))._posterior.draws
    assert_mean(draws["scale"][..., 0, 0], special.softmax(density) @ scale)


def test_switched_labels_are_put_back(monkeypatch):
    real = chains.outcome

    def switching(job, start, draws, *rest):
        for name, tensor in draws.items():
            tensor[1] = tensor[1].flip((1, 2) if name == "transition" else 1)
        return real(job, start, draws, *rest)

    whole = quick("HMM", two_states()[0], guide=Gibbs(20, 0, 2))
    monkeypatch.setattr(chains, "outcome", switching)
    again = quick("HMM", two_states()[0], guide=Gibbs(20, 0, 2))
    assert again.parameters.identical(whole.parameters)


def test_ctrl_c_and_the_same_call_give_the_same_chains(way, tmp_path, monkeypatch):
    x, guide = two_states(200)[0], Gibbs(6, 2, 2)
    model = HMM(2, observations.StudentT() if way == "traced" else None)
    options = {"n_epochs": 2, "init": "random"}
    whole, numbers = quick(model, x, guide=guide, **options), []
    cls = gibbs.TracedChain if way == "traced" else gibbs.CompiledChain

    def sweep(self, rng, number, n_warmup, real=cls.sweep):
        real(self, rng, number, n_warmup)
        numbers.append(number)
        if len(numbers) == 13:
            raise KeyboardInterrupt

    monkeypatch.setattr(cls, "sweep", sweep)
    with pytest.raises(KeyboardInterrupt):
        quick(model, x, guide=guide, checkpoint=tmp_path / "c.npz", **options)
    resumed = quick(model, x, guide=guide, checkpoint=tmp_path / "c.npz", **options)
    assert numbers[13:] == [4, 5, 6, 7] and resumed.parameters.identical(whole.parameters)
    with pytest.raises(InputError, match="other data or settings"):
        quick(model, x, guide=Gibbs(7, 2, 2), checkpoint=tmp_path / "c.npz", **options)


def test_shards_on_disk_draw_their_own_paths(monkeypatch):
    monkeypatch.setattr(gaussian_hmm, "_WORK_PER_DRAW", 0)
    monkeypatch.setattr(limits, "RESIDENT_BYTES", 0)
    monkeypatch.setattr(limits, "SHARD_VALUES", 100)
    seeds, real = [], batches.reseed
    monkeypatch.setattr(batches, "reseed", lambda *key: (seeds.append(key), real(*key))[1])
    x, path = two_states(200)
    fit = quick("HMM", [x, x.copy(), x[::-1]], guide=Gibbs(4, 0, 1))
    assert len(set(seeds)) == len(seeds) == (4 + 1) * 3  # the sweeps, and then the states' count
    assert pyrodyn.analysis.dice(path, fit.state_paths()[0]) > 0.95


def test_results_carry_both_uncertainties_and_survive_saving(tmp_path):
    import arviz

    x = np.random.default_rng(0).normal(size=(200, 1)) + 1.5 * (np.arange(200) // 25 % 2)[:, None]
    fit = quick("HMM", x, guide=Gibbs(60, 10, 3))
    paths = fit.sample_paths(n_paths=100)[0]
    probability = fit.time_courses()[0][:, 1]
    assert np.abs(paths.mean("draw") - probability).mean() < 0.05
    np.testing.assert_allclose(
        fit.time_course_spread()[0][:, 1], np.sqrt(probability * (1 - probability)), atol=1e-6
    )
    fit.save(tmp_path / "fit.nc")
    again = pyrodyn.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(again.time_courses(x)[0][:, 1], probability)
    tree = again.to_inference_data()
    assert dict(tree.posterior["initial"].sizes) == {"chain": 3, "draw": 60, "state": 2}
    theirs = arviz.rhat(tree, method="split").to_dataarray().max()
    assert fit.diagnostics["r_hat"] == pytest.approx(float(theirs), abs=0.01)
    assert fit.to_inference_data(n_draws=7).log_likelihood["x"].shape[:2] == (3, 7)
    with pytest.raises(InputError, match="Each chain has 60 draws"):
        fit.to_inference_data(n_draws=61)


@pytest.mark.parametrize("kind", ["HMM", "WishartMixture"])
def test_any_gibbs_fit_counts_its_states_and_other_fits_refuse(kind):
    x = two_states()[0]
    count = quick(kind, x, guide=Gibbs(12, 4, 1)).state_count()
    assert count.sel(n_states=2) == 1 and count.sum() == 1
    with pytest.raises(InputError, match="no draws of the number of states"):
        quick(kind, x).state_count()


def test_chains_that_have_not_mixed_say_so(monkeypatch):
    monkeypatch.setattr(gaussian_hmm, "_WORK_PER_DRAW", 0)
    with pytest.warns(FitWarning, match="Gibbs has not mixed"):
        quick("HMM", np.random.default_rng(0).normal(size=(2000, 1)), guide=Gibbs(8, 0, 3))
    with pytest.raises(InputError, match="Gibbs needs .* summed out"):
        quick("DyNeMo", two_states()[0], guide=Gibbs())
