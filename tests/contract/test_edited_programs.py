"""Edited programs are trained as plain Pyro would train them, or refused."""

from dataclasses import dataclass

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pyro import poutine
from scipy import integrate, stats
from torch.distributions import biject_to

import pyrodyn
from pyrodyn import HMM, FitWarning, InputError, guides, observations
from pyrodyn.distributions import Chain, Emission, HiddenChain, StateGaussian, expect_log
from pyrodyn.distributions.emissions import gaussian
from pyrodyn.inference import objective
from tests.support.helpers import quick, small
from tests.support.programs import DATA, edited, observe

Y = torch.tensor([0.0, 1.0, 8.0]).double()  # an outcome for each recording


@dataclass(frozen=True)
class Edits:
    hierarchy: bool
    dependent_support: bool
    prior_reads_batch: bool
    copy: str
    per_recording: bool
    scale: float
    deterministic: bool


def compose(edits):
    def program(self, batch):
        centre = batch.x.mean(0) if edits.prior_reads_batch else torch.zeros(2).double()
        if edits.hierarchy:
            centre = centre + pyro.sample(
                "shift", dist.Normal(torch.ones(2).double(), 1.0).to_event(1)
            )
        mean = pyro.sample("mean", dist.Normal(centre.expand(2, 2), 0.7).to_event(2))
        if edits.dependent_support:
            top = 2 + pyro.sample("top", dist.LogNormal(0.0, 0.3))
            spread = pyro.sample("spread", dist.Uniform(0.1, top))
        else:
            spread = pyro.sample("spread", dist.LogNormal(0.0, 1.0))
        precision = torch.eye(2).expand(2, 2, 2) / spread**2
        if edits.deterministic:
            precision = pyro.deterministic("inverse", precision)
            pyro.deterministic("size", batch.x.square().mean() / spread**2)
        moves = pyro.sample("transition", dist.Dirichlet(2 * torch.ones(2, 2)).to_event(1))
        chain = Chain(torch.full((2,), 0.5).log(), expect_log(moves))
        x = {"none": batch.x, "clone": batch.x.clone(), "float": batch.x.float()}.get(edits.copy)
        if x is None:
            x = batch.x - pyro.sample("offset", dist.Normal(0.0, 0.2))
        with poutine.scale(scale=edits.scale):
            pyro.sample("x", HiddenChain(chain, Emission.gaussian(mean, precision, batch)), obs=x)
        if edits.per_recording:
            pyro.sample(
                "y",
                dist.Normal(mean[0, 0], 3.0).expand([len(batch.recording)]).to_event(1),
                obs=Y[batch.recording],
            )

    return edited(program)(2)


def stock_log_joint(edits, values):
    """The same program in stock distributions, with Pyro's own HMM."""
    x, v = torch.tensor(np.array(DATA)), values
    centre = x.mean((0, 1)) if edits.prior_reads_batch else torch.zeros(2)
    total = dist.Dirichlet(2 * torch.ones(2).double()).log_prob(v["transition"]).sum()
    if edits.hierarchy:
        total, centre = (
            total + dist.Normal(1.0, 1.0).log_prob(v["shift"]).sum(),
            centre + v["shift"],
        )
    total = total + dist.Normal(centre, 0.7).log_prob(v["mean"]).sum()
    if edits.dependent_support:
        total = total + dist.LogNormal(0.0, 0.3).log_prob(v["top"]) - (1.9 + v["top"]).log()
    else:
        total = total + dist.LogNormal(0.0, 1.0).log_prob(v["spread"])
    if edits.copy == "offset":
        total, x = total + dist.Normal(0.0, 0.2).log_prob(v["offset"]), x - v["offset"]
    moves = torch.stack([torch.full((2, 2), 0.5).double(), *[v["transition"]] * 59]).log()
    hmm = dist.DiscreteHMM(torch.zeros(2), moves, dist.Normal(v["mean"], v["spread"]).to_event(1))
    likelihood = edits.scale * hmm.log_prob(x).sum()
    if edits.per_recording:
        likelihood = likelihood + dist.Normal(v["mean"][0, 0], 3.0).log_prob(Y).sum()
    return total + likelihood, likelihood


def with_outcome(self, batch):
    observe(self, batch, batch.x)
    mu = pyro.sample("mu", dist.Normal(0.0, 100.0))
    pyro.sample("y", dist.Normal(mu, 1.0), obs=Y[batch.recording])


