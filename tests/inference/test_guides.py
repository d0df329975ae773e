"""Autoguides and NUTS."""

import pytest
from pyro.infer import autoguide

import pyrodyn
from pyrodyn import InputError, analysis
from pyrodyn import observations as o
from tests.support.helpers import KINDS, quick, small, two_states

X, PATH = two_states()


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
