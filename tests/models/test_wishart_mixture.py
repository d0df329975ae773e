"""The Wishart mixture, against the paper's updates and SciPy."""

import numpy as np
import pyro
import pytest
from pyro.infer import TraceEnum_ELBO
from scipy import stats
from scipy.special import digamma, logsumexp, softmax

import pyrodyn
from pyrodyn import WishartMixture, analysis, simulate
from tests.support.helpers import log_densities, quick


def scatters(x, window):
    blocks = [x[i : i + window] for i in range(0, len(x), window)]
    return np.array([b.T @ b for b in blocks]), np.array([len(b) for b in blocks], float)


def posterior(fit):
    return {
        name: [p.numpy() for p in factor.q.parameters()]
        for name, factor in fit._posterior.factors.items()
    }


def cavi_step(q, matrices, dof, eta, b0):
    """The paper's equations 3 to 6, derived afresh."""
    (a,), (v, rate), size = q["weights"], q["precision"], matrices.shape[1]
    scale = np.linalg.inv(rate)
    log_det = (
        digamma((v[:, None] - np.arange(size)) / 2).sum(1)
        + size * np.log(2)
        + np.linalg.slogdet(scale)[1]
    )
    traces = np.einsum("k,kab,lab->lk", v, scale, matrices)
    r = softmax(np.outer(dof, log_det) / 2 - traces / 2 + digamma(a) - digamma(a.sum()), axis=1)
    reciprocal = 1 / eta if eta else q["eta"][0] / q["eta"][1]
    v, rate = size + dof @ r, reciprocal * np.eye(size) + np.einsum("lk,lab->kab", r, matrices)
    new = {"weights": [1 + r.sum(0)], "precision": [v, rate]}
    if not eta:
        new["eta"] = [
            1 + size * size * len(v) / 2,
            b0 + np.einsum("k,kaa->", v, np.linalg.inv(rate)) / 2,
        ]
    return new


@pytest.mark.parametrize("eta", [None, 3.0])
@pytest.mark.parametrize("window", [1, 7])
def test_each_pass_is_the_papers_coordinate_ascent(eta, window):
    x = simulate.windowed(500, 3, 4, signal=0.3).data[0].values
    fits = [
        quick(WishartMixture(3, window, eta=eta), x, n_epochs=n, tolerance=0) for n in (1, 2, 3, 12)
    ]
    q = posterior(fits[0])
    for n in range(2, 13):
        q = cavi_step(q, *scatters(x, window), eta, 1 / x.var(0).sum())
        for fit in (fit for fit in fits if len(fit.history) == n):
            for name, parameters in posterior(fit).items():
                for found, wanted in zip(parameters, q[name]):
                    np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-9)
    assert np.diff(fits[-1].history["elbo"]).min() > 0


def test_the_closed_form_elbo_is_pyros_with_assignments_enumerated_in_the_guide():
    data = simulate.windowed(300, 2, 2, signal=0.25).data
    fit = quick(WishartMixture(2, 3), data, n_epochs=15, tolerance=0)
    assert fit.time_courses()[0].max("state").median() < 0.9  # the states overlap
    model, guide, batch = pyrodyn.build(WishartMixture(2, 3), data)
    guide.shared.restore(fit._posterior.state())
    pyro.set_rng_seed(0)
    elbo = TraceEnum_ELBO(max_plate_nesting=1)
    draws = [-elbo.loss(model, guide, batch) for _ in range(100)]
    assert (
        np.mean(draws) == pytest.approx(fit.elbo, abs=4 * stats.sem(draws))
        and stats.sem(draws) < 0.1
    )
    assert np.mean([-elbo.loss(model, guide.shared, batch) for _ in range(100)]) > fit.elbo + 0.5


def test_minibatches_reach_the_same_optimum():
    data = simulate.windowed(4000, 3, 5, signal=0.5).data
    full, mini = (quick(WishartMixture(3, 10), data, batch_size=size) for size in (None, 100))
    assert mini.elbo == pytest.approx(full.elbo, abs=2)
    assert analysis.dice(full.state_paths(), mini.state_paths()) > 0.99