def refusals():
    def logits(self, batch):
        chain = Chain(torch.zeros(2), pyro.sample("logits", dist.Normal(torch.zeros(2, 2), 1.0)))
        pyro.sample("x", HiddenChain(chain, self.observation(2, batch)), obs=batch.x)

    def after(sample):
        return lambda self, batch: (observe(self, batch, batch.x), sample(batch))

    def edge(batch):
        top = 100 + pyro.sample("top", dist.LogNormal(0.0, 1.0))
        pyro.sample("again", dist.Uniform(-100.0, top), obs=batch.x)

    yield logits, "site 'x' are not normalised"
    yield lambda self, batch: observe(self, batch, batch.x[::2]), "every sample of the batch"
    yield lambda self, batch: self.observation(2, batch), "must observe batch.x"
    yield (
        after(lambda b: pyro.sample("z", dist.Normal(torch.zeros(b.n_samples), 1.0))),
        "'z' grows with the batch",
    )
    yield (
        after(lambda b: pyro.sample("u", dist.Uniform(b.x.min(), b.x.max()))),
        "support of 'u' depends on the batch",
    )
    yield (
        after(lambda b: pyro.sample("y", dist.Exponential(1.0), obs=b.x)),
        "'y' observes -.*outside",
    )
    yield (
        after(lambda b: pyro.sample("r", dist.Normal(torch.randn(()), 1.0))),
        "site 'r' no way of training",
    )
    yield (
        after(lambda b: pyro.sample("y", dist.Normal(0.0, -b.x.abs()), obs=b.x)),
        "'y' is not finite",
    )
    yield after(edge), "'again' depends on parameters"
    yield (
        lambda self, b: pyro.sample(
            "x", dist.Normal(pyro.sample("m", dist.Normal(0.0, 1.0)), 1.0), obs=b.x
        ),
        "n_states=2, but.*gives 1 states",
    )


@settings(max_examples=10)
@given(
    st.builds(
        Edits,
        *[st.booleans()] * 3,
        st.sampled_from(["none", "clone", "float", "offset"]),
        st.booleans(),
        st.sampled_from([1.0, 0.5]),
        st.booleans(),
    )
)
def test_random_edits_reach_the_mode_that_stock_pyro_has(edits):
    fit = quick(compose(edits), DATA, guide="point", tolerance=1e-8)
    values = {name: torch.tensor(value.values) for name, value in fit.parameters.items()}
    assert fit.elbo == pytest.approx(stock_log_joint(edits, values)[1].item(), abs=1e-3)

    # No step from the fit gains anything under stock Pyro.
    simplex = biject_to(dist.constraints.simplex)
    free = values | {"transition": simplex.inv(values["transition"])}
    free = {name: value.clone().requires_grad_() for name, value in free.items()}
    optimiser = torch.optim.LBFGS(free.values(), max_iter=15, line_search_fn="strong_wolfe")
    losses = []

    def loss():
        optimiser.zero_grad()
        losses.append(
            -stock_log_joint(edits, free | {"transition": simplex(free["transition"])})[0]
        )
        losses[-1].backward()
        return losses[-1]

    optimiser.step(loss)
    assert losses[0] - min(losses) < 0.01
    if edits.deterministic:
        assert values["size"] == pytest.approx(np.mean(np.square(DATA)) / values["spread"] ** 2)


@pytest.mark.parametrize(
    ("copy", "observation"),
    [(lambda x: x[:, :], observations.Gaussian()), (torch.clone, observations.Autoregressive(1))],
)
def test_a_copy_of_the_data_gives_the_same_fit_by_the_fast_path(copy, observation, tmp_path):
    model = edited(lambda self, batch: observe(self, batch, copy(batch.x)))(2, observation)
    fit, stock = (quick(m, DATA, n_epochs=2, init="random") for m in (model, HMM(2, observation)))
    assert (
        fit.elbo == pytest.approx(stock.elbo) and fit.diagnostics["path"] == "sufficient statistics"
    )
    np.testing.assert_allclose(fit.sample(5)["x"], stock.sample(5)["x"], atol=1e-5)
    assert (
        pyrodyn.compare({"copy": fit, "stock": stock}, DATA[0] + 0.1)["elbo_is_bound"].nunique()
        == 1
    )


@pytest.mark.parametrize(
    "options", [{}, {"batch_size": 2, "sequence_length": 10, "n_epochs": 150, "learning_rate": 0.1}]
)
def test_an_outcome_counts_once_for_each_recording(options):
    fit = quick(edited(with_outcome)(2), DATA, guide="point", **options)
    assert fit.parameters["mu"] == pytest.approx(3, abs=0.25 if options else 1e-3)


def test_an_outcome_is_scored_for_known_recordings_and_refused_for_others():
    fit, stock = (
        quick(m, DATA, init={"mean": [[-1.0] * 2, [1.0] * 2]})
        for m in (edited(with_outcome)(2), "HMM")
    )
    outcome = stats.norm(fit.parameters["mu"].item()).logpdf(Y.numpy())
    gain = fit.score().units - stock.score().units
    np.testing.assert_allclose(
        gain["log_likelihood"].groupby("recording").sum(), outcome, atol=0.01
    )
    assert fit.state_paths(DATA[0] + 0.1)[0].shape == (60,)
    with pytest.raises(InputError, match="'y' indexes by batch.recording"):
        fit.score(DATA[0] + 0.1)
    with pytest.raises(InputError, match="do not observe the same values"):
        pyrodyn.compare({"outcome": fit, "stock": stock}, DATA, scale="prepared")


