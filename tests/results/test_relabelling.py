"""A relabelled fit is a whole fit, in the new order."""

import numpy as np
import pyro
import pytest
import torch
import xarray as xr

import pyrodyn
from pyrodyn import HMM, FitWarning, InputError, analysis, dynamics, prepare, priors
from pyrodyn.distributions.chains.logit import with_stays
from pyrodyn.report import findings
from tests.support.helpers import KINDS, every_path, log_densities, quick, small

ORDER = np.array([2, 0, 1])  # not its own inverse
X, NEW = (r.values for r in pyrodyn.simulate.markov(400, 3, 4, n_recordings=2).data)


def assert_in_order(moved, fit):
    """Each of a fit's results, against plain indexing of the original's."""
    for ask in (
        lambda f: f.means,
        lambda f: f.covariances,
        lambda f: f.parameters["scale" if f.model.latents.kinds else "precision"],
        lambda f: f.channel_means(),
        lambda f: f.channel_covariances(),
        lambda f: f.time_courses()[0],
        lambda f: f.time_courses(NEW[:50], weighted=True)[0],
        lambda f: f.time_course_spread(NEW[:50])[0],
        lambda f: f.sample(20)["time_course"],
    ):
        np.testing.assert_allclose(ask(moved), ask(fit).isel(state=ORDER), rtol=1e-5, atol=1e-7)
    for ask in (lambda f: f.state_paths()[0], lambda f: f.sample_paths(NEW[:50], 2)[0]):
        np.testing.assert_array_equal(ORDER[ask(moved)], ask(fit))
    assert moved.diagnostics["occupancy"] == [fit.diagnostics["occupancy"][k] for k in ORDER]
    assert moved.score(NEW[:50], n_particles=4).total == fit.score(NEW[:50], n_particles=4).total


@pytest.mark.parametrize("kind", [*KINDS, "MDyNeMo"])
def test_every_model_follows_the_order(kind):
    fit = quick(small(kind, 3), X[:200], n_epochs=1)
    moved = analysis.relabel(fit, ORDER)
    assert isinstance(moved, pyrodyn.Fit)
    assert_in_order(moved, fit)
    if kind == "MDyNeMo":
        own, original = (f.time_courses(None, False, None, "correlation")[0] for f in (moved, fit))
        xr.testing.assert_identical(own, original)
        own, original = (f.to_inference_data(NEW[:20], 2).posterior["logits"] for f in (moved, fit))
        np.testing.assert_array_equal(own, original[..., [*ORDER, 3, 4, 5]])
        with pytest.warns(FitWarning, match="networks start afresh"):
            quick(fit.model, X[:200], init=moved, n_epochs=1)


@pytest.fixture(scope="module")
def fit():
    """Its priors tell the states apart."""
    return quick(HMM(3, priors={"transition": priors.StructuralZeros(1 - np.eye(3, k=2))}), X)


def test_the_parameters_shown_are_those_that_decode(fit):
    moved, x = analysis.relabel(fit, ORDER), NEW[:6]
    chain = moved.parameters["initial"].values, moved.parameters["transition"].values
    total, marginals, path, pairs = every_path(log_densities(moved, x), *chain)
    assert moved.score(x).total == pytest.approx(total)
    np.testing.assert_allclose(moved.time_courses(x)[0], marginals, atol=1e-9)
    np.testing.assert_array_equal(moved.state_paths(x)[0], path)
    np.testing.assert_allclose(moved.filter(x)[0][-1], marginals[-1], atol=1e-9)
    ahead = moved.forecast(x, 1, n_draws=2)[0]["time_course"][0]
    np.testing.assert_allclose(ahead, marginals[-1] @ chain[1], atol=1e-9)
    slopes = moved.fisher_scores(x, normalize=False)["transition"][0]
    np.testing.assert_allclose(slopes * chain[1], pairs, atol=1e-9)
    drawn = moved.transitions(n_draws=20)["transition"].mean(["draw", "case"])
    np.testing.assert_allclose(drawn, chain[1], atol=0.03)
    xr.testing.assert_identical(moved.residuals(x)[0], fit.residuals(x)[0])


