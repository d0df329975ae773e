import custom
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
import xarray as xr
from helpers import KINDS, quick, small, trained, two_states
from pyro.infer import autoguide
from scipy.signal import lfilter

import pyrodyn
from pyrodyn import HMM, InputError, analysis, priors, simulate
from pyrodyn import observations as o

X, PATH = two_states()


def test_a_swapped_conjugate_prior_gives_the_textbook_posterior():
    x = np.random.default_rng(0).normal(size=(600, 1)) + 50 * PATH[:, None]
    counts = analysis.transitions(PATH)["count"][0].values
    chosen = {
        "transition": priors.Sticky(100),
        "mean": dist.Normal(torch.tensor([[3.0], [47.0]]), 0.1),
        "precision": np.ones((1, 1)),
    }
    fit = quick(HMM(2, priors=chosen), x, init={"mean": [[0.0], [50.0]]})
    concentration = counts + 1 + 100 * np.eye(2)
    np.testing.assert_allclose(
        fit.parameters["transition"], concentration / concentration.sum(1, keepdims=True)
    )
    wanted = [(100 * centre + x[k == PATH].sum()) / 400 for k, centre in enumerate((3, 47))]
    np.testing.assert_allclose(fit.means[:, 0], wanted, rtol=1e-6)
    assert fit.diagnostics["updates"]["precision"] == "fixed"


@pytest.mark.parametrize("kind", KINDS)
def test_priors_reach_every_model(kind, tmp_path):
    tight = dist.Wishart(torch.tensor(1e6), covariance_matrix=torch.eye(3) / 4e6)
    fit = quick(small(kind, priors={"precision": tight}), X)
    np.testing.assert_allclose(fit.covariances, np.tile(4 * np.eye(3), (2, 1, 1)), atol=0.2)
    assert "precision ~ Wishart(df=1e+06" in str(fit.model)
    fit.save(tmp_path / "fit.nc")
    assert pyrodyn.load(tmp_path / "fit.nc").model.priors["precision"].df == 1e6
    lkj = trained(small(kind, priors={"covariance": priors.LKJ(2)}), X)
    assert lkj.diagnostics["updates"]["covariance"].startswith("gradient")
    assert analysis.dice(PATH, lkj.state_paths()) > 0.85
    with pytest.raises(InputError, match="Did you mean 'precision'"):
        small(kind, priors={"precison": tight})
    with pytest.raises(InputError, match="only one"):
        small(kind, priors={"precision": tight, "covariance": priors.LKJ()})
    draws = pyrodyn.prior_predictive(small(kind, priors={"precision": tight}), X, 100, 5)
    assert draws["x"].shape == (5, 100, 3) and 1.5 < draws["x"].std() < 20


def test_only_the_non_conjugate_site_takes_gradient_steps():
    conjugate, lkj = quick("HMM", X), quick(HMM(2, priors={"covariance": priors.LKJ()}), X)
    assert [name for name, how in lkj.diagnostics["updates"].items() if how == "gradient"] == [
        "covariance"
    ]
    test = two_states(seed=1)[0]
    assert lkj.score(test).per_sample == pytest.approx(conjugate.score(test).per_sample, abs=0.01)
    spreads = [
        np.sort(f.to_inference_data().posterior["precision"].std("draw")[0, :, 1, 1])
        for f in (conjugate, lkj)
    ]
    np.testing.assert_allclose(*spreads, rtol=0.3)


@pytest.mark.parametrize("kind", ["HMM", "DyNeSte", "WishartMixture"])
def test_a_covariance_composed_from_stock_pyro_sites(kind):
    def composed():
        scale = pyro.sample("scale", dist.LogNormal(torch.zeros(2, 3), 1.0))
        factor = scale[..., None] * pyro.sample("corr", dist.LKJCholesky(3).expand([2]))
        return factor @ factor.mT

    fit = quick(small(kind, priors={"covariance": composed}), X)
    assert analysis.dice(PATH, fit.state_paths()) > 0.85
    np.testing.assert_allclose(np.sort(fit.parameters["scale"][:, 0]), [1, 5], rtol=0.2)


def test_shrinkage_pulls_precisions_towards_diagonal():
    x = np.random.default_rng(0).normal(size=(60, 6))
    x[:, 1] += 2 * x[:, 0]
    plain, shrunk = (
        quick(HMM(1, priors=p), x).parameters["precision"][0].values
        for p in ({}, {"precision": priors.Shrinkage(0.02)})
    )
    assert np.abs(np.tril(shrunk, -1)[2:]).mean() < 0.3 * np.abs(np.tril(plain, -1)[2:]).mean()
    assert shrunk[1, 0] < -1


