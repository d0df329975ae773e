"""The sticky HDP's updates against its prior, enumeration and quadrature, and its fits."""

import itertools

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats

import pyrodyn
from pyrodyn import HMM, FitWarning, Gibbs, InputError, observations
from pyrodyn.distributions import Chain, Wishart
from pyrodyn.distributions.chains.franchise import Counts, Franchise, StickyUpdates, log_dirichlet
from pyrodyn.dynamics import StickyHDP
from pyrodyn.inference.mcmc import gibbs
from pyrodyn.inference.mcmc.slots import sampler as slots
from pyrodyn.inference.mcmc.slots import summary
from pyrodyn.inference.mcmc.slots.allocation import Allocation
from pyrodyn.inference.mcmc.slots.regrouping import Arrangement
from tests.support.helpers import quick, two_states

X = np.array([0.2, -0.4, 2.5, 3.0, -0.1, 0.6])[:, None]
FIXED = {"gamma": 2.0, "concentration": 3.0, "rho": 0.4}
PRIORS = {"precision": Wishart(3.0, torch.ones(1, 1).double()), "mean": dist.Normal(0.5, 2.0)}


def hdp(n_states, observation=None, priors=None):
    return HMM(n_states, observation, priors, StickyHDP())


def assert_mean(draws, wanted, most_error):
    """Within four Monte Carlo errors, as batches of successive draws give them."""
    batches = np.reshape(draws, (20, -1, *np.shape(draws)[1:])).mean(1)
    error = batches.std(0, ddof=1) / np.sqrt(20)
    assert np.all(np.abs(batches.mean(0) - wanted) < 4 * error)
    assert np.all(error < most_error)


def sampler_of(model, x):
    """The sampler that `fit` would run."""

    class Stop(Exception):
        pass

    def stop(job):
        raise Stop(slots.SlotSampler(job))

    with pytest.MonkeyPatch.context() as patch, pytest.raises(Stop) as stopped:
        patch.setattr(gibbs, "SlotSampler", stop)
        quick(model, x, guide=Gibbs())
    return stopped.value.args[0]


def log_evidence(x):
    """Of one state's samples under PRIORS: the mean in closed form, and the precision by quadrature."""
    precision, step = np.linspace(1e-3, 40, 8000, retstep=True)
    if not len(x):
        return 0.0
    within = (len(x) - 1) / 2 * np.log(precision / (2 * np.pi)) - precision * len(x) * x.var() / 2
    centre = stats.norm(0.5, np.sqrt(4 + 1 / (len(x) * precision))).logpdf(x.mean())
    terms = within + centre - np.log(len(x)) / 2 + stats.gamma(1.5, scale=2).logpdf(precision)
    return special.logsumexp(terms) + np.log(step)


def test_tiny_dirichlets_are_drawn_in_logs():
    concentration = np.array([1e-30, 1e-4, 3e-4])
    logs = log_dirichlet(np.tile(concentration, (20_000, 1)), np.random.default_rng(0))
    assert np.isfinite(logs).all()
    np.testing.assert_allclose(np.exp(logs).mean(0), [0, 0.25, 0.75], atol=0.015)
    wanted = special.digamma(concentration) - special.digamma(concentration.sum())
    np.testing.assert_allclose(logs.mean(0), wanted, rtol=0.05)


def test_the_updates_keep_the_prior():
    """Geweke's test: with paths drawn from the sites in turn, the sites follow their prior."""
    priors = {"gamma": dist.Gamma(3.0, 1.0), "concentration": dist.Gamma(4.0, 0.5)}
    priors |= {"rho": dist.Beta(2.0, 3.0), "beta": None, "transition": None}
    updates, rng, bounds = StickyUpdates(priors, {}), np.random.default_rng(0), np.array([0, 7, 10])
    values, drawn = updates.first(Counts.of(np.zeros(10, int), bounds, 3), rng), []
    for _ in range(2000):
        path, rows = [], torch.cat([values["transition"], values["beta"][None]]).numpy().cumsum(1)
        for t in range(10):
            path.append(np.searchsorted(rows[-1 if t in bounds else path[-1]], rng.random()))
        values = updates.draw(updates.collapsed(values), Counts.of(np.array(path), bounds, 3), rng)
        staying, evenness = values["transition"].trace() / 3, values["beta"].square().sum()
        drawn.append([*(values[name] for name in FIXED), staying, evenness])
    evenness = stats.gamma(3).expect(lambda gamma: (gamma / 3 + 1) / (gamma + 1))
    wanted = np.array([3, 8, 0.4, 0.4 + 0.6 / 3, evenness])
    assert_mean(np.array(drawn), wanted, 0.04 * wanted)