def test_it_survives_saving_and_can_be_undone(fit, tmp_path):
    analysis.relabel(fit, ORDER).save(path := tmp_path / "fit.nc")
    loaded = pyrodyn.load(path)
    assert_in_order(loaded, fit)
    stored = xr.load_dataset(path, group="time_courses")
    np.testing.assert_array_equal(ORDER[stored["path"]], fit.state_paths()[0])
    export = fit.to_inference_data()
    expected = export.posterior["mean"].isel(state=ORDER)
    np.testing.assert_array_equal(loaded.to_inference_data().posterior["mean"], expected)
    np.testing.assert_array_equal(analysis.relabel(export, ORDER).posterior["mean"], expected)
    np.testing.assert_array_equal(xr.load_dataset(path, group="posterior")["mean"], expected)
    twice = analysis.relabel(loaded, [1, 0, 2])
    np.testing.assert_array_equal(twice.time_courses()[0], fit.time_courses()[0][:, [0, 2, 1]])
    xr.testing.assert_equal(analysis.relabel(loaded, np.argsort(ORDER)).parameters, fit.parameters)


def test_a_start_is_in_the_new_order_and_so_are_the_weights_of_moves():
    data = pyrodyn.read(X, covariates={"u": np.sin(np.arange(len(X)) / 20)})
    model = HMM(3, dynamics=dynamics.Driven("u"))
    moved = analysis.relabel(quick(model, data), ORDER)
    logits = with_stays(torch.tensor(moved.parameters["logit_weights"].values))
    np.testing.assert_allclose(logits[..., 0].softmax(1), moved.parameters["transition"])
    again = quick(model, data, init=moved)
    assert analysis.dice(moved.state_paths(), again.state_paths(), match=False) > 0.95


def test_a_comparison_is_unchanged():
    train, test = pyrodyn.simulate.oscillating_networks(1000, 3, 4, n_recordings=2).data
    fit = quick(HMM(3), train, prepare=[prepare.TimeDelayEmbed(3)])
    table = pyrodyn.compare({"a": fit, "b": analysis.relabel(fit, ORDER)}, test)
    assert table.loc["a", "log_likelihood"] == pytest.approx(table.loc["b", "log_likelihood"])


def test_a_pipelines_results_follow():
    data = pyrodyn.simulate.markov(300, 3, 4, n_recordings=2, sampling_frequency=1).data
    results = pyrodyn.pipelines.fmri(data, n_states=3, progress=False)
    moved = analysis.relabel(results, ORDER)
    xr.testing.assert_allclose(moved["summary"], analysis.summarize(moved.fit.state_paths()))
    np.testing.assert_allclose(moved["mean"], moved.fit.channel_means())
    np.testing.assert_array_equal(moved.fit.means, results.fit.means[ORDER])
    xr.testing.assert_allclose(moved["summary"], findings.of_states(moved.fit)["summary"])
    assert moved.settings == results.settings


class Pairs(dynamics.Dynamics):
    """A chain that also reports its transition matrix as one vector."""

    def chain(self, n_states):
        chain = dynamics.Markov().chain(n_states)
        pyro.deterministic("flows", chain.log_transition.detach().flatten())
        return chain


def test_what_cannot_follow_is_said(fit):
    with pytest.raises(InputError, match="each of the 3 states"):
        analysis.relabel(fit, [1, 0])
    with pytest.warns(FitWarning, match="axis without a name"):
        analysis.relabel(quick(HMM(3, dynamics=Pairs()), X, n_epochs=2), ORDER)


def test_the_signal_score_does_not_depend_on_the_order_even_after_saving(tmp_path):
    fit = quick(HMM(3), X)
    analysis.relabel(fit, ORDER).save(tmp_path / "moved.nc")
    found = pyrodyn.load(tmp_path / "moved.nc").score(NEW, scale="signal")
    expected = quick(HMM(3), X).score(NEW, scale="signal")
    assert "own chain" in found.method and found.total == pytest.approx(expected.total)