@pytest.mark.parametrize("guide", ["conjugate", "point", autoguide.AutoNormal])
def test_structural_zeros_stay_zero(guide):
    path = np.arange(90) // 30
    x = np.random.default_rng(0).normal(size=(8, 90, 2)) + 4 * path[:, None]
    chosen = {
        "transition": priors.StructuralZeros(np.eye(3) + np.eye(3, k=1)),
        "initial": [1, 0, 0],
    }
    fit = quick(HMM(3, priors=chosen), x, guide=guide, n_epochs=20)
    assert not np.tril(fit.parameters["transition"], -1).any()
    assert analysis.dice(np.tile(path, 8), fit.state_paths(), match=False) > 0.99
    assert np.isfinite(fit.score(x[:, ::-1]).total)


def test_a_hierarchical_prior_and_a_prior_on_its_hyperparameter(tmp_path):
    def sticky(site):
        stickiness = pyro.sample("stickiness", dist.LogNormal(2.0, 2.0))
        return dist.Dirichlet(1 + stickiness * torch.eye(site.shape[0]))

    free = quick(HMM(2, priors={"transition": sticky}), X)
    assert (
        free.parameters["stickiness"] > 10
        and free.diagnostics["updates"]["transition"] == "natural gradient"
    )
    held = quick(HMM(2, priors={"transition": sticky, "stickiness": dist.LogNormal(0.0, 0.01)}), X)
    assert held.parameters["stickiness"] == pytest.approx(1, abs=0.01)
    held.save(tmp_path / "fit.nc")
    with pytest.raises(InputError, match="your own sticky.*priors="):
        pyrodyn.load(tmp_path / "fit.nc")
    with pytest.raises(InputError, match="not those"):
        pyrodyn.load(
            tmp_path / "fit.nc",
            priors={"transition": lambda site: (sticky(site), dist.Dirichlet(torch.ones(2)))[1]},
        )
    assert xr.load_dataset(tmp_path / "fit.nc", group="parameters").equals(held.parameters)
    assert pyrodyn.load(tmp_path / "fit.nc", priors={"transition": sticky}).score(X) == held.score(
        X
    )


@pytest.mark.parametrize(
    ("chosen", "message"),
    [
        ({"transition": dist.Dirichlet(torch.ones(3, 3))}, r"shape \(2, 2\)"),
        ({"transition": np.ones((2, 2))}, "cannot take"),
        ({"precision": dist.Normal(0.0, 1.0)}, "cannot take"),
        ({"mean": "wide"}, "distribution or a value"),
        ({"mean": priors.LKJ()}, "prior for covariance"),
    ],
)
def test_a_prior_that_does_not_fit_is_refused(chosen, message):
    with pytest.raises(InputError, match=message):
        quick(HMM(2, priors=chosen), X)


def test_student_t_beats_gaussian_on_heavy_tails():
    truth = simulate.markov(
        3000,
        3,
        4,
        covariances=np.eye(4) * (1 + 8 * np.eye(3, 4)[:, None]),
        stay=0.98,
        n_recordings=2,
    )
    rng = np.random.default_rng(0)
    train, test = (r.values / np.sqrt(rng.gamma(1.25, 0.8, (3000, 1))) for r in truth.data)
    fits = {
        name: quick(HMM(3, observation), train)
        for name, observation in (("t", o.StudentT()), ("gaussian", o.Gaussian()))
    }
    table = pyrodyn.compare(fits, test)
    assert list(table.index) == ["t", "gaussian"] and not table.loc["gaussian", "tied"]
    dice = {
        name: analysis.dice(truth.state_paths[1], fit.state_paths(test))
        for name, fit in fits.items()
    }
    assert dice["t"] > 0.9 and dice["t"] > dice["gaussian"] + 0.02
    assert fits["t"].parameters["df"] == pytest.approx(2.5, rel=0.15)


def test_autoregression_beats_gaussian_on_oscillations_on_the_same_samples():
    train, test = simulate.oscillating_networks(2000, 2, 3, n_recordings=2).data
    table = pyrodyn.compare(
        {"ar": quick(HMM(2, o.Autoregressive(3)), train), "plain": quick(HMM(2), train)}, test
    )
    assert (
        table.index[0] == "ar"
        and not table.loc["plain", "tied"]
        and table.attrs["n_samples"] == 1997
    )


def test_autoregression_recovers_its_coefficients():
    x = lfilter([1], [1, -1.2, 0.7], np.random.default_rng(0).normal(size=(5000, 2)), axis=0)
    fit = quick(HMM(1, o.Autoregressive(2)), x)
    np.testing.assert_allclose(
        fit.parameters["coefficients"][0], np.kron([1.2, -0.7], np.eye(2)), atol=0.04
    )
    assert fit.sample(3000)["x"].std() == pytest.approx(x.std(), rel=0.15)


def test_the_hierarchy_follows_each_recording_and_pools():
    data = pyrodyn.read(
        [two_states(1000, seed=i)[0] * [1, gain, 1] for i, gain in enumerate((0.7, 1, 1.5))]
    )
    fit = quick(HMM(2, o.HierarchicalGaussian(10)), data)
    np.testing.assert_allclose(
        fit.parameters["recording_precision"][:, 0, 1, 1] ** -0.5, [0.7, 1, 1.5], rtol=0.1
    )
    assert (
        fit.score(data[[2]]).total > fit.score(data[2].values + 1e-3).total + 50
    )  # a stranger gets the group's


