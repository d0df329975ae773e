"""The export to ArviZ."""

import arviz
import numpy as np
import pytest
from scipy import stats

import pyrodyn
from pyrodyn import HMM, FitWarning, observations, prepare
from tests.support.helpers import KINDS, quick, two_states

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
