"""Priors that a user swaps in."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
import xarray as xr
from pyro.infer import autoguide

import pyrodyn
from pyrodyn import HMM, InputError, analysis, priors
from tests.support.helpers import KINDS, quick, small, trained, two_states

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