def test_a_split_draws_labels_with_the_probabilities_that_it_states():
    rng, opens = np.random.default_rng(0), np.arange(6) == 0
    allocation = Allocation(np.hstack([X**0, X]), 1, np.array([0, 1, 2, 4]), opens, rng)
    every = np.array(list(itertools.product(range(2), repeat=4)))
    stated = np.exp([allocation.log_prob(labels) for labels in every])
    assert stated.sum() == pytest.approx(1)
    found = np.bincount([allocation.draw() @ [8, 4, 2, 1] for _ in range(2000)], minlength=16)
    assert stats.chisquare(found, 2000 * stated).pvalue > 1e-3


def test_splits_and_merges_alone_reach_the_posterior_of_all_paths():
    rng = np.random.default_rng(0)
    beta = rng.dirichlet(np.full(3, FIXED["gamma"] / 3), 5000)
    wanted = np.zeros(3)
    evidence = {m: log_evidence(X[list(m), 0]) for m in itertools.product([False, True], repeat=6)}
    for path in map(np.array, itertools.product(range(3), repeat=6)):
        prior, counts = beta[:, path[0]], np.zeros((3, 3))
        for j, k in itertools.pairwise(path):  # Polya's urn
            prior = (
                prior * (1.8 * beta[:, k] + 1.2 * (j == k) + counts[j, k]) / (3 + counts[j].sum())
            )
            counts[j, k] += 1
        likelihood = np.exp(sum(evidence[tuple(path == k)] for k in range(3)))
        wanted[len(set(path)) - 1] += prior.mean() * likelihood

    sampler = sampler_of(hdp(3, priors=PRIORS | FIXED), X)
    torch.manual_seed(0)
    chain, drawn = sampler.begin(1, rng), []
    now = Arrangement(np.zeros(6, int), Franchise(beta=np.full(3, 1 / 3), **FIXED), chain.values)
    for _ in range(2000):
        now = sampler.regrouper.move(now, chain._states, rng)
        drawn.append(np.arange(1, 4) == len(set(now.path)))
    assert_mean(drawn, wanted / wanted.sum(), 0.05)


@pytest.mark.parametrize("is_traced", [False, True])
def test_a_moves_weights_average_to_the_states_evidence(is_traced, monkeypatch):
    if is_traced:
        monkeypatch.setattr(slots.LinearStates, "suits", lambda priors, batch: False)
    sampler = sampler_of(hdp(2, priors=PRIORS), X)
    torch.manual_seed(0)
    rng = np.random.default_rng(0)
    chain = sampler.begin(1, rng)
    values = {name: chain.values[name] for name in PRIORS}
    found = []
    for path in (np.zeros(6, int), np.array([0, 0, 1, 1, 0, 0])):
        weighed = [chain._states.weigh(path, [0, 1], values, rng) for _ in range(20)]
        assert chain._states.weigh(path, [0, 1], weighed[0][1], None)[0] == pytest.approx(
            weighed[0][0]
        )
        estimate = special.logsumexp([weight for weight, _ in weighed])
        found.append(estimate - sum(log_evidence(X[path == k, 0]) for k in range(2)))
    assert found[0] == pytest.approx(found[1], abs=0.3)


def test_closed_form_draws_of_a_state_against_quadrature():
    mean, precision = np.meshgrid(np.linspace(-5, 7, 300), np.linspace(1e-3, 6, 300))
    density = stats.norm(0.5, 2).logpdf(mean) + stats.gamma(1.5, scale=2).logpdf(precision)
    weights = special.softmax(
        density + stats.norm(mean, precision**-0.5).logpdf(X[..., None]).sum(0)
    )
    torch.manual_seed(0)
    rng, drawn = np.random.default_rng(0), []
    chain = sampler_of(hdp(2, priors=PRIORS), X).begin(1, rng)
    values = chain.values
    for _ in range(600):
        values = chain._states.draw(np.zeros(6, int), values, rng)
        drawn.append(
            torch.stack([values["mean"], values["mean"] ** 2, values["precision"][:, 0]]).numpy()
        )
    occupied = [np.sum(weights * term) for term in (mean, mean**2, precision)]
    assert_mean(np.array(drawn)[..., 0], np.column_stack([occupied, [0.5, 4.25, 3]]), 0.4)


