"""Filters, forecasts, residuals and Fisher scores."""

import numpy as np
import pytest
from scipy import signal, stats

import pyrodyn
from pyrodyn import HMM, FitWarning, InputError, analysis, observations, prepare
from tests.support.helpers import every_path, log_densities, quick, two_states

RNG = np.random.default_rng(0)
X, PATH = two_states(600, dwell=20)


@pytest.fixture(scope="module")
def fit():
    return quick(HMM(2), X)


def chain_of(fit):
    return fit.parameters["initial"].values, fit.parameters["transition"].values


def test_filter_forecast_and_residuals_against_enumeration(fit):
    x = X[16:23] / 3
    table, (initial, transition) = log_densities(fit, x), chain_of(fit)
    filtered = np.array([every_path(table[: t + 1], initial, transition)[1][-1] for t in range(7)])
    np.testing.assert_allclose(fit.filter(x)[0], filtered, atol=1e-9)

    (ahead,) = fit.forecast(x, 5, n_draws=400)
    wanted = np.array([filtered[-1] @ np.linalg.matrix_power(transition, h) for h in range(1, 6)])
    np.testing.assert_allclose(ahead["time_course"], wanted, atol=1e-9)
    variances = np.einsum("kcc->kc", fit.covariances.values)
    np.testing.assert_allclose(
        ahead["x"].var("draw").mean("time"), (wanted @ variances).mean(0), rtol=0.25
    )
    assert list(ahead["time"]) == [7, 8, 9, 10, 11]

    predicted = np.vstack([initial, filtered[:-1] @ transition])
    below = stats.norm.cdf(x[:, None], fit.means.values, np.sqrt(variances))
    np.testing.assert_allclose(
        fit.residuals(x)[0], stats.norm.ppf(np.einsum("tk,tkc->tc", predicted, below))
    )


@pytest.mark.parametrize(
    "observation", [observations.Poisson(), observations.StudentT(), observations.Autoregressive(1)]
)
def test_residuals_of_a_fits_own_samples_are_white_and_normal(observation):
    x = RNG.poisson(3 + 9 * PATH[:, None] * [1, 0]) if not observation.continuous else X[:, ::2]
    fit = quick(HMM(2, observation), x)
    (residuals,) = fit.residuals(fit.sample(1500)["x"].values)
    assert stats.kstest(residuals.dropna("time")[:, 0], "norm").pvalue > 0.01
    assert abs(analysis.residual_checks(residuals, 5)["autocorrelation"]).max() < 0.09


def test_residuals_show_autocorrelation_that_states_do_not_explain(tmp_path):
    x = signal.lfilter([1], [1, -0.8], RNG.normal(size=(2000, 4)), axis=0)
    fit = quick(HMM(2), x)
    assert analysis.residual_checks(fit.residuals())["autocorrelation"].sel(lag=1).mean() > 0.5
    pyrodyn.report.write(tmp_path / "report.html", fit, x)
    assert "pseudo-residuals" in (tmp_path / "report.html").read_text("utf-8")


def test_an_autoregressive_forecast_goes_on_from_the_last_sample():
    x = signal.lfilter([1], [1, -0.9], RNG.normal(size=(2000, 1)), axis=0)
    (ahead,) = quick(HMM(1, observations.Autoregressive(1)), x).forecast(
        np.r_[x[:9], [[30.0]]], 3, n_draws=30
    )
    np.testing.assert_allclose(
        ahead["x"].mean("draw")[:, 0], 30 * 0.9 ** np.arange(1, 4), rtol=0.08
    )


def test_dyneste_filters_from_the_past_alone_and_others_refuse():
    fit = quick("DyNeSte", X)
    (whole,), (start,) = fit.filter(X[:60]), fit.filter(X[:30])
    np.testing.assert_allclose(whole[:30], start, atol=0.05)
    assert analysis.dice(PATH[:60], whole.argmax("state")) > 0.85
    assert fit.forecast(X[:50], 4, n_draws=2)[0]["x"].shape == (2, 4, 3)
    for kind in ("DyNeMo", "WishartMixture"):
        with pytest.raises(InputError, match="no filter, forecast or residuals"):
            quick(kind, X[:100]).filter()


def test_a_preparation_that_looks_ahead_is_named(recwarn):
    steps = [prepare.Standardize(pooled=True), prepare.PCA(2)]
    assert "looks_ahead" not in quick(HMM(2), X, prepare=steps).filter()[0].attrs
    with pytest.warns(FitWarning, match=r"looks ahead \(TimeDelayEmbed"):
        quick(HMM(2), X, prepare=[*steps, prepare.TimeDelayEmbed(3)]).filter()


def test_fisher_scores_have_their_closed_form(fit):
    x = X[16:23] / 2
    scores = fit.fisher_scores([x, X], normalize=False).isel(recording=0)
    initial, transition = chain_of(fit)
    _, marginals, _, pairs = every_path(log_densities(fit, x), initial, transition)
    np.testing.assert_allclose(scores["initial"], marginals[0] / initial)
    np.testing.assert_allclose(scores["transition"], pairs / transition)
    pulls = np.einsum("tk,tkc->kc", marginals, x[:, None] - fit.means.values)
    np.testing.assert_allclose(
        scores["mean"], np.linalg.solve(fit.covariances, pulls[..., None])[..., 0]
    )


def test_fisher_scores_predict_a_trait():
    trait = np.linspace(0, 1, 30)
    data = pyrodyn.read(
        [two_states(200, seed=i)[0] * [1, 1 + t, 1] for i, t in enumerate(trait)],
        labels={"age": trait},
    )
    scores = quick(HMM(2), data).fisher_scores()
    np.testing.assert_allclose(sum((v**2).sum(v.dims[1:]) for v in scores.values()), 1)
    assert analysis.predict_trait(scores, "age", n_folds=3)["score"] > 0.5
