"""Covariates stay with their samples."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyrodyn
from pyrodyn import HMM, DataWarning, InputError, dynamics, observations, prepare
from pyrodyn.data import limits
from tests.support.helpers import quick, two_states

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
