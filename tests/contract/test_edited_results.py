"""Every result follows an edited program, or is refused with the reason."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.reparam import LocScaleReparam
from scipy import integrate, stats
from scipy.special import logsumexp, softmax

import pyrodyn
from pyrodyn import HMM, DyNeMo, DyNeSte, InputError, Model, analysis, observations, priors
from pyrodyn.distributions import MixedGaussian, RecurrentNormal
from tests.support import custom
from tests.support.helpers import every_path, quick
from tests.support.programs import DATA, PATH, edited

TRUTH = [PATH] * 3
SHORT = DATA[0][11:18] / 2


def chain_sites():
    moves = pyro.sample("moves", dist.Dirichlet(torch.ones(2, 2)))
    return moves, pyro.sample("m", dist.Normal(torch.zeros(2, 2), 3.0))


def whole_batch(self, batch):
    moves, m = chain_sites()
    pyro.sample(
        "x",
        dist.DiscreteHMM(torch.zeros(2), moves.log(), dist.Normal(m, 1.0).to_event(1)),
        obs=batch.x,
    )


def each_sequence(self, batch):
    moves, m = chain_sites()
    for s, x in enumerate(batch.x.split(np.diff(batch.bounds).tolist())):
        hmm = dist.DiscreteHMM(torch.zeros(2), moves.log(), dist.Normal(m, 1.0).to_event(1))
        pyro.sample(f"sequence_{s}", hmm, obs=x)


def markov_loop(self, batch):
    moves, m = chain_sites()
    for start, stop in zip(batch.bounds[:-1], batch.bounds[1:]):
        probabilities = moves.mean(0)
        for t in pyro.markov(range(start, stop)):
            state = pyro.sample(
                f"s_{t}", dist.Categorical(probabilities), infer={"enumerate": "parallel"}
            )
            pyro.sample(f"y_{t}", dist.Normal(m[state], 1.0).to_event(1), obs=batch.x[t])
            probabilities = moves[state]


def recurrent(base, program, **options):
    return quick(edited(program, base)(2, hidden_size=8), DATA, **({"n_epochs": 10} | options))


ENUMERATED = {"enumerate": "parallel"}
CENTRES = np.array([[0.0, 5, 10], [3, 8, 13]])
STATES = np.repeat([0, 1, 0, 1], 15)
CLUSTERS = list(CENTRES[STATES] + 0.5 * np.random.default_rng(0).normal(size=(2, 60, 3)))


def clusters(before=None, after=None, observed=lambda x: x, reparameterise=None):
    """A mixture with fixed single-precision weights, and room for an edit."""

    def program(self, batch):
        with poutine.reparam(config=reparameterise or {}):
            mu = pyro.sample("mu", dist.Normal(5.0, 10.0).expand([2, 3]).to_event(2))
        with pyro.plate("time", batch.n_samples):
            scale = before() if before else 0.5
            k = pyro.sample("states", dist.Categorical(torch.ones(2)), infer=ENUMERATED)
            if after:
                after(mu, k)
            pyro.sample("x", dist.Normal(mu[k], scale).to_event(1), obs=observed(batch.x))

    return edited(program, Model)(2)


def outlier_scale():
    flag = pyro.sample("outlier", dist.Categorical(torch.tensor([0.95, 0.05])), infer=ENUMERATED)
    return torch.tensor([0.5, 3.0])[flag][..., None]


@pytest.mark.parametrize("program", [whole_batch, each_sequence, markov_loop])
def test_stock_chains_equal_enumeration_of_all_paths(program):
    fit = quick(edited(program, Model)(2), [x[:30] for x in DATA[:2]], n_epochs=3, guide="point")
    assert analysis.dice([PATH[:30]] * 2, fit.state_paths()) > 0.9
    moves, m = fit.parameters["moves"].values, fit.parameters["m"].values
    np.testing.assert_allclose(fit.means, m)
    table = stats.norm(m).logpdf(SHORT[:, None]).sum(-1)
    total, marginals, best, _ = every_path(table, moves.mean(0), moves)
    twice = np.vstack([SHORT, [np.nan] * 2, SHORT])  # nothing may cross the gap
    assert fit.score(twice).total == pytest.approx(2 * total)
    np.testing.assert_allclose(fit.time_courses(twice)[0][8:], marginals, atol=1e-6)
    np.testing.assert_array_equal(fit.state_paths(twice)[0][8:], best)
    np.testing.assert_allclose(
        fit.sample_paths(SHORT, 2000)[0].mean("draw"), marginals[:, 1], atol=0.04
    )
    drawn = fit.sample(200)
    np.testing.assert_allclose((drawn["x"] - drawn["time_course"].values @ m).std(), 1, atol=0.15)


def test_a_changed_textbook_hmm_is_trained_and_decoded_as_changed():
    def tempered(self, batch):
        pyro.sample("extra", dist.Normal(3.0, 0.1))
        pyrodyn.TextbookHMM.model(self, batch)

    fit = quick(edited(tempered, pyrodyn.TextbookHMM)(2), DATA[0][:30], n_epochs=3)
    assert analysis.dice(PATH[:30], fit.state_paths()) > 0.9
    assert fit.parameters["extra"] == pytest.approx(3, abs=0.1)


def test_a_score_has_every_observed_site_and_a_name_decides_no_role():
    def program(self, batch):
        weights = pyro.sample("weights", dist.Dirichlet(torch.ones(2)))
        m = pyro.sample("x_centre", dist.Normal(torch.zeros(2, 2), 3.0))
        with pyro.plate("time", batch.n_samples):
            z = pyro.sample("z", dist.Categorical(weights), infer={"enumerate": "parallel"})
            pyro.sample("left", dist.Normal(m[z, 0], 1.0), obs=batch.x[:, 0])
            pyro.sample("right", dist.Laplace(m[z, 1], 1.0), obs=batch.x[:, 1])

    fit = quick(edited(program, Model)(2), DATA)
    m, weights = fit.parameters["x_centre"].values, fit.parameters["weights"].values
    table = stats.norm(m[:, 0]).logpdf(SHORT[:, :1]) + stats.laplace(m[:, 1]).logpdf(SHORT[:, 1:])
    assert fit.score(SHORT).total == pytest.approx(logsumexp(table + np.log(weights), 1).sum())
    np.testing.assert_allclose(np.sort(fit.means[:, 0]), [-1.5, 1.5], atol=0.3)
    assert "not a bound" not in fit.elbo_method and fit.sample(9)["x"].shape == (9, 2)


@pytest.mark.parametrize(
    ("handler", "reason"),
    [
        (lambda batch: poutine.scale(scale=0.5), "'x' is scaled"),
        (lambda batch: poutine.mask(mask=batch.x[:, 0] < 2), "'x' is masked"),
    ],
)
def test_a_scaled_or_masked_likelihood_is_no_bound(handler, reason):
    def program(self, batch):
        mean = pyro.sample("m", dist.Normal(0.0, 1.0))
        with pyro.plate("time", batch.n_samples), handler(batch):
            pyro.sample("x", dist.Normal(mean, 1.0).expand([2]).to_event(1), obs=batch.x)

    fit, x = quick(edited(program, Model)(1), DATA), np.vstack(DATA)
    weights = np.full(180, 0.5) if "scaled" in reason else x[:, 0] < 2
    assert fit.parameters["m"] == pytest.approx(
        weights @ x.sum(1) / (1 + 2 * weights.sum()), abs=1e-3
    )
    assert reason in fit.elbo_method
    assert not pyrodyn.compare({"fit": fit}, SHORT)["elbo_is_bound"].item()


def test_new_data_outside_the_support_are_refused():
    class Exponential(observations.Observation):
        def parameters(self, n, data):
            return {"rate": pyro.sample("rate", dist.LogNormal(torch.zeros(n, 2), 1.0))}

        def distribution(self, parameters, context):
            return dist.Exponential(parameters["rate"]).to_event(1)

    fit = quick(HMM(2, Exponential()), np.exp(DATA[0]), n_epochs=2)
    for result in (fit.score, fit.time_courses):
        with pytest.raises(InputError, match="'x' observes -1, which is outside"):
            result(np.vstack([np.exp(DATA[1]), [1, -1]]))


def test_after_mcmc_derived_sites_are_averaged_and_used(tmp_path):
    def non_centred(site):
        scale = pyro.sample("scale", dist.LogNormal(torch.zeros(site.shape), 1.0))
        return scale * pyro.sample("z", dist.Normal(torch.zeros(site.shape), 1.0))

    chosen = {"precision": [[1.0]], "mean": non_centred, "initial": [1.0], "transition": [[1.0]]}
    x = DATA[0][15:30, :1]
    fit = quick(HMM(1, priors=chosen), x, guide=pyrodyn.NUTS(30, 20, 1))
    mean = fit.to_inference_data().posterior["mean"].mean().item()
    assert fit.means.item() == fit.parameters["mean"].item() == pytest.approx(mean, rel=1e-5)
    fit.save(tmp_path / "fit.nc")
    again = pyrodyn.load(tmp_path / "fit.nc", priors={"mean": non_centred})
    assert again.score(x).total == pytest.approx(stats.norm(mean).logpdf(x).sum(), rel=1e-5)


def test_a_checkpoint_knows_what_the_program_computes(tmp_path):
    def model(kappa):
        return HMM(2, priors={"transition": lambda: dist.Dirichlet(1 + kappa * torch.eye(2))})

    first, again = (quick(model(1), DATA, checkpoint=tmp_path / "c.npz") for _ in range(2))
    assert first.elbo == again.elbo
    with pytest.raises(InputError, match="other data or settings"):
        quick(model(2), DATA, checkpoint=tmp_path / "c.npz")


def test_a_sweep_varies_any_argument_and_keeps_the_rest():
    seen = set()

    class Passing(HMM):
        def __init__(self, *args, width=1.0, **kwargs):
            super().__init__(*args, **kwargs)
            self.twice = 2 * width

        def model(self, batch):
            seen.add((self.observation.covariance, self.twice, self.note))
            super().model(batch)

    model = Passing(2, observations.Gaussian(covariance="diagonal"), width=3.0)
    model.note = "kept"
    restless = {"transition": dist.Dirichlet(1 + 500 * (1 - torch.eye(2)))}
    choices = {"sticky": {"transition": priors.Sticky(20)}, "restless": restless}
    found = pyrodyn.sweep(
        model, DATA[:2], test=DATA[2:], priors=choices, scale="prepared", progress=False
    )
    assert found.best == {"n_states": 2, "priors": choices["sticky"]}
    assert found.table.loc[(2, "restless"), "difference"] < -20 and seen == {
        ("diagonal", 6.0, "kept")
    }
    assert len(found.plot().legends[0].texts) == 2
    with pytest.raises(InputError, match="Did you mean 'width'"):
        pyrodyn.sweep(model, DATA, widht=[1, 2], n_folds=2)


class TestStockDistributionsInRecurrentModels:
    def test_a_stock_likelihood_gives_the_results_of_the_kernel(self):
        def program(self, batch):
            states = self.observation(2, batch).distribution
            logits = pyro.sample("theta", RecurrentNormal(self.network, 2, batch))
            alpha = self.mixing(logits).double()
            covariance = torch.tensordot(alpha, states.precision.inverse(), 1)
            pyro.sample(
                "x",
                dist.MultivariateNormal(alpha @ states.loc, covariance).to_event(1),
                obs=batch.x,
            )

        stock, fast = recurrent(DyNeMo, program), recurrent(DyNeMo, DyNeMo.model)
        np.testing.assert_allclose(stock.time_courses()[0], fast.time_courses()[0], atol=0.01)
        np.testing.assert_allclose(stock.covariances, fast.covariances, atol=0.01)
        assert stock.score(SHORT).total == pytest.approx(fast.score(SHORT).total, abs=0.1)

    def test_a_stock_prior_and_another_link(self):
        def program(self, batch):
            modes = self.observation(2, batch)
            with pyro.plate("time", batch.n_samples):
                logits = pyro.sample("logits", dist.Normal(torch.zeros(2), 1.0).to_event(1))
            pyro.sample(
                "x", MixedGaussian(modes, 0.1 + 0.8 * (3 * logits).softmax(-1)), obs=batch.x
            )

        fit = recurrent(DyNeMo, program)
        assert analysis.dice(TRUTH, fit.state_paths()) > 0.9
        assert 0.1 <= fit.time_courses()[0].min() < 0.2 and fit.time_course_spread()[0].max() < 0.4

        def density(gap, x):
            alpha = 0.1 + 0.8 * softmax([3 * gap, 0])
            mixed = alpha @ fit.means.values, np.tensordot(alpha, fit.covariances.values, 1)
            return stats.norm(0, 2**0.5).pdf(gap) * stats.multivariate_normal(*mixed).pdf(x)

        wanted = sum(np.log(integrate.quad(density, -8, 8, (x,))[0]) for x in SHORT[:3])
        assert fit.score(SHORT[:3], n_particles=400).total == pytest.approx(wanted, abs=0.12)

    @pytest.mark.parametrize("family", [dist.OneHotCategorical, dist.Categorical])
    def test_dyneste_in_stock_pyro_with_sites_of_its_own(self, family):
        def program(self, batch):
            m = pyro.sample("m", dist.Normal(torch.zeros(2, 2), 3.0))
            with pyro.plate("time", batch.n_samples):
                states = pyro.sample("states", family(torch.tensor([0.4, 0.6])))
                own = m[states if family is dist.Categorical else states.argmax(-1)]
                pyro.sample("x", dist.Normal(own, 1.0).to_event(1), obs=batch.x)

        fit = recurrent(DyNeSte, program)
        assert analysis.dice(TRUTH, fit.state_paths()) > 0.9
        np.testing.assert_allclose(fit.means, fit.parameters["m"])
        table = stats.norm(fit.means.values).logpdf(SHORT[:, None]).sum(-1)
        assert fit.score(SHORT).total == pytest.approx(
            logsumexp(table + np.log([0.4, 0.6]), 1).sum()
        )
        assert fit.sample(10)["x"].shape == (10, 2) and fit.to_inference_data(n_draws=2)

    def test_coefficients_that_cannot_be_read_are_refused(self):
        def program(self, batch):
            logits = pyro.sample("logits", RecurrentNormal(self.network, 2, batch))
            m = pyro.sample("m", dist.Normal(torch.zeros(2, 2), 3.0))
            pyro.sample("x", dist.Normal((5 * logits).softmax(-1).double() @ m, 1.0), obs=batch.x)

        with pytest.raises(InputError, match="Record them with pyro.deterministic"):
            recurrent(DyNeMo, program)

    @pytest.mark.parametrize("base", [DyNeMo, DyNeSte])
    def test_priors_reach_a_subclasses_site_and_must_not_read_the_batch(self, base):
        def program(self, batch):
            pyro.sample("k", dist.Normal(batch.x.mean(), 1.0))
            base.model(self, batch)

        model = edited(program, base)(2, hidden_size=8, priors={"k": dist.Normal(7.0, 0.1)})
        assert quick(model, DATA, n_epochs=2).parameters["k"] == pytest.approx(7, abs=0.1)
        with pytest.raises(InputError, match="minibatches, but at the site 'k'"):
            recurrent(base, program)


def test_an_amortised_model_from_public_names(tmp_path):
    fit = quick(custom.SmoothModes(2), DATA, n_epochs=15)
    assert analysis.dice(TRUTH, fit.state_paths()) > 0.9
    assert fit.elbo < fit.score().total and fit.sample(10)["time_course"].shape == (10, 2)
    fit.save(tmp_path / "fit.nc")
    assert pyrodyn.load(tmp_path / "fit.nc", model=custom.SmoothModes(2)).score(SHORT) == fit.score(
        SHORT
    )


@pytest.mark.parametrize(
    "edit",
    [
        {"before": outlier_scale},
        {"after": lambda mu, k: pyro.factor("penalty", -0.3 * k)},
        {"after": lambda mu, k: pyro.deterministic("gap", mu[1] - mu[0])},
        {"observed": lambda x: x[:, [2, 0, 1]]},
        {"reparameterise": {"mu": LocScaleReparam(0.0)}},
    ],
    ids=["two enumerated", "factor", "derived in a plate", "channels reordered", "reparam"],
)
def test_the_states_means_are_the_channels_own(edit):
    fit = quick(clusters(**edit), CLUSTERS, n_epochs=8, guide="point", init="auto")
    np.testing.assert_allclose(np.sort(fit.means, axis=0), CENTRES, atol=0.3)
    assert "mu" in fit.parameters


def test_samples_observed_out_of_order_are_refused():
    with pytest.raises(InputError, match="'x' observes the samples in another order"):
        quick(clusters(observed=lambda x: x.flip(0)), CLUSTERS)


def test_means_that_vary_by_recording_are_averaged_and_a_rule_for_new_ones_is_used():
    def program(self, batch):
        mu = pyro.sample("mu", dist.Normal(5.0, 10.0).expand([2, 3]).to_event(2))
        own = torch.as_tensor(np.repeat(batch.recording, np.diff(batch.bounds)))
        offset = torch.tensor([1.0, -1.0, 0.0])[own, None]
        with pyro.plate("time", batch.n_samples):
            k = pyro.sample("states", dist.Categorical(torch.ones(2)), infer=ENUMERATED)
            pyro.sample("x", dist.Normal(mu[k] + offset, 0.5).to_event(1), obs=batch.x)

    shifted = [CLUSTERS[0] + 1, CLUSTERS[1] - 1]
    fit = quick(edited(program, Model)(2), shifted, n_epochs=8, guide="point", init="auto")
    np.testing.assert_allclose(np.sort(fit.means, axis=0), CENTRES, atol=0.3)
    assert fit.score(CLUSTERS[0][:30]).per_sample > -4


def test_a_density_of_scatter_matrices_is_not_compared_with_one_of_samples():
    def program(self, batch):
        prior = dist.Wishart(torch.tensor(4.0).double(), torch.eye(2).double()).expand([2])
        precision = pyro.sample("precision", prior.to_event(1))
        with pyro.plate("windows", len(batch.x)):
            k = pyro.sample("states", dist.Categorical(torch.ones(2)), infer=ENUMERATED)
            windows = dist.Wishart(batch.extras["dof"], precision_matrix=precision[k])
            pyro.sample("x", windows, obs=batch.x)

    x = DATA[0][:60]
    stock = quick(edited(program, pyrodyn.WishartMixture)(2, window=10), x, guide="point")
    with pytest.raises(InputError, match="observe"):
        pyrodyn.compare({"stock": stock, "hmm": quick(HMM(2), x)}, x, scale="prepared")
