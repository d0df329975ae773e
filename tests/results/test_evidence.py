"""The evidence against sums over all paths, and the error of a Monte Carlo ELBO."""

from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from scipy.special import logsumexp

import pyrodyn
from pyrodyn import HMM, FitWarning, InputError, distributions, dynamics, observations, prepare
from pyrodyn.core import ModelTrace
from pyrodyn.inference.conjugacy import Structure
from pyrodyn.inference.evidence import bridge
from pyrodyn.inference.evidence.charts import charts_for
from pyrodyn.inference.evidence.relabelling import Relabelling
from pyrodyn.inference.posteriors.point_factor import NormalFactor
from pyrodyn.inference.vi.laplace import UnconstrainedSites
from pyrodyn.latents.marginalisation import states_of
from pyrodyn.results.fit import fitted_model_of
from tests.support import evidence as exact
from tests.support.helpers import every_path, quick, two_states

COUNTS = np.array([1.0, 0, 2, 9, 12, 8, 1, 2, 11])
POISSON = observations.Poisson()
FIXED = {
    "initial": [0.5, 0.5],
    "transition": [[0.8, 0.2], [0.3, 0.7]],
    "rate": [[1.0], [9.0]],
}


def rough(model, data, **options):
    """A fit that is far from its optimum, which the evidence must not depend on."""
    return quick(model, data, init="random", n_epochs=2, **options)


def assert_evidence(fit, terms, *data):
    found = fit.evidence(*data, n_draws=120)
    assert abs(found.log_evidence - logsumexp(terms)) < min(0.3, 4 * found.error)
    assert found.error < 0.3


class Mixture(pyrodyn.Model):
    def model(self, batch):
        rate = pyro.sample("rate", dist.LogNormal(torch.ones(2, 1), 1.0))
        with pyro.plate("time", batch.n_samples):
            weights = torch.tensor([0.5, 0.5]).double()
            states = pyro.sample(
                "states", distributions.Choice(weights), infer={"enumerate": "parallel"}
            )
            pyro.sample("x", dist.Poisson(rate[states]).to_event(1), obs=batch.x)


class TestAgainstAllPaths:
    def test_a_spare_state_from_a_loaded_point_estimate(self, tmp_path):
        rough(HMM(3, POISSON), COUNTS[:, None], guide="point").save(tmp_path / "fit.nc")
        paths, loaded = exact.one_hot_paths(9, 3), pyrodyn.load(tmp_path / "fit.nc")
        terms = exact.markov_prior(paths) + exact.gamma_poisson(paths, COUNTS, 1, 1 / COUNTS.mean())
        assert_evidence(loaded, terms, COUNTS[:, None])
        with pytest.raises(InputError, match="Pass the data"):
            loaded.evidence()
        with pytest.raises(InputError, match="not the training data"):
            loaded.evidence(COUNTS[::-1, None])

    def test_a_mixture_of_windows_whose_states_are_not_exchangeable(self):
        x, weights = two_states(24, 2, dwell=6)[0], np.array([1.0, 4.0])
        prior = {"weights": dist.Dirichlet(torch.tensor(weights))}
        paths = exact.one_hot_paths(8, 2)
        terms = exact.wishart_normal(paths, x.reshape(8, 3, 2), 2, np.eye(2) / 0.5)
        terms += exact.dirichlet_categorical(paths.sum(1), weights)
        assert_evidence(rough(pyrodyn.WishartMixture(2, 3, eta=0.5, priors=prior), x), terms)

    def test_a_users_program_with_a_prior_that_is_not_conjugate(self):
        terms = exact.lognormal_poisson(exact.one_hot_paths(9, 2), COUNTS, 1, 1) - 9 * np.log(2)
        assert_evidence(rough(Mixture(2, POISSON), COUNTS[:, None]), terms)

    def test_with_every_site_fixed_it_is_the_likelihood(self):
        fit, state = rough(HMM(2, POISSON, FIXED), COUNTS[:, None]), torch.get_rng_state()
        found, table = fit.evidence(), stats.poisson([1, 9]).logpmf(COUNTS[:, None])
        wanted = every_path(table, FIXED["initial"], FIXED["transition"])[0]
        assert (found.log_evidence, found.error) == (pytest.approx(wanted), 0)
        assert f"{wanted:.2f} nats" in str(found) and torch.equal(state, torch.get_rng_state())


