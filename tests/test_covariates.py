"""Covariates stay with their samples, and regression, known states and missing channels use them."""

import itertools

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from helpers import every_path, log_densities, quick, small, two_states
from scipy import stats

import pyrodyn
from pyrodyn import HMM, DataWarning, InputError, analysis, dynamics, observations, prepare
from pyrodyn.data import limits

RNG = np.random.default_rng(0)
X, PATH = two_states(600)


class Spy(observations.Gaussian):
    """Keeps every sample that it is shown, beside its covariate."""

    seen = []

    def distribution(self, parameters, context):
        if context._x is not None and len(context._x) > 2:
            self.seen.append((context._x.numpy(), context.covariates["copy"].numpy()))
        return super().distribution(parameters, context)


def test_they_follow_each_sample_through_gaps_embedding_splits_shards_and_minibatches(monkeypatch):
    monkeypatch.setattr(limits, "SHARD_VALUES", 700)
    arrays = [RNG.normal(size=(n, 2)) for n in (300, 260, 280)]
    tables = [pd.DataFrame({"copy": x[:, 0]}) for x in arrays]
    arrays[1][100:130] = tables[1].iloc[105:110] = np.nan
    train, test = pyrodyn.read(arrays, covariates=tables).split(0.3, by="block")
    options = {"batch_size": 2, "sequence_length": 40, "n_epochs": 2, "init": "random"}
    fit = quick(HMM(2, Spy()), train, prepare=[prepare.TimeDelayEmbed(3)], **options)
    real = len(Spy.seen) - 3
    fit.score(test), fit.time_courses(test), fit.filter(test)
    agree = [np.array_equal(x[:, 2], copy) for x, copy in Spy.seen]  # lag 0 of the first channel
    assert len(agree) > 30 and all(agree[real:]) and np.mean(agree) > 0.8  # some are made up


def test_tables_channels_labels_and_events(tmp_path):
    frame = pd.DataFrame(np.c_[X, RNG.normal(size=600)], columns=["a", "b", "c", "ECG"])
    frame.to_csv(tmp_path / "x.csv", index=False)
    pd.DataFrame({"phase": np.where(PATH, "late", "early")}).to_csv(tmp_path / "u.csv", index=False)
    events = pd.DataFrame({"onset": [1.0, 3.0], "duration": [0.5, 0], "label": "cue"})
    given = [str(tmp_path / "u.csv"), "ECG", "c", "age", "cue"]
    data = pyrodyn.read(tmp_path, 100, labels={"age": [31]}, events=events, covariates=given)
    found = data[0].covariates
    assert data.channels == ["a", "b"] and list(found) == ["phase", "ECG", "c", "age", "cue"]
    np.testing.assert_allclose(found[["c", "ECG"]], frame[["c", "ECG"]])
    assert np.flatnonzero(found["cue"]).tolist() == [*range(100, 150), 300]
    assert (found["age"] == 31).all() and found["phase"][50] == "late"
    with pytest.raises(InputError, match="no value for the covariate 'dose'.*cue"):
        pyrodyn.read(X, 100, events=events, covariates="dose")
    with pytest.raises(InputError, match="599 rows, and recording-0 has 600"):
        pyrodyn.read(X, covariates={"u": np.zeros(599)})


def test_a_stray_cell_does_not_turn_numbers_into_categories(tmp_path):
    (tmp_path / "u.csv").write_text("dose\n#DIV/0!\n1.5\n2\n0\n1\n3.25\n")
    with pytest.warns(DataWarning, match="DIV/0"):
        dose = pyrodyn.read(X[:6], covariates=tmp_path / "u.csv")[0].covariates["dose"]
    np.testing.assert_array_equal(dose, [np.nan, 1.5, 2, 0, 1, 3.25])


def test_downsampling_keeps_a_brief_event():
    pulse = (np.arange(600) % 50 == 26).astype(float)
    data = pyrodyn.read(X, 100, covariates={"pulse": pulse})
    _, _, batch = pyrodyn.build(HMM(2), data, prepare=[prepare.Resample(25)])
    assert batch.covariates["pulse"].sum() == pytest.approx(pulse.sum() / 4)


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


def test_a_users_own_dynamics_read_them():
    class Gated(dynamics.Dynamics):
        def chain(self, n_states, batch):
            rows = pyro.sample("rows", dist.Dirichlet(torch.ones(2, n_states, n_states)))
            uniform = torch.zeros(n_states).log_softmax(0)
            return dynamics.Chain(
                uniform, dynamics.expect_log(rows), conditions=batch.covariates.codes("cue")
            )

    fit = quick(
        HMM(2, dynamics=Gated()), pyrodyn.read(X, covariates={"cue": np.diff(PATH, prepend=0) != 0})
    )
    assert fit.diagnostics["updates"]["rows"] == "natural gradient"
    stays = np.einsum("ckk->ck", fit.parameters["rows"].values)
    assert stays[0].min() > 0.98 and stays[1].max() < 0.25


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


class TestLevels:
    model = HMM(2, dynamics=dynamics.Markov(by="group"))

    def read(self, groups):
        return pyrodyn.read([X[:200], X[200:400]], labels={"group": list(groups)})

    def test_a_start_from_another_study_learns_this_ones(self):
        again = quick(self.model, self.read("cd"), init=quick(self.model, self.read("ab")))
        assert list(again.parameters["group"]) == ["c", "d"]

    def test_a_checkpoint_knows_them(self, tmp_path):
        quick(self.model, self.read("ab"), checkpoint=tmp_path / "c.npz")
        with pytest.raises(InputError, match="other data or settings"):
            quick(self.model, self.read("ba"), checkpoint=tmp_path / "c.npz")

    def test_what_would_mislead_is_said(self):
        fit = quick(self.model, self.read("ab"))
        with pytest.warns(DataWarning, match="level of 'group' other than a, b"):
            fit.transitions({"group": "typo"}, n_draws=1)
        with pytest.raises(InputError, match="parameters that everyone shares"):
            fit.fisher_scores()
        with pytest.raises(InputError, match="'group' is 'a' throughout"):
            quick(HMM(2, dynamics=dynamics.Driven("group")), self.read("aa"))
