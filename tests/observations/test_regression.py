"""States that regress on covariates."""

import numpy as np
import pytest
from scipy import stats

import pyrodyn
from pyrodyn import HMM, DataWarning, InputError, analysis, observations
from tests.support.helpers import every_path, quick, small

RNG = np.random.default_rng(0)


def regression_data(n_samples=600, seed=0):
    rng, path = np.random.default_rng(seed), np.arange(n_samples) // 50 % 2
    u, slopes = 10 + 2 * rng.normal(size=n_samples), np.array([[1.0, -0.5], [-1.0, 0.25]])
    x = (u - 10)[:, None] * slopes[path] + 0.3 * rng.normal(size=(n_samples, 2)) + [5, 0]
    return pyrodyn.read(x, covariates={"u": u}), path, slopes


class TestRegression:
    @pytest.mark.parametrize("kind", ["HMM", "DyNeSte"])
    def test_it_recovers_each_states_slopes(self, kind):
        data, path, slopes = regression_data()
        fit = quick(small(kind, observation=observations.Regression("u")), data)
        order = analysis.match_states(path, fit.state_paths())
        found = analysis.relabel(fit.parameters["slopes"], order).sel(regressor="u")
        np.testing.assert_allclose(found, slopes, atol=0.05)
        np.testing.assert_allclose(fit.means, [[5, 0]] * 2, atol=0.15)
        assert kind != "HMM" or set(fit.diagnostics["updates"].values()) == {"natural gradient"}

    def test_the_likelihood_equals_enumeration(self):
        data = regression_data()[0]
        fit, u = quick(HMM(2, observations.Regression("u")), data), data[0].covariates["u"].values
        p, x = fit.parameters, data[0].values[46:54]
        centres = p["mean"].values + (u[46:54] - u.mean())[:, None, None] * p["slopes"].values[:, 0]
        table = [
            stats.multivariate_normal(cov=c).logpdf(x - centres[:, k])
            for k, c in enumerate(fit.covariances.values)
        ]
        wanted = every_path(np.transpose(table), p["initial"].values, p["transition"].values)[0]
        assert fit.score(pyrodyn.read(x, covariates={"u": u[46:54]})).total == pytest.approx(wanted)

    def test_one_state_has_the_posterior_of_least_squares(self):
        u, group = RNG.normal(size=400), RNG.choice(["a", "b"], 400)
        y = 2 * u + (group == "b") + RNG.normal(size=400)
        data = pyrodyn.read(y, covariates={"u": u, "group": group})
        draws = quick(HMM(1, observations.Regression(["u", "group"])), data).to_inference_data()
        slopes = draws.posterior["slopes"].squeeze()
        design = np.c_[np.ones(400), u, group == "b"]
        wanted, (squares,), *_ = np.linalg.lstsq(design, y)
        errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * squares / 397)
        assert list(slopes["regressor"]) == ["u", "group[b]"]
        np.testing.assert_allclose(slopes.mean("draw"), wanted[1:], atol=0.03)
        np.testing.assert_allclose(slopes.std("draw"), errors[1:], rtol=0.2)

    def test_new_data_and_simulations_need_the_covariate(self):
        data = regression_data()[0]
        fit = quick(HMM(2, observations.Regression("u")), data)
        with pytest.raises(InputError, match="recording-0 has no value for the covariate 'u'"):
            fit.score(data[0].values)
        with pytest.raises(InputError, match="'u' has no value at sample 3"):
            fit.score(pyrodyn.read(data[0].values[:5], covariates={"u": [1, 2, 3, np.nan, 5]}))
        with pytest.warns(DataWarning, match="No values were given for u"):
            assert fit.sample(200)["x"][:, 0].std() < 0.5
        assert (
            fit.sample(200, covariates={"u": 10 + 2 * RNG.normal(size=200)})["x"][:, 0].std() > 1.5
        )
        assert np.isfinite(quick(HMM(2), data).score(data[0].values).total)
