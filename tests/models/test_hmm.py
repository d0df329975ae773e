"""The HMM, against enumeration and simulated truth."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import TraceEnum_ELBO
from scipy.special import multigammaln

import pyrodyn
from pyrodyn import analysis, observations, prepare, simulate
from pyrodyn.distributions import Chain, HiddenChain
from pyrodyn.prepare import preparation
from tests.support.helpers import every_path, log_densities, quick, two_states


def test_it_recovers_a_simulated_chain():
    truth = simulate.markov(20_000, 4, 8, stay=0.97, means=np.eye(4, 8) / 4, seed=1)
    fit = quick(pyrodyn.HMM(4), truth.data)
    found = analysis.relabel(
        fit.parameters, order := analysis.match_states(truth.state_paths, fit.state_paths())
    )
    assert analysis.dice(truth.state_paths, fit.state_paths()) > 0.99
    np.testing.assert_allclose(found["transition"], truth.parameters["transition"], atol=0.01)
    np.testing.assert_allclose(found["mean"], truth.parameters["mean"], atol=0.03)
    assert (
        analysis.riemannian_distance(
            analysis.relabel(fit.covariances, order), truth.covariances
        ).max()
        < 0.3
    )
    assert set(fit.diagnostics["updates"].values()) == {"natural gradient"}


def test_results_equal_enumeration_of_all_paths():
    fit = quick(pyrodyn.HMM(3), simulate.markov(600, 3, 1, stay=0.7).data)
    x = np.random.default_rng(0).normal(size=(12, 1)) / 3
    x[7] = np.nan
    chain = fit.parameters["initial"].values, fit.parameters["transition"].values
    first, second = (every_path(log_densities(fit, part), *chain) for part in (x[:7], x[8:]))
    assert fit.score(x).total == pytest.approx(first[0] + second[0], abs=1e-9)
    np.testing.assert_allclose(
        fit.time_courses(x)[0], np.vstack([first[1], [np.nan] * 3, second[1]]), atol=1e-9
    )
    np.testing.assert_array_equal(fit.state_paths(x)[0], [*first[2], -1, *second[2]])


@pytest.mark.parametrize("kind", ["full", "diagonal", "shared"])
@pytest.mark.parametrize("single", [False, True])
def test_the_full_batch_elbo_never_falls(kind, single, monkeypatch):
    monkeypatch.setattr(preparation, "_SMALL", 0 if single else 10**6)
    x = np.random.default_rng(0).standard_t(6, size=(1500, 3)) + 2
    model = pyrodyn.HMM(4, observations.Gaussian(covariance=kind))
    fit = quick(model, x, init="random", tolerance=0, n_epochs=40)
    assert len(fit.history) == 40 and fit.elbo == fit.history["elbo"].iloc[-1]
    assert np.diff(fit.history["elbo"]).min() > (-1e-3 if single else -1e-8)
    assert fit.history["elbo"].iloc[-1] > fit.history["elbo"].iloc[0] + 5


def test_with_one_state_the_elbo_is_the_evidence():
    x = two_states(40)[0]
    prior = dist.Wishart(torch.tensor(6.0), covariance_matrix=torch.eye(3) / 2)
    fit = quick(pyrodyn.HMM(1, observations.Gaussian(False), {"precision": prior}), x)
    rate = 2 * np.eye(3) + x.T @ x
    evidence = (
        multigammaln(23, 3)
        - multigammaln(3, 3)
        - 60 * np.log(np.pi)
        + 9 * np.log(2)
        - 23 * np.linalg.slogdet(rate)[1]
    )
    assert fit.elbo == pytest.approx(evidence, abs=1e-4)
    np.testing.assert_allclose(fit.covariances[0], rate / 46, rtol=1e-6)


def test_the_textbook_form_and_pyros_own_hmm_give_the_same_density():
    x = two_states(40, dwell=10)[0]
    fast, guide, batch = pyrodyn.build(pyrodyn.HMM(2), [x[:25], x[25:]])
    textbook = pyrodyn.build(pyrodyn.TextbookHMM(2), [x[:25], x[25:]])[0]
    values = {name: value.detach() for name, value in guide(batch).items()}
    elbo = TraceEnum_ELBO(max_plate_nesting=0)
    losses = [
        elbo.loss(poutine.condition(model, values), lambda _: None, batch)
        for model in (fast, textbook)
    ]
    assert losses[0] == pytest.approx(losses[1], abs=1e-8)

    states = dist.MultivariateNormal(values["mean"], precision_matrix=values["precision"])
    moves = torch.stack([values["initial"].expand(2, 2), *[values["transition"]] * 24]).log()
    stock = sum(
        dist.DiscreteHMM(values["initial"].log(), moves[: len(p)], states).log_prob(p)
        for p in batch.x.split(25)
    )
    site = poutine.trace(poutine.condition(fast, values)).get_trace(batch).nodes["x"]
    assert site["fn"].log_prob(batch.x).item() == pytest.approx(stock.item(), abs=1e-8)


def test_fit_trains_the_textbook_form():
    x, path = two_states(40, dwell=10)
    fit = quick(pyrodyn.TextbookHMM(2), x, n_epochs=4)
    assert set(fit.diagnostics["updates"].values()) == {"gradient"}
    assert analysis.dice(path, fit.state_paths()) > 0.85


def test_a_subclass_that_changes_only_the_model_function_changes_the_fit():
    class Restless(pyrodyn.HMM):
        def model(self, batch):
            initial = pyro.sample("initial", dist.Dirichlet(torch.ones(2)))
            free = pyro.sample("transition", dist.Dirichlet(torch.ones(2, 2)))
            chain = Chain(initial.log(), (0.2 * free + 0.4).log())
            pyro.sample("x", HiddenChain(chain, self.observation(2, batch)), obs=batch.x)

    x = two_states()[0]
    plain, restless = quick(pyrodyn.HMM(2), x), quick(Restless(2), x)
    assert restless.diagnostics["updates"]["transition"] == "gradient"
    assert restless.diagnostics["updates"]["precision"] == "natural gradient"
    lifetimes = [
        analysis.summarize(fit.state_paths())["mean_lifetime"].mean() for fit in (plain, restless)
    ]
    assert lifetimes[0] > 40 and lifetimes[1] < 15


def test_simulation_and_sampled_paths_follow_the_fit(hmm):
    drawn = hmm.sample(40_000, seed=1)
    path = drawn["time_course"].argmax("state")
    np.testing.assert_allclose(
        analysis.transitions(path)["probability"][0], hmm.parameters["transition"], atol=0.01
    )
    assert (
        analysis.riemannian_distance(np.cov(drawn["x"].values[path == 0].T), hmm.covariances[0])
        < 0.1
    )
    paths = hmm.sample_paths(n_paths=40)[0]
    assert abs((paths == 0).mean("draw") - hmm.time_courses()[0].sel(state=0)).mean() < 0.005


def test_eyes_open_and_closed_are_different_states(real_data):
    data = pyrodyn.read(real_data / "eegmmidb" / "*_first60s.edf")
    steps = [
        prepare.Bandpass(1, 45),
        prepare.Standardize(pooled=True),
        prepare.TimeDelayEmbed(11),
        prepare.PCA(40),
    ]
    fit = quick(pyrodyn.HMM(2, observations.Gaussian(learn_mean=False)), data, prepare=steps)
    occupancy = analysis.summarize(fit.state_paths())["fractional_occupancy"]
    assert occupancy.max("state").min() >= 0.8 and len(set(occupancy.argmax("state").values)) == 2
    spectra = analysis.multitaper(
        data, fit.time_courses(), frequency_range=(4, 30), coherence=False
    )
    closed = spectra["psd"][1, int(occupancy[1].argmax("state"))]
    assert 8 <= closed.sel(channel="Oz..").idxmax("frequency") <= 12
    assert (
        closed.sel(frequency=slice(8, 12))
        .sum("frequency")
        .idxmax("channel")
        .item()
        .startswith(("O", "Po"))
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pyrodyn.read(np.ones((2, 2, 2, 2))), "has shape"),
        (lambda: pyrodyn.read("nowhere/*.npy"), "No file matches"),
        (
            lambda: pyrodyn.read(np.array([[1.0, 2], [3, np.inf]])),
            "infinite value in channel 1 at sample 1",
        ),
        (lambda: quick("HMM", two_states(3)[0]), "Too few samples"),
        (lambda: quick("HMM", two_states()[0], n_epoch=3), "Did you mean 'n_epochs'"),
        (lambda: quick("HMM", two_states()[0], guide="exact"), "Unknown guide"),
        (lambda: quick("HMM", two_states()[0], device="abacus"), "device='cpu'"),
        (
            lambda: quick("HMM", two_states()[0], prepare=[prepare.Bandpass(1, 4)]),
            "sampling_frequency=",
        ),
        (lambda: quick("HMM", two_states()[0], init={"precison": np.eye(3)}), "unknown site"),
        (lambda: pyrodyn.HMM(0), "at least 1"),
        (lambda: pyrodyn.HMM(2, states=3), "Unknown HMM option"),
        (lambda: pyrodyn.HMM(5000), "limit of 1000"),
        (lambda: prepare.TimeDelayEmbed(4), "odd"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(pyrodyn.InputError, match=message):
        call()