def test_a_users_observation_model_has_lagged_context():
    x, noise = np.zeros((600, 2)), np.random.default_rng(0).normal(size=(600, 2))
    for t in range(1, 600):
        x[t] = (0.8 - 1.6 * PATH[t]) * x[t - 1] + noise[t]
    fit = quick(HMM(2, custom.Echo()), x)
    np.testing.assert_allclose(np.sort(fit.parameters["gain"]), [-0.8, 0.8], atol=0.07)
    assert fit.state_paths()[0][0] == -1 and fit.sample(50)["x"].shape == (50, 2)


@pytest.mark.parametrize(
    "observation",
    [o.Gaussian(), o.StudentT(df=5), o.Autoregressive(1, True), o.Poisson()],
    ids=repr,
)
def test_a_users_second_order_chain(observation):
    path = np.arange(600) // 2 % 2  # 0 0 1 1 ...: certain given two states, a coin toss given one
    x = np.random.default_rng(0).poisson(np.array([[30, 3], [3, 30]])[path])
    second, first = (
        quick(HMM(2, observation, dynamics=d), x, n_epochs=5) for d in (custom.SecondOrder(), None)
    )
    assert second.diagnostics["updates"]["transition"] == "natural gradient"
    assert second.parameters["transition"].dims == ("state", "state_2", "state_3")
    assert second.score().per_sample - first.score().per_sample == pytest.approx(
        np.log(2), abs=0.05
    )


@pytest.mark.parametrize("cls", [custom.Mixture, custom.PlainMixture])
def test_a_fifth_model(cls, tmp_path):
    fit, test = quick(cls(2), X), two_states(seed=1)[0]
    assert analysis.dice(PATH, fit.state_paths()) > 0.85
    table = pyrodyn.compare({"mixture": fit, "hmm": quick("HMM", X)}, test)
    assert list(table.index) == ["hmm", "mixture"] and table["log_bayes_factor"].min() > 100
    assert fit.to_inference_data().posterior["weights"].dims == ("chain", "draw", "state")
    np.testing.assert_allclose(np.sort(fit.covariances[:, 0, 0]), [1, 25], rtol=0.3)
    fit.save(tmp_path / "fit.nc")
    assert pyrodyn.load(tmp_path / "fit.nc", model=cls(2)).score(test) == fit.score(test)


def own_guide(batch):
    log_scale = pyro.param("log_scale", torch.tensor([[1.0, 0, 0], [0, 0, 1.0]]))
    pyro.sample("weights", dist.Dirichlet(pyro.param("counts", torch.full((2,), 5.0)).exp()))
    pyro.sample("scale", dist.LogNormal(log_scale, 0.05).to_event(2))


def test_a_users_guide_function():
    pyro.param("mine", torch.ones(1))
    fit = quick(custom.PlainMixture(2), X, guide=own_guide, n_epochs=150)
    np.testing.assert_allclose(fit.parameters["scale"], [[5, 1, 1], [1, 1, 5]], rtol=0.2)
    assert list(pyro.get_param_store()) == ["mine"]
    pyro.clear_param_store()
    with pytest.raises(InputError, match="does not sample 'initial'"):
        quick("HMM", X, guide=own_guide)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "guide",
    [
        "point",
        autoguide.AutoDelta,
        autoguide.AutoNormalMessenger,
        lambda model: autoguide.AutoNormal(model),
        autoguide.AutoLowRankMultivariateNormal,
    ],
)
def test_other_guides(kind, guide):
    fit = quick(kind, X, guide=guide, n_epochs=3 if kind.startswith("Dy") else 40)
    assert analysis.dice(PATH, fit.state_paths()) > 0.8
    assert ("parameters are point estimates" in fit.elbo_method) == (
        guide in ("point", autoguide.AutoDelta)
    )


@pytest.mark.parametrize("kind", ["HMM", "WishartMixture"])
def test_nuts_agrees_with_the_variational_posterior(kind, tmp_path):
    model, x = small(kind, observation=o.Gaussian(False)), two_states(400, 2)[0]
    sampled, fitted = quick(model, x, guide=pyrodyn.NUTS(120, 60)), quick(model, x)
    sampled.save(tmp_path / "fit.nc")
    draws = pyrodyn.load(tmp_path / "fit.nc").to_inference_data().posterior["precision"]
    assert draws.shape[:2] == (2, 120) and sampled.diagnostics["r_hat"] < 1.15
    wanted = analysis.relabel(
        fitted.parameters["precision"],
        analysis.match_states(sampled.covariances, fitted.covariances),
    )
    assert (abs(draws.mean(["chain", "draw"]) - wanted) / draws.std(["chain", "draw"])).max() < 0.5
    with pytest.raises(InputError, match="summed out"):
        quick("DyNeMo", x, guide=pyrodyn.NUTS())
