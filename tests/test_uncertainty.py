"""Paths, scores and exports where one draw or one plug-in value is not enough."""

import itertools

import arviz
import numpy as np
import pytest
import torch
from helpers import KINDS, log_densities, quick, small, two_states
from scipy import special, stats

import pyrodyn
from pyrodyn import HMM, FitWarning, observations, prepare, simulate
from pyrodyn.data.batch import Batch
from pyrodyn.distributions import RecurrentCategorical, RelaxedMarginals
from pyrodyn.training.starts import growing_modes

ZERO_MEAN = observations.Gaussian(False)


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


def test_the_start_finds_a_mode_that_is_seldom_the_largest():
    truth = simulate.soft_mixing(12800, 6, 40)
    x = torch.tensor(truth.data[0].values)
    batch = Batch(x, np.array([0, len(x)]), None, np.zeros(1), np.ones(1), x.new_zeros(1, 0, 40))
    torch.manual_seed(0)
    weights = next(growing_modes.for_mixtures(batch, 6, np.random.default_rng(0))).numpy()
    shares = weights.T @ truth.time_courses[0].values / weights.sum(0)[:, None]
    assert sorted(shares.argmax(1)) == list(range(6))


def test_a_mode_that_copies_another_is_flagged():
    x = two_states(1200)[0]
    own = [np.diag([25.0, 1, 1]), np.diag([1.0, 1, 25])]
    assert quick(small("DyNeMo", 2, observation=ZERO_MEAN), x).diagnostics["weak_modes"] == []
    with pytest.warns(FitWarning, match="Modes 1 and 2 are weakly identified"):
        start = {"covariance": np.array([*own, own[1]])}
        quick(small("DyNeMo", 3, observation=ZERO_MEAN), x, init=start)


def log_evidence(x, df, rate):
    size, after = x.shape[1], df + len(x)
    gammas = special.multigammaln(after / 2, size) - special.multigammaln(df / 2, size)
    volumes = df * np.linalg.slogdet(rate)[1] - after * np.linalg.slogdet(rate + x.T @ x)[1]
    return gammas + (volumes - x.size * np.log(np.pi)) / 2


class TestPosteriorScore:
    train, test = np.random.default_rng(0).normal(size=(2, 600, 20))

    def exact(self, x):
        prior = (22, self.train.T @ self.train / 600 / 10)
        return log_evidence(np.r_[self.train, x], *prior) - log_evidence(self.train, *prior)

    def test_long_and_short_segments_equal_the_closed_form(self):
        fit, parts = quick(HMM(1, ZERO_MEAN), self.train), [self.test[3:], self.test[:3]]
        score = fit.score(parts, "posterior")
        assert score.total == pytest.approx(sum(map(self.exact, parts)), abs=0.3)
        assert float(score.pointwise[0].sum()) == pytest.approx(self.exact(parts[0]), abs=1e-3)
        assert score.bias < 0.5

    def test_stored_draws_own_up_to_their_bias(self):
        fit = quick(HMM(1, ZERO_MEAN), self.train, guide=pyrodyn.Gibbs(200, 1, 1))
        with pytest.warns(FitWarning, match="nats too low"):
            score = fit.score(self.test, "posterior")
        assert 0.5 < score.bias / (self.exact(self.test) - score.total) < 3


def test_pointwise_scores_keep_their_place():
    x = two_states(100)[0]
    fit = quick(HMM(1), x)
    x[40:45] = np.nan
    (each,) = fit.score(x).pointwise
    np.testing.assert_allclose(each, log_densities(fit, x)[:, 0], rtol=1e-5)
    data = pyrodyn.read(two_states(400)[0], 100)
    score = quick(HMM(2), data, prepare=[prepare.Resample(50)]).score()
    assert float(score.pointwise[0].sum()) == pytest.approx(score.total)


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
