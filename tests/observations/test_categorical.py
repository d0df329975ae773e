"""Categorical states, against closed forms and enumeration."""

import runpy

import numpy as np
import pytest
from scipy.special import gammaln

import pyrodyn
from pyrodyn import analysis
from pyrodyn.observations import Categorical, categorical
from tests.support.helpers import every_path, quick, small

# (state, channel, category). The states have equal means, so only the categories tell them apart.
TRUE = np.array(
    [
        [[0.48, 0.02, 0.02, 0.48], [0.7, 0.1, 0.1, 0.1]],
        [[0.02, 0.48, 0.48, 0.02], [0.7, 0.1, 0.1, 0.1]],
    ]
)


def symbols(n_samples, seed=0):
    path = np.arange(n_samples) // 25 % 2
    uniforms = np.random.default_rng(seed).random((n_samples, 2, 1))
    return (uniforms > TRUE[path].cumsum(-1)).sum(-1), path


def test_one_states_elbo_is_the_dirichlet_multinomial_evidence():
    x = symbols(200)[0]
    counts = np.stack([np.bincount(column, minlength=4) for column in x.T])
    evidence = np.sum(gammaln(4) - gammaln(204) + gammaln(counts + 1).sum(1))
    fit = quick(pyrodyn.HMM(1, Categorical()), x)
    assert fit.elbo == pytest.approx(evidence)
    np.testing.assert_allclose(fit.parameters["probabilities"][0], (counts + 1) / 204)


def test_the_score_equals_a_sum_over_every_path():
    x, path = symbols(1000)
    fit = quick(pyrodyn.HMM(2, Categorical()), x)
    assert analysis.dice(path, fit.state_paths()) > 0.97
    assert fit.diagnostics["path"] == "sufficient statistics"
    assert set(fit.diagnostics["updates"].values()) == {"natural gradient"}
    found, test = fit.parameters, symbols(30, seed=1)[0][20:]
    table = np.log(found["probabilities"].values[:, [0, 1], test]).sum(-1).T
    wanted = every_path(table, found["initial"].values, found["transition"].values)[0]
    assert fit.score(test).total == pytest.approx(wanted)


def test_a_users_copy_of_the_file_is_as_conjugate():
    copy = runpy.run_path(categorical.__file__)["Categorical"]
    x = symbols(400)[0]
    fit = quick(pyrodyn.HMM(2, copy()), x)
    assert fit.diagnostics["path"] == "sufficient statistics"
    assert fit.elbo == pytest.approx(quick(pyrodyn.HMM(2, Categorical()), x).elbo, abs=0.05)
    sampled = quick(pyrodyn.HMM(2, copy()), x, guide=pyrodyn.Gibbs(4, 0, 1))
    assert sampled.diagnostics["updates"]["probabilities"] == "Gibbs"


@pytest.mark.parametrize("kind", ["HMM", "DyNeSte"])
def test_it_simulates_compares_and_reloads(kind, tmp_path):
    (x, _), (test, path) = symbols(800), symbols(300, seed=1)
    fit = quick(small(kind, observation=Categorical()), x)
    assert analysis.dice(path, fit.state_paths(test)) > 0.9
    assert set(np.unique(fit.sample(200)["x"])) == {0, 1, 2, 3}
    assert pyrodyn.compare({kind: fit}, test, n_particles=8)["log_bayes_factor"].item() > 30
    fit._exported = fit._export(n_draws=2)
    fit.save(tmp_path / "fit.nc")
    assert pyrodyn.load(tmp_path / "fit.nc").score(test, n_particles=8) == fit.score(
        test, "point", 8
    )


def test_an_unknown_category_is_refused_unless_it_was_allowed_for():
    x = symbols(100)[0]
    with pytest.raises(pyrodyn.InputError, match="observes 4, which is outside"):
        quick(pyrodyn.HMM(2, Categorical()), x).score(x + 1)
    with pytest.raises(pyrodyn.InputError, match="outside"):
        quick(pyrodyn.HMM(2, Categorical(3)), x)
    assert np.isfinite(quick(pyrodyn.HMM(2, Categorical(5)), x).score(x + 1).total)
