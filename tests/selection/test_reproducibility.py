"""Agreement between runs and between halves of the data."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyrodyn
from pyrodyn import HMM, analysis, observations, prepare
from pyrodyn.selection.trials import independent_runs
from tests.support.helpers import quick

OPTIONS = {"n_runs": 2, "n_splits": 1, "progress": False}


def test_reproducibility_falls_with_too_many_states(truth):
    right, many = (pyrodyn.reproducibility(HMM(k), truth.data[[0, 1]], **OPTIONS) for k in (3, 5))
    for prefix in ("", "covariance_"):
        assert right[f"{prefix}run_to_run"].min() > 0.99
        assert (right[f"{prefix}split_half"] > right[f"{prefix}between_states"]).all()
        assert (right[f"{prefix}split_half"] > right[f"{prefix}chance"]).all()
    assert right["mean_split_half"].mean() < right["mean_chance"].mean()  # the true means are zero
    # The three true states are still found in both halves, and a spare state is not.
    assert (many["split_half"] > 0.9).sum() == 3
    assert (many["split_half"].fillna(0) < 0.5).sum() == 2


def test_halves_with_other_states_on_one_background_are_not_alike():
    """Each recording raises the power of a pair of channels of its own, over a strong common part."""
    rng = np.random.default_rng(0)
    path = np.arange(2000) // 50 % 2
    scales = 1 + 2 * np.eye(8)
    data = [
        rng.normal(size=(2000, 8)) * scales[path + first] + 4 * rng.normal(size=(2000, 1))
        for first in (0, 2)
    ]
    model = HMM(2, observations.Gaussian(learn_mean=False))
    first, second = (quick(model, x).covariances for x in data)
    assert analysis.rv_coefficient(first, second).min() > 0.99
    found = pyrodyn.reproducibility(model, data, **OPTIONS)
    assert found["split_half"].max() < 0.3
    assert (found["covariance_split_half"] < found["covariance_chance"]).all()
    assert found["mean_split_half"].isnull().all()


def test_the_values_are_correlations_and_cosines_in_channel_space(truth):
    data, model = truth.data[[0, 1]], HMM(3)
    steps = [prepare.PCA(4, whiten=True)]
    found = pyrodyn.reproducibility(model, data, prepare=steps, **OPTIONS)
    # All the components are kept, so fits without PCA have the same states.
    fits = [quick(model, half) for half in data.split(0.5, 0)]
    correlation = analysis.correlate(*(fit.time_courses(data) for fit in fits)).values
    order = correlation.argmax(axis=1)
    wanted = np.sort(correlation.max(axis=1))
    np.testing.assert_allclose(np.sort(found["split_half"][0]), wanted, atol=2e-3)
    spread = np.concatenate([recording.values for recording in data]).std(axis=0)
    differences = []
    for fit in fits:
        own = (fit.covariances.values / np.outer(spread, spread)).reshape(3, -1)
        own = own - fit.diagnostics["occupancy"] @ own
        differences.append(own / np.linalg.norm(own, axis=1, keepdims=True))
    wanted = np.sort(np.sum(differences[0] * differences[1][order], axis=1))
    np.testing.assert_allclose(np.sort(found["covariance_split_half"][0]), wanted, atol=2e-3)


def test_runs_start_at_random_and_neighbouring_seeds_share_none():
    runs = independent_runs(20, 0, {}) + independent_runs(20, 1, {})
    assert len({run["seed"] for run in runs}) == 40
    assert {run["init"] for run in runs} == {"explore"}
    with pytest.raises(pyrodyn.InputError, match="checkpoint"):
        independent_runs(2, 0, {"checkpoint": "fit.npz"})


def test_a_program_with_no_rule_for_new_recordings_is_halved_by_blocks():
    class OwnGain(observations.Gaussian):
        def parameters(self, n_states, data):
            gain = pyro.sample("gain", dist.LogNormal(torch.zeros(data.n_recordings), 0.1))
            return {"gain": gain, **super().parameters(n_states, data)}

        def distribution(self, parameters, context):
            spread = parameters["gain"][context.recording, None, None]
            scale = spread * parameters["precision"].rsqrt()
            return dist.Normal(parameters["mean"], scale).to_event(1)

        def _precision(self, n_states, pooled):
            return pyro.sample("precision", dist.Gamma(2.0, pooled.diagonal().expand(n_states, -1)))

    rng = np.random.default_rng(0)
    data = [rng.normal(4.0 * (np.arange(200) // 20 % 2))[:, None] for _ in range(2)]
    with pytest.warns(pyrodyn.FitWarning, match="halves are blocks"):
        found = pyrodyn.reproducibility(HMM(2, OwnGain()), data, n_epochs=5, **OPTIONS)
    assert found["split_half"].min() > 0.95
