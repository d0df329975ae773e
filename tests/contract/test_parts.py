"""Every model with every observation model: it works throughout, or says why not."""

import re
from pathlib import Path

import numpy as np
import pytest

import pyrodyn
from pyrodyn import analysis, dynamics
from pyrodyn import observations as o
from tests.support.custom import Laplace
from tests.support.helpers import KINDS, small, trained

OBSERVATIONS = {
    "`Gaussian()`": o.Gaussian(),
    "`Gaussian(learn_mean=False)`": o.Gaussian(learn_mean=False),
    '`Gaussian(covariance="diagonal")`': o.Gaussian(covariance="diagonal"),
    '`Gaussian(covariance="low_rank")`': o.Gaussian(covariance="low_rank"),
    '`Gaussian(covariance="shared")`': o.Gaussian(covariance="shared"),
    "`StudentT()`": o.StudentT(),
    "`Autoregressive()`": o.Autoregressive(),
    "`Poisson()`": o.Poisson(),
    "`HierarchicalGaussian()`": o.HierarchicalGaussian(),
    "`Individual()`": o.Individual(),
    "Your own": Laplace(),
}


def documented(name, kind):
    text = (Path(__file__).parents[2] / "docs" / "extending.md").read_text(encoding="utf-8")
    assert "| Observation model | " + " | ".join(KINDS) + " |" in text
    cells = re.search(rf"^\| {re.escape(name)} \|(.*)\|$", text, re.MULTILINE)[1].split("|")
    return {"yes": True, "no": False}[cells[KINDS.index(kind)].strip()]


def data_for(observation):
    rng, path = np.random.default_rng(0), np.arange(400) // 40 % 2
    contrast = np.array([[6, 1, 1], [1, 1, 6]])[path]
    if not observation.continuous:
        return [rng.poisson(2 * contrast) for _ in range(3)], path
    noise = rng.standard_t(8, size=(3, 400, 3))
    return list(
        noise + contrast if getattr(observation, "covariance", "") == "shared" else noise * contrast
    ), path


OTHER_PARTS = {
    "Regression": lambda: small("HMM", observation=o.Regression("u")),
    "Regression in DyNeSte": lambda: small("DyNeSte", observation=o.Regression("u")),
    "PartlyKnown": lambda: small("HMM", observation=o.PartlyKnown("stage")),
    "IncompleteGaussian": lambda: small("HMM", observation=o.IncompleteGaussian()),
    "Driven": lambda: small("HMM", dynamics=dynamics.Driven(["u", "group"])),
    "Markov by group": lambda: small("HMM", dynamics=dynamics.Markov(by="group")),
    "Markov, pooled": lambda: small("HMM", dynamics=dynamics.Markov(by="group", pooled=True)),
    "SemiMarkov": lambda: small("HMM", dynamics=dynamics.SemiMarkov()),
    "MDyNeMo": lambda: pyrodyn.MDyNeMo(2, hidden_size=32),
}


def works_throughout(model, train, test, path, tmp_path, read=lambda *x: list(x), **parts):
    """Fit, recover, simulate, score, export and reload."""
    observation, train = model.observation, read(*train)
    fit = trained(model, train)
    assert analysis.dice(path, fit.state_paths(read(test))) > 0.85

    drawn = fit.sample(400)
    assert analysis.dice(drawn["time_course"], fit.state_paths(read(drawn["x"]))) > 0.75

    score = fit.score(read(test[:100]), n_particles=16)
    assert score.n_samples == 100 - observation.lags
    assert score.total > fit.score(read(test[:100] * 4), n_particles=16).total

    fit._exported = fit._export(n_draws=5)  # fewer draws than usual, for speed
    exported = fit.to_inference_data()
    assert np.isfinite(exported.log_likelihood["x"]).all()
    assert exported.posterior_predictive["x"].shape[2:] == exported.observed_data["x"].shape
    fit.save(tmp_path / "fit.nc")
    again = pyrodyn.load(tmp_path / "fit.nc", **parts)
    assert again.score(read(test[:100]), n_particles=16) == score
    assert again.parameters.identical(fit.parameters)
    assert again.time_courses()[1].identical(fit.time_courses()[1])
    np.testing.assert_array_equal(again.time_courses(train)[1], fit.time_courses()[1])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", OBSERVATIONS)
def test_contract(name, kind, tmp_path):
    observation = OBSERVATIONS[name]
    if not documented(name, kind):
        with pytest.raises(pyrodyn.InputError, match="Use the HMM"):
            small(kind, observation=observation)
        return
    (*train, test), path = data_for(observation)
    parts = {"observation": Laplace()} if name == "Your own" else {}
    works_throughout(small(kind, observation=observation), train, test, path, tmp_path, **parts)


@pytest.mark.parametrize("name", OTHER_PARTS)
def test_contract_with_covariates(name, tmp_path):
    (*train, test), path = data_for(o.Gaussian())

    def read(*arrays):
        steps = np.arange(len(arrays[0]))
        table = {"u": np.sin(steps), "stage": np.where(steps == 5, 0, -1)}
        return pyrodyn.read(arrays, labels={"group": list("ab")[: len(arrays)]}, covariates=table)

    works_throughout(OTHER_PARTS[name](), train, test, path, tmp_path, read)
