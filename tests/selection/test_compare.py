"""Comparison of fits, by `compare` and by ArviZ, which share one costly fit of each model."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import pyrodyn
from pyrodyn import InputError, WishartMixture, compare, prepare
from tests.support.helpers import KINDS, quick, small, two_states

X, TEST = two_states()[0], two_states(300, seed=1)[0]


@pytest.fixture(scope="module")
def fits():
    return {kind: quick(kind, X) for kind in KINDS}


CHECK = """
import json, sys, warnings
import arviz as az, matplotlib
matplotlib.use("agg")
warnings.simplefilter("ignore")
if az.__version__ < "1":
    az.Numba.disable_numba()  # compiling takes longer than the work
trees = {name: az.from_netcdf(f"{sys.argv[1]}/{name}.nc") for name in sys.argv[2:]}
rows = {name: len(az.summary(tree, kind="stats")) for name, tree in trees.items()}
wishart = trees["WishartMixture"]
az.plot_trace(wishart, var_names=["weights"]), az.plot_forest(wishart, var_names=["weights"])
(az.plot_ppc if az.__version__ < "1" else az.plot_ppc_dist)(wishart)
az.loo_pit(wishart, y="x") if az.__version__ < "1" else az.loo_pit(wishart, var_names="x")
ranking = az.compare({name: trees[name] for name in ("static", "WishartMixture")})
print(json.dumps([az.__version__, rows, int(az.loo(wishart).n_data_points), ranking.index[0]]))
"""


def test_the_table(fits):
    table = compare(fits, TEST)
    assert table["log_likelihood"].is_monotonic_decreasing and table["tied"].iloc[0]
    assert table["elbo_is_bound"].to_dict() == {
        "HMM": True,
        "WishartMixture": True,
        "DyNeMo": False,
        "DyNeSte": False,
    }
    assert (table["monte_carlo_error"] > 0).to_dict() == {
        kind: kind.startswith("Dy") for kind in KINDS
    }
    static = stats.multivariate_normal(np.zeros(3), np.cov(X.T)).logpdf(TEST).sum()
    np.testing.assert_allclose(table["log_likelihood"] - table["log_bayes_factor"], static, atol=3)
    gaps = fits["DyNeSte"].score(TEST).units - fits[table.index[0]].score(TEST).units
    assert table.loc["DyNeSte", "difference_se"] == pytest.approx(
        20 * stats.sem(gaps["log_likelihood"])
    )
    assert len(pyrodyn.plot.comparison(table).axes) == 1


def test_with_one_state_all_models_score_alike():
    zero = pyrodyn.observations.Gaussian(learn_mean=False)
    totals = [
        quick(small(kind, 1, observation=zero), X, learning_rate=1e-3).score(TEST).total
        for kind in KINDS
    ]
    assert np.ptp(totals) < 0.01 * len(TEST)


def test_unlike_fits_are_refused(fits):
    with pytest.raises(InputError, match="prepared differently"):
        compare({"a": fits["HMM"], "b": quick("HMM", X, prepare=[prepare.Standardize()])}, TEST)
    with pytest.raises(InputError, match="different data"):
        compare({"a": fits["HMM"], "b": quick("HMM", X[1:])}, TEST)
    with pytest.raises(InputError, match="no posterior"):
        compare(fits, TEST, parameters="posterior")


def test_a_bias_larger_than_a_difference_is_flagged(fits):
    with pytest.warns(pyrodyn.FitWarning, match="quadrupling"):
        compare({"a": fits["DyNeMo"], "b": fits["DyNeMo"]}, TEST, n_particles=4)


@pytest.mark.parametrize("major", ["0", "1"])
def test_saved_fits_work_in_arviz_alone(fits, major, tmp_path):
    python = Path(__file__).parents[2] / ".venv-arviz" / "bin" / "python"
    if major == "0" and sys.version_info >= (3, 12):
        pytest.skip("ArviZ 0.x comes with Python 3.11")
    if major == "1" and not shutil.which(python):
        pytest.skip("needs Python 3.12 or later, from which `make test` builds .venv-arviz")
    saved = fits | {"static": quick(WishartMixture(1, 10), X)}
    for name, fit in saved.items():
        fit.save(tmp_path / f"{name}.nc")
    command = [python if major == "1" else sys.executable, "-c", CHECK, tmp_path, *saved]
    version, rows, n_windows, best = json.loads(subprocess.check_output(command).splitlines()[-1])
    assert (version[0], n_windows, best) == (major, 60, "WishartMixture") and min(rows.values()) > 0


@pytest.mark.parametrize("kind", KINDS)
def test_the_export_is_honest(fits, kind):
    tree = fits[kind].to_inference_data()
    assert tree.posterior.sizes["chain"] == 1 and tree.prior["precision"].dims[2:] == (
        "state",
        "channel",
        "channel_2",
    )
    assert (
        ("precision" in tree.posterior)
        == (not kind.startswith("Dy"))
        != hasattr(tree, "point_estimate")
    )
    if not kind.startswith("Dy"):
        total = tree.log_likelihood["x"].sum(tree.log_likelihood["x"].dims[2]).mean()
        assert -20 < total - fits[kind].score().total < 0


def test_the_same_steps_learnt_from_other_data_are_refused():
    steps = [prepare.PCA(2)]
    tuned = quick("HMM", X, init=quick("HMM", TEST * [1, 9, 1], prepare=steps))
    with pytest.raises(InputError, match="learnt from different data"):
        compare({"own": quick("HMM", X, prepare=steps), "tuned": tuned}, TEST, scale="prepared")
