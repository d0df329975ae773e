"""Partly known states and missing channels."""

import itertools

import numpy as np
import pytest
from scipy import stats

import pyrodyn
from pyrodyn import HMM, InputError, analysis, observations, prepare
from tests.support.helpers import every_path, log_densities, quick, small, two_states

RNG = np.random.default_rng(0)
X, PATH = two_states(600)


class TestKnownStates:
    known = np.where(np.arange(600) % 40 == 7, 1 - PATH, np.nan)

    @pytest.mark.parametrize("kind", ["HMM", "DyNeSte"])
    @pytest.mark.parametrize("flip", [0, 1])
    def test_a_few_labels_name_the_states(self, kind, flip):
        data = pyrodyn.read(X, covariates={"stage": np.abs(self.known - flip)})
        fit = quick(small(kind, observation=observations.PartlyKnown("stage")), data)
        assert np.mean(fit.state_paths(X)[0] == np.abs(1 - PATH - flip)) > 0.95

    def test_decoding_equals_enumeration_and_scores_ignore_them(self):
        model = HMM(2, observations.PartlyKnown("stage"))
        fit = quick(model, pyrodyn.read(X, covariates={"stage": self.known}))
        x, chain = X[46:53] / 3, (fit.parameters[n].values for n in ("initial", "transition"))
        data = pyrodyn.read(x, covariates={"stage": [-1, -1, 0, -1, -1, -1, 1]})
        table = log_densities(fit, x)
        table[2, 1] = table[6, 0] = -np.inf
        np.testing.assert_allclose(
            fit.time_courses(data)[0], every_path(table, *chain)[1], atol=1e-9
        )
        assert fit.score(data).total == fit.score(x).total and "known states" in fit.elbo_method
        with pytest.raises(InputError, match="at most 2 states"):
            quick(model, pyrodyn.read(X, covariates={"stage": 2 * self.known}))


class TestMissingChannels:
    def test_the_likelihood_equals_enumeration(self):
        fit = quick(HMM(2, observations.IncompleteGaussian()), X @ RNG.normal(size=(3, 3)))
        x = X[47:53].copy()
        x[1, 0] = x[2, 1:] = x[4, 2] = np.nan
        table = np.empty((6, 2))
        for (t, row), k in itertools.product(enumerate(x), range(2)):
            seen, covariance = ~np.isnan(row), fit.covariances.values[k]
            table[t, k] = stats.multivariate_normal.logpdf(
                row[seen], fit.means.values[k, seen], covariance[seen][:, seen]
            )
        wanted = every_path(
            table, fit.parameters["initial"].values, fit.parameters["transition"].values
        )
        assert fit.score(x).total == pytest.approx(wanted[0])
        assert np.isnan(fit.residuals(x)[0].values).tolist() == np.isnan(x).tolist()

    @pytest.mark.parametrize("guide", [None, pyrodyn.Gibbs(40, 10, 1)])
    def test_it_is_unbiased_where_dropping_samples_is_not(self, guide):
        x = RNG.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 2000)
        x[x[:, 0] > 0.3, 1] = np.nan
        fit = quick(HMM(1, observations.IncompleteGaussian()), x, guide=guide)
        np.testing.assert_allclose(fit.means[0], 0, atol=0.08)
        np.testing.assert_allclose(fit.covariances[0], [[1, 0.8], [0.8, 1]], atol=0.12)
        assert fit.diagnostics["n_samples"] == 2000 and quick(HMM(1), x).means[0, 1] < -0.4

    def test_a_whole_channel_and_what_is_refused(self):
        data, model = [X, X * [1, np.nan, 1]], HMM(2, observations.IncompleteGaussian())
        fit = quick(model, data, prepare=[prepare.Standardize()])
        assert analysis.dice(PATH, fit.state_paths()[1]) > 0.97
        loud = [x * [1000, 1, 1000] for x in data]
        assert quick(model, loud).covariances[:, 1, 1].max() < 1.5
        assert pyrodyn.read(data[1]).split()[1].n_samples == 600
        with pytest.raises(InputError, match="Surrogates need complete samples"):
            pyrodyn.null_test(model, data)
        with pytest.raises(InputError, match="PCA.* needs every channel"):
            quick(model, data, prepare=[prepare.PCA(2)])
        with pytest.raises(InputError, match="keeps samples with missing channels"):
            pyrodyn.compare({"a": quick(model, X), "b": quick(HMM(2), X)}, X[:99])