def test_scores_agree_with_scipy_and_with_monte_carlo():
    train = simulate.windowed(60, 2, 3, signal=0.5).data[0]
    # On samples that the fit has seen, Monte Carlo is precise enough to tell the two scores apart.
    fit, x = quick(WishartMixture(2, 5, step=2, taper="hann"), train), train.values[:13]
    windows = np.add.reduceat(log_densities(fit, x), [0, 5, 10])
    assert fit.score(x).total == pytest.approx(
        logsumexp(windows + np.log(fit.parameters["weights"].values), 1).sum()
    )
    rng, q, (matrices, dof) = np.random.default_rng(0), posterior(fit), scatters(x, 5)
    precisions = np.stack(
        [stats.wishart(v, np.linalg.inv(r)).rvs(100_000, rng) for v, r in zip(*q["precision"])], 1
    )
    each = dof[:, None, None] * (
        np.linalg.slogdet(precisions)[1] - 3 * np.log(2 * np.pi)
    ) - np.einsum("skab,lab->lsk", precisions, matrices)
    weights = rng.dirichlet(q["weights"][0], 100_000)
    densities = np.exp(logsumexp(each / 2 + np.log(weights), 2))
    error = np.linalg.norm(stats.sem(densities, axis=1) / densities.mean(1))
    closed = fit.score(x, "posterior").total
    assert abs(closed - np.log(densities.mean(1)).sum()) < 4 * error < 0.03
    assert abs(closed - fit.score(x).total) > 0.1
    assert "not a bound" in fit.elbo_method


def test_ready_scatter_matrices_give_the_same_fit(tmp_path):
    x = simulate.windowed(995, 2, 4).data[0].values
    ready = pyrodyn.scatter_matrices(*scatters(x, 10))
    first, second = (quick(WishartMixture(2, 10, eta=10.0), data) for data in (x, ready))
    assert second.elbo == pytest.approx(first.elbo)
    second.save(tmp_path / "fit.nc")
    score = pyrodyn.load(tmp_path / "fit.nc").score(ready)
    assert (score.total, score.n_samples) == (pytest.approx(first.score().total), 995)
    assert pyrodyn.compare({"ready": second}, ready)["log_bayes_factor"].item() > 100
    with pytest.raises(pyrodyn.InputError, match="needs samples"):
        quick("HMM", ready)
    with pytest.raises(pyrodyn.InputError, match="semi-definite"):
        pyrodyn.scatter_matrices(-np.eye(2)[None], 3)


def test_tapered_windows_have_the_tapers_sum_as_degrees_of_freedom():
    x, taper = np.random.default_rng(0).normal(size=(9, 2)), np.array([0.5, 1, 1, 0.25])
    batch = pyrodyn.build(WishartMixture(2, 4, 2, taper), x)[2]
    np.testing.assert_allclose(batch.extras["dof"], [2.75, 2.75, 2.75, 2.5])
    np.testing.assert_allclose(batch.x[1], (x[2:6].T * taper) @ x[2:6])


@pytest.mark.parametrize("window", [7, 25])
def test_blocks_that_cut_a_window_follow_the_chain_rule(window):
    x = simulate.windowed(500, 2, 3).data[0].values
    fit, test = quick(WishartMixture(2, window), x[:400]), x[400:]
    each, log_weights = log_densities(fit, test), np.log(fit.parameters["weights"].values)
    conditionals = [
        np.diff(logsumexp(each[start : start + window].cumsum(0) + log_weights, axis=1), prepend=0)
        for start in range(0, len(test), window)
    ]
    blocks = np.concatenate(conditionals).reshape(20, -1).sum(1)
    np.testing.assert_allclose(fit.score(test).units["log_likelihood"], blocks, atol=1e-6)