def test_a_program_for_one_recording_at_a_time():
    def program(self, batch):
        own = pyro.sample(
            "own",
            dist.Dirichlet(torch.ones(3, 2, 2)),
            infer={"dims": ("recording", "state", "state_2")},
        )
        chain = Chain(torch.full((2,), 0.5).log(), expect_log(own)[batch.recording[0]])
        pyro.sample("x", HiddenChain(chain, self.observation(2, batch)), obs=batch.x)

    paths = [np.arange(60) // dwell % 2 for dwell in (1, 30, 2)]
    data = [DATA[0][:, :1] % 1 + 10 * path[:, None] + i / 10 for i, path in enumerate(paths)]
    with pytest.warns(FitWarning, match="one recording at a time"):
        fit = quick(edited(program)(2), data, batch_size=1)
    stay = fit.parameters["own"].values.diagonal(axis1=1, axis2=2).mean(1)
    np.testing.assert_allclose(stay, [1 / 31.5, 30 / 31.5, 16 / 31.5], atol=0.01)
    assert list(fit.parameters["recording"]) == pyrodyn.read(data).names
    with pytest.raises(InputError, match="'x' indexes by batch.recording"):
        fit.sample(10)


def test_a_prior_that_reads_the_batch_reads_all_the_data(monkeypatch):
    def program(self, batch):
        observe(self, batch, batch.x)
        pyro.sample("level", dist.Normal(batch.x.max(), 0.1))

    monkeypatch.setattr(pyrodyn.data.limits, "SHARD_VALUES", 100)
    with pytest.warns(FitWarning, match="site 'level'.*all the data at once"):
        fit = quick(edited(program)(2), DATA, batch_size=2)
    assert fit.parameters["level"] == pytest.approx(np.max(DATA), abs=1e-3)
    assert fit.to_inference_data(n_draws=50).prior["level"].mean() == pytest.approx(
        np.max(DATA), abs=0.06
    )


def test_a_program_written_for_the_whole_of_its_data(tmp_path):
    trend = torch.linspace(-1, 1, 60).double()[:, None]

    def program(self, batch):
        observe(self, batch, batch.x - trend * pyro.sample("slope", dist.Normal(0.0, 10.0)))

    model, x = edited(program)(2), DATA[0] + 2 * trend.numpy()
    with pytest.warns(FitWarning, match="cannot run on part of the data"):
        fit = quick(model, x)
    assert fit.parameters["slope"] == pytest.approx(2, abs=0.4)
    fit.save(tmp_path / "fit.nc")
    again = pyrodyn.load(tmp_path / "fit.nc", model=model)
    assert again.score(x) == fit.score()
    with pytest.raises(InputError, match="cannot run on these data"):
        again.state_paths(x[:50])


def test_a_support_that_depends_on_another_site():
    def program(self, batch):
        pyro.sample("x", dist.Normal(0.0, 1.0), obs=batch.x)
        top = pyro.sample("top", dist.LogNormal(0.0, 0.5))
        level = pyro.sample("level", dist.Uniform(0.0, top))
        pyro.sample("y", dist.Normal(level, 0.3), obs=torch.tensor(4.0))

    def marginal(top):
        inside = stats.norm(4, 0.3).cdf(top)
        return stats.lognorm(0.5).pdf(top) / top * inside

    wanted = (
        integrate.quad(lambda t: t * marginal(t), 0, 20)[0] / integrate.quad(marginal, 0, 20)[0]
    )
    fit = quick(edited(program, pyrodyn.Model)(1), DATA[0][:8], guide=pyrodyn.NUTS(150, 60, 1))
    draws = fit.to_inference_data().posterior
    assert (draws["level"] < draws["top"]).all() and set(draws) == {"top", "level"}
    assert fit.parameters["top"] == pytest.approx(wanted, abs=0.35)
    assert fit.parameters["level"] == pytest.approx(draws["level"].mean().item(), rel=1e-5)


def test_expected_logarithms_that_are_used_nonlinearly_are_not_conjugate():
    def program(self, batch):
        moves = pyro.sample("transition", dist.Dirichlet(torch.ones(2, 2)))
        chain = Chain(torch.full((2,), 0.5).log(), (expect_log(moves) / 2).log_softmax(-1))
        pyro.sample("x", HiddenChain(chain, self.observation(2, batch)), obs=batch.x)

    updates = quick(edited(program)(2), DATA).diagnostics["updates"]
    assert updates == {
        "transition": "gradient",
        "precision": "natural gradient",
        "mean": "natural gradient",
    }


class TestPlantedFaults:
    def test_wrong_statistics(self, monkeypatch):
        right, real = quick("HMM", DATA), objective.Tangent.__call__
        monkeypatch.setattr(objective.Tangent, "__call__", lambda *args: 1.01 * real(*args))
        with pytest.warns(FitWarning, match="disagrees with a plain Pyro trace"):
            fit = quick("HMM", DATA)
        assert fit.diagnostics["path"] == "general" and fit.elbo == pytest.approx(
            right.elbo, abs=0.01
        )

    def test_a_density_that_reads_more_than_its_natural_parameters(self):
        class Shifted(StateGaussian):
            def log_prob(self, value):
                return super().log_prob(value - self.shift)

        class Observation(observations.Gaussian):
            def parameters(self, n_states, data):
                return {"shift": pyro.sample("shift", dist.Normal(0.0, 10.0))}

            def distribution(self, parameters, context):
                states = Shifted(
                    torch.tensor([[8.5] * 2, [11.5] * 2]).double(), torch.eye(2).double()
                )
                states.shift = parameters["shift"]
                return states

        with pytest.warns(FitWarning, match="site 'shift'"):
            fit = quick(HMM(2, Observation()), DATA)
        assert fit.parameters["shift"] == pytest.approx(-10, abs=0.2)

    def test_a_wrong_gradient_under_every_path(self, monkeypatch):
        real = gaussian.plain_moments
        monkeypatch.setattr(gaussian, "plain_moments", lambda x, w: real(x, w * 1.01))
        with pytest.raises(InputError, match="site 'precision' no way of training agrees"):
            quick("HMM", DATA)

    def test_a_fault_that_only_large_batches_show_is_found_afterwards(self):
        def program(self, batch):
            observe(self, batch, batch.x)
            pyro.sample(
                "level", dist.Normal(5.0 * (batch.n_samples > 100), 1.0 + (batch.n_samples > 100))
            )

        with pytest.warns(FitWarning, match="disagrees with a plain Pyro trace"):
            fit = quick(edited(program)(2), DATA)
        assert fit.parameters["level"] == pytest.approx(5, abs=0.01)

    def test_wrong_written_updates(self):
        class Lazy(guides.HMMGuide):
            @staticmethod
            def updates(prior, q, statistics):
                return guides.HMMGuide.updates(prior, q, [s / 2 for s in statistics])

        with pytest.warns(FitWarning, match="Lazy.updates is not coordinate ascent"):
            fit = quick(edited(HMM.model, guide=Lazy)(2), DATA)
        assert fit.elbo == pytest.approx(quick("HMM", DATA).elbo)


@pytest.mark.parametrize(
    ("model", "guide"),
    [
        (HMM(3), guides.HMMGuide),
        (HMM(2, observations.Gaussian(False)), guides.HMMGuide),
        (small("WishartMixture"), guides.WishartMixtureGuide),
        (small("WishartMixture", eta=2.0), guides.WishartMixtureGuide),
    ],
)
def test_fit_runs_the_updates_that_the_guide_writes_out(model, guide, monkeypatch):
    real, calls = guide.updates, []
    monkeypatch.setattr(guide, "updates", staticmethod(lambda *a: (calls.append(1), real(*a))[1]))
    written = quick(model, DATA, n_epochs=6, tolerance=0)
    assert len(calls) > 6
    monkeypatch.setattr(guide, "updates", staticmethod(lambda *_: {}))
    derived = quick(model, DATA, n_epochs=6, tolerance=0)
    np.testing.assert_allclose(written.history["elbo"], derived.history["elbo"], rtol=1e-10)


@pytest.mark.parametrize("kind", ["HMM", "DyNeMo", "DyNeSte"])
@pytest.mark.parametrize("learn_mean", [True, False])
def test_the_priors_that_a_program_writes_out_are_those_of_its_parts(kind, learn_mean):
    parts = {"observation": type("Same", (observations.Gaussian,), {})(learn_mean)}
    if kind == "HMM":
        parts["dynamics"] = type("Same", (pyrodyn.dynamics.Markov,), {})()
    models = small(kind, observation=observations.Gaussian(learn_mean)), small(kind, **parts)
    written, from_parts = (pyrodyn.prior_predictive(model, DATA, 5, 2) for model in models)
    assert written.equals(from_parts)


@pytest.mark.parametrize(("program", "message"), list(refusals()))
def test_what_cannot_be_right_is_refused_before_training(program, message, monkeypatch):
    monkeypatch.setattr("pyrodyn.fitting.entry.Job", None)
    with pytest.raises(InputError, match=message):
        quick(edited(program)(2), DATA)
