"""M-DyNeMo and its two time courses."""

import numpy as np
import pytest
import torch
from scipy import stats

import pyrodyn
from pyrodyn import HMM, InputError, analysis, observations, simulate
from tests.support.helpers import quick, two_states

X, PATH = two_states(600, dwell=20)


class TestMDyNeMo:
    @pytest.fixture(scope="class")
    @classmethod
    def study(cls):
        power, correlation = simulate.two_chains(3000, 2, 8, stay=0.97)
        model = pyrodyn.MDyNeMo(2, observation=observations.Gaussian(False), hidden_size=32)
        return power, correlation, quick(model, power.data, n_epochs=6)

    def test_it_finds_both_chains_and_keeps_them_when_saved(self, study, tmp_path):
        power, correlation, fit = study
        assert analysis.dice(power.state_paths, fit.state_paths(kind="power")) > 0.9
        assert analysis.dice(correlation.state_paths, fit.state_paths(kind="correlation")) > 0.9
        fit._exported = fit._export(n_draws=2)
        fit.save(tmp_path / "fit.nc")
        again = pyrodyn.load(tmp_path / "fit.nc")
        assert again.time_courses(kind="correlation")[0].identical(
            fit.time_courses(kind="correlation")[0]
        )
        with pytest.raises(InputError, match="one set of time courses"):
            quick(HMM(2), X).time_courses(kind="power")

    def test_its_likelihood_is_the_papers(self):
        program, guide, batch = pyrodyn.build(pyrodyn.MDyNeMo(2, 3, hidden_size=32), X[:100])
        values = guide.shared.centre() | {"logits": torch.randn(100, 5)}
        site = pyrodyn.core.ModelTrace(program, batch, values).sites
        alpha, beta = (
            part.softmax(1).double().numpy() for part in values["logits"].split([2, 3], 1)
        )
        scale, mean, correlation = (site[n].value.numpy() for n in ("scale", "mean", "correlation"))
        wanted = [
            stats.multivariate_normal.logpdf(
                x, a @ mean, np.outer(a @ scale, a @ scale) * np.tensordot(b, correlation, 1)
            )
            for x, a, b in zip(X, alpha, beta)
        ]
        np.testing.assert_allclose(site["x"].distribution.pointwise(batch.x), wanted, atol=2e-3)