def test_chains_from_many_states_and_from_one_find_the_truth_and_survive_saving(tmp_path):
    means, variances = np.array([[50.0], [0], [-50]]), np.array([50.0, 10, 50])
    covariances = variances[:, None, None] * np.eye(3)
    truth = pyrodyn.simulate.markov(
        900, 3, 3, stay=0.97, means=means.repeat(3, 1), covariances=covariances
    )
    fit = quick(hdp(10), truth.data, guide=Gibbs(10, 20, 2))
    assert fit.state_count().sel(n_states=3) > 0.8
    assert all("R-hat" in note for note in fit.diagnostics["warnings"])
    assert pyrodyn.analysis.dice(truth.state_paths, fit.state_paths()) > 0.99
    np.testing.assert_allclose(np.sort(fit.means[:3, 0]), [-50, 0, 50], atol=2)
    assert np.all(np.diff(fit.diagnostics["occupancy"][:4]) < 0)
    fit.save(tmp_path / "fit.nc")
    again = pyrodyn.load(tmp_path / "fit.nc")
    assert again.state_count().identical(fit.state_count())
    np.testing.assert_allclose(again.time_courses(truth.data)[0], fit.time_courses()[0], atol=1e-6)
    assert again.to_inference_data().sample_stats["n_states"].shape == (2, 10)


def test_summaries_leave_out_draws_with_other_states_and_a_warning_says_so(monkeypatch):
    real = summary.outcome

    def spoiling(sampler, draws):
        for name, tensor in draws.items():  # the second chain numbers its slots backwards
            tensor[1] = tensor[1].flip(
                tuple(range(1, tensor.dim() - 1))[: 1 + (name == "transition")]
            )
        draws[slots.SHARES][2] = torch.eye(5)[0]  # and the third has one state, far from the data
        draws["mean"][2] = 1e3
        return real(sampler, draws)

    monkeypatch.setattr(summary, "outcome", spoiling)
    x, path = two_states(400)
    with pytest.warns(FitWarning, match="chains disagree"):
        fit = quick(hdp(5), x, guide=Gibbs(6, 12, 3))
    assert not fit.diagnostics["converged"]
    for state, own in zip(
        np.argsort(-fit.covariances.values[:2, 0, 0]), (x[path == 0], x[path == 1])
    ):
        np.testing.assert_allclose((fit.means[state] - own.mean(0)) / own.std(0), 0, atol=0.15)
        np.testing.assert_allclose(np.diag(fit.covariances[state]), own.var(0), rtol=0.2)


def test_autocorrelation_is_warned_of_and_autoregressive_states_absorb_it():
    x, matrix = np.random.default_rng(0).normal(size=(600, 2)), np.array([[0.8, 0.4], [-0.3, 0.7]])
    for t in range(1, len(x)):
        x[t] += matrix @ x[t - 1]
    with pytest.warns(FitWarning, match="each sample predicts the next"):
        quick(hdp(6), x, guide=Gibbs(4, 4, 1))
    fit = quick(hdp(6, observations.Autoregressive(1)), x, guide=Gibbs(20, 20, 1))
    assert fit.state_count().idxmax() == 1
    assert not any("predicts" in note for note in fit.diagnostics["warnings"])
    least_squares = np.linalg.lstsq(x[:-1], x[1:], rcond=None)[0].T
    np.testing.assert_allclose(fit.parameters["coefficients"][0], least_squares, atol=0.03)


def test_an_interrupted_chain_resumes(tmp_path, monkeypatch):
    x, options = two_states(100)[0], {"guide": Gibbs(4, 2, 1), "checkpoint": tmp_path / "c.npz"}
    whole, real = quick(hdp(4), x, guide=options["guide"]), slots.SlotChain.sweep

    def sweep(self, rng, number, n_warmup):
        if number == 3:
            raise KeyboardInterrupt
        real(self, rng, number, n_warmup)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(slots.SlotChain, "sweep", sweep)
        quick(hdp(4), x, **options)
    assert quick(hdp(4), x, **options).parameters.identical(whole.parameters)


class Reversed(StickyHDP):
    def chain(self, n_states):
        chain = super().chain(n_states)
        return Chain(chain.log_initial, chain.log_transition.flip(0))


@pytest.mark.parametrize(
    ("model", "guide", "message"),
    [
        (hdp(4), None, r"needs guide=pyrodyn.Gibbs\(\)"),
        (
            hdp(4, priors={"gamma": dist.LogNormal(0.0, 1.0)}),
            Gibbs(4, 0, 1),
            "Gamma distribution or",
        ),
        (hdp(4, priors={"rho": 1.0}), Gibbs(4, 0, 1), "below 1"),
        (hdp(4, priors={"transition": pyrodyn.priors.Sticky(5)}), Gibbs(4, 0, 1), "would be wrong"),
        (HMM(4, dynamics=Reversed()), Gibbs(4, 0, 1), "would be wrong"),
    ],
)
def test_what_the_updates_do_not_cover_is_refused(model, guide, message):
    with pytest.raises(InputError, match=message):
        quick(model, two_states(100)[0], guide=guide)