class TestPieces:
    @staticmethod
    def bridged(chains, centres, rng):
        """The evidence of N(0, 1) + 3 N(40, 1), from chains and proposals at these places."""

        def densities(x):
            joint = np.logaddexp(stats.norm.logpdf(x), np.log(3) + stats.norm.logpdf(x, 40))
            return bridge.Densities(joint, stats.norm.logpdf(x, centres[:, None, None], 1.3))

        noise = rng.normal(size=(2, 6, 100))
        draws, proposed = chains[:, None] + noise[0], centres[:, None] + 1.3 * noise[1]
        return bridge.log_evidence(densities(draws), densities(proposed))

    def test_modes_add_up_however_many_chains_each_has_and_the_error_is_honest(self):
        rng, chains = np.random.default_rng(0), np.array([0.0, 0, 0, 0, 40, 40])
        found = np.array([self.bridged(chains, chains + 0.5, rng) for _ in range(8)])
        scores = (found[:, 0] - np.log(4)) / found[:, 1]
        assert found[:, 1].max() < 0.1 and 0.3 < np.sqrt(np.mean(scores**2)) < 2

    def test_a_mode_that_one_chain_found_gives_a_large_error(self):
        chains = np.array([0.0, 0, 0, 0, 0, 40])
        estimate, error = self.bridged(chains, chains, np.random.default_rng(0))
        assert estimate == pytest.approx(np.log(4), abs=0.1) and error > 1

    @pytest.mark.parametrize("part", [dynamics.Driven("u"), dynamics.SemiMarkov(4)], ids=repr)
    def test_relabelling_and_charts_suit_other_parts(self, part):
        rng = np.random.default_rng(0)
        data = pyrodyn.read(rng.normal(size=(30, 3)), covariates={"u": rng.normal(size=30)})
        model = HMM(3, observations.Gaussian(covariance="low_rank"), dynamics=part)
        fitted = fitted_model_of(quick(model, data, init="random", n_epochs=1))
        model, batch = fitted.model, fitted.example
        structure = Structure.of(model, batch)
        draws = {name: site.distribution.sample([2]) for name, site in structure.sites.items()}
        moved = Relabelling(model, structure.sites).apply(draws, [(2, 0, 1)])
        before, after = (
            states_of(ModelTrace(model, batch, {n: v[0] for n, v in each.items()})).decode()[0]
            for each in (draws, moved)
        )
        np.testing.assert_allclose(after, before[:, [2, 0, 1]], atol=1e-6)
        for name, chart in charts_for(structure, draws).items():
            vectors = chart.coordinates(draws[name])[0]
            torch.testing.assert_close(chart.coordinates(chart.values(vectors))[0], vectors)

    def test_a_density_over_loadings_counts_all_their_rotations(self):
        model = HMM(1, observations.Gaussian(covariance="low_rank"))
        fitted = fitted_model_of(quick(model, two_states(30)[0], init="random", n_epochs=1))
        structure = Structure.of(fitted.model, fitted.example)
        draws = {name: site.distribution.sample([2]) for name, site in structure.sites.items()}
        chart, rng = charts_for(structure, draws)["loadings"], np.random.default_rng(0)
        # Importance sampling in the chart must integrate a standard normal matrix to one.
        vectors = stats.t(5).rvs((20_000, 5), rng)
        values = chart.values(torch.tensor(vectors))
        log_q = stats.t(5).logpdf(vectors).sum(1) - chart.coordinates(values)[1].numpy()
        weights = np.exp(stats.norm.logpdf(values).sum((1, 2, 3)) - log_q)
        assert weights.mean() == pytest.approx(1, abs=0.05)


class TestRefusals:
    @pytest.mark.parametrize(
        ("model", "n_channels", "reason"),
        [
            (pyrodyn.WishartMixture(2, 10, step=5), 2, "do not count each sample once"),
            (HMM(2), 32, "at most 1000 parameters"),
            (
                HMM(2, priors={"mean": dist.ImproperUniform(dist.constraints.real, (), ())}),
                1,
                "'mean' is improper",
            ),
        ],
    )
    def test_where_there_is_none(self, model, n_channels, reason):
        with pytest.raises(InputError, match=reason):
            rough(model, two_states(80, n_channels)[0]).evidence()

    def test_embedded_samples_are_warned_of(self):
        fixed = {"mean": np.zeros((1, 3)), "precision": np.eye(3), "initial": [1], "transition": 1}
        fit = rough(HMM(1, priors=fixed), two_states(40, 1)[0], prepare=[prepare.TimeDelayEmbed(3)])
        with pytest.warns(FitWarning, match="Delay embedding"):
            fit.evidence()


class TestTheElbosError:
    def test_it_is_zero_if_exact_and_unknown_in_an_older_file(self):
        fit = rough(HMM(2, POISSON), COUNTS[:, None])
        assert fit.elbo_error == 0 and "+/-" not in repr(fit)
        older = Path(__file__).parents[1] / "fixtures" / "format-3"
        assert np.isnan(pyrodyn.load(older / "HMM.nc").elbo_error)

    def test_it_is_saved_and_shown(self, tmp_path):
        prior = {"rate": dist.LogNormal(1.0, 1.0)}
        fit = rough(HMM(2, POISSON, prior), COUNTS[:, None])
        fit.save(tmp_path / "fit.nc")
        loaded = pyrodyn.load(tmp_path / "fit.nc", priors=prior)
        assert loaded.elbo_error == fit.elbo_error > 0
        assert f"+/- {fit.elbo_error:.2g}" in repr(loaded)

    def test_an_amortised_fit_has_one_but_no_evidence(self):
        fit = quick("DyNeSte", two_states(40, 2, dwell=10)[0], n_epochs=1)
        assert 0 < fit.elbo_error < 0.05 * abs(fit.elbo)
        with pytest.raises(InputError, match="cannot be summed out"):
            fit.evidence()

    def test_it_is_the_spread_of_repeated_estimates(self):
        fitted = fitted_model_of(rough(Mixture(2, POISSON), COUNTS[:, None]))
        site = Structure.of(fitted.model, fitted.example).sites["rate"]
        free = UnconstrainedSites({"rate": NormalFactor(site, torch.ones(2, 1).double())})

        def objective(values):
            return (2 * values["rate"].log() - 3 * values["rate"]).sum()

        torch.manual_seed(0)
        estimates, errors = np.transpose([free.spread(objective) for _ in range(40)])
        assert np.sqrt(np.mean(errors**2)) == pytest.approx(estimates.std(), rel=0.4)
