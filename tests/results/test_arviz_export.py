"""The export to ArviZ."""

import arviz
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import pyrodyn
from pyrodyn import HMM, FitWarning, dynamics, observations, prepare, priors
from pyrodyn.latents.leave_out import given_other_blocks
from pyrodyn.latents.marginalisation import states_of
from pyrodyn.results.fit import fitted_model_of
from tests.support.helpers import KINDS, every_path, quick, two_states

ZERO_MEAN = observations.Gaussian(False)


class TestExport:
    @pytest.mark.parametrize("kind", KINDS)
    def test_the_groups_line_up(self, kind):
        tree = quick(kind, two_states(200)[0]).to_inference_data(n_draws=6)
        wanted = tree.log_likelihood["x"]
        assert wanted.sizes["draw"] == tree.posterior.sizes["draw"] == 6
        assert tree.posterior_predictive["x"].coords.equals(wanted.coords)
        assert (
            tree.observed_data["x"].dims == tree.prior_predictive["x"].dims[2:] == wanted.dims[2:]
        )

    def test_loo_pit_is_uniform_only_if_the_model_is_right(self):
        rng = np.random.default_rng(0)
        right = rng.normal(size=(1500, 3))
        p = []
        for x in (right, right * np.exp(rng.normal(size=150)).repeat(10)[:, None]):
            tree = quick(pyrodyn.WishartMixture(1, 10), x).to_inference_data(n_draws=100)
            p.append(stats.kstest(arviz.loo_pit(tree, y="x"), "uniform").pvalue)
        assert p[0] > 0.01 and p[1] < 1e-6

    def test_log_prior_and_energy(self):
        x = two_states(60, 1, dwell=15)[0]
        tree = quick(HMM(2, ZERO_MEAN), x, guide=pyrodyn.NUTS(6, 3, 1)).to_inference_data()
        prior = stats.gamma(1.5, scale=20 / np.mean(x**2))
        wanted = prior.logpdf(tree.posterior["precision"]).sum((2, 3, 4))
        np.testing.assert_allclose(tree.log_prior["precision"], wanted, rtol=1e-4)
        energy = tree.sample_stats["energy"]
        assert energy.shape == (1, 6) and 0.3 < energy.std() < 10

    def test_embedding_is_said_to_narrow_the_posterior(self, tmp_path):
        fit = quick("HMM", two_states(200)[0], prepare=[prepare.TimeDelayEmbed(3)])
        with pytest.warns(FitWarning, match="posterior is too narrow"):
            assert "too narrow" in fit.to_inference_data(n_draws=2).posterior.attrs["caveat"]
        pyrodyn.report.write(tmp_path / "report.html", fit)
        assert "posterior is too narrow" in (tmp_path / "report.html").read_text("utf-8")


def left_out(table, initial, transition, start, stop):
    """log p(rows start to stop | the other rows), by listing all paths."""
    blank = table.copy()
    blank[start:stop] = 0
    return every_path(table, initial, transition)[0] - every_path(blank, initial, transition)[0]


class StockChain(pyrodyn.Model):
    def model(self, batch):
        mean = pyro.sample("mean", dist.Normal(torch.zeros(2, 1), 2.0))
        moves = torch.tensor([[0.9, 0.1], [0.3, 0.7]]).log().double()
        chain = dist.DiscreteHMM(moves[0], moves, dist.Normal(mean, 1.0).to_event(1))
        pyro.sample("x", chain, obs=batch.x)


class TestBlocksGivenTheRest:
    def test_every_draw_of_an_export_with_a_gap(self):
        x = np.random.default_rng(0).normal(size=(17, 1))
        x[5] = np.nan  # inside the third block
        data = [x, x + 1, -2 * x]  # three recordings have seven blocks each
        fit = quick(HMM(2, priors={"precision": np.ones((2, 1, 1))}), data)
        tree = fit.to_inference_data(n_draws=2)
        assert "given all the other blocks" in tree.log_likelihood.attrs["about"]
        edges = np.arange(8) * 16 // 7
        for draw in range(2):
            own = tree.posterior.isel(chain=0, draw=draw)
            table = stats.norm(own["mean"].values[:, 0]).logpdf(np.delete(x, 5, 0))
            chain = (own["initial"].values, own["transition"].values)
            wanted = [
                left_out(table[:5], *chain, start, stop)
                + left_out(table[5:], *chain, max(start - 5, 0), max(stop - 5, 0))
                for start, stop in zip(edges[:-1], edges[1:])
            ]
            np.testing.assert_allclose(tree.log_likelihood["x"][0, draw, :7], wanted, atol=1e-4)

    @pytest.mark.parametrize("kind", ["left to right", "durations", "driven"])
    def test_other_chains_agree_with_blanking_each_block(self, kind):
        model = {
            "left to right": HMM(3, priors={"transition": priors.StructuralZeros(np.tri(3).T)}),
            "durations": HMM(3, dynamics=dynamics.SemiMarkov(4)),
            "driven": HMM(3, dynamics=dynamics.Driven("u")),
        }[kind]
        rng = np.random.default_rng(0)
        data = pyrodyn.read(rng.normal(size=(30, 1)), covariates={"u": rng.normal(size=30)})
        fitted = fitted_model_of(quick(model, data, init="random", n_epochs=1))
        batch = fitted.example  # three sequences of six samples
        states = states_of(fitted.model.latents.trace(fitted.model, fitted.posterior.draw(), batch))
        table, edges = states.chain.emission.log_prob(batch.x), np.array([0, 1, 4, 8, 10, 15])

        def total(table):
            first_rows = states.chain.log_initial.expand(3, -1)
            return float(states.chain.moves.plain_log_prob(table, first_rows, batch.bounds))

        blocks = np.split(np.arange(batch.n_samples), edges[1:])
        wanted = [total(table) - total(table.index_fill(0, torch.tensor(b), 0)) for b in blocks]
        np.testing.assert_allclose(given_other_blocks(states, edges), wanted, atol=1e-9)

    def test_a_chain_in_stock_pyro(self):
        x = np.random.default_rng(0).normal(size=(8, 1))
        tree = quick(StockChain(2), x, init="random", n_epochs=1).to_inference_data(n_draws=2)
        table = stats.norm(tree.posterior["mean"].values[0, 0, :, 0]).logpdf(x)
        moves = np.array([[0.9, 0.1], [0.3, 0.7]])
        wanted = [left_out(table, moves[0] @ moves, moves, t, t + 1) for t in range(8)]
        np.testing.assert_allclose(tree.log_likelihood["x"][0, 0], wanted, atol=1e-4)

    def test_whole_recordings_keep_their_own_densities(self):
        data = list(np.random.default_rng(0).normal(size=(8, 6, 1)))
        fit = quick(HMM(2), data, guide="point", init="random", n_epochs=1)
        found = fit.to_inference_data(n_draws=2).log_likelihood
        assert "independent" in found.attrs["about"]
        np.testing.assert_allclose(found["x"][0, 0], fit.score().units["log_likelihood"])
