"""The bootstrap: its weights, its refits against independent ones, its units, and its results."""

from unittest import mock

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import pyrodyn
from pyrodyn import HMM, Bootstrap, FitWarning, InputError, analysis, dynamics, prepare, simulate
from pyrodyn.fitting.study import Study
from pyrodyn.inference.batches import Reweighted
from pyrodyn.inference.bootstrap import sampler
from pyrodyn.inference.bootstrap.dependence import autocorrelation_times
from pyrodyn.inference.bootstrap.weights import draw_weights
from pyrodyn.inference.checks.choose_method import Request
from pyrodyn.inference.objective import Objective
from tests.support.helpers import quick, small

ZERO_MEAN = pyrodyn.observations.Gaussian(learn_mean=False)


def people(arrays, subjects=None, **options):
    labels = [{"subject": str(s)} for s in subjects] if subjects else [{}] * len(arrays)
    pairs = enumerate(zip(arrays, labels))
    return [pyrodyn.Recording(x, name=f"r{i}", labels=own, **options) for i, (x, own) in pairs]


def overlapping(n_samples, n_recordings, gap=1.5):
    truth = {"means": [[0.0, 0.0], [gap, 0.0]], "covariances": np.stack([np.eye(2)] * 2)}
    data = simulate.markov(n_samples, 2, 2, stay=0.9, n_recordings=n_recordings, **truth).data
    return [recording.values for recording in data]


@pytest.fixture(scope="module")
def study():
    arrays = [x[: 200 + 10 * i] for i, x in enumerate(overlapping(400, 18, gap=3.0))]
    return people(arrays, [i // 2 for i in range(18)], sampling_frequency=50)


@pytest.fixture(scope="module")
def fit(study):
    return quick(HMM(2), study, prepare=[prepare.TimeDelayEmbed(3)], guide=Bootstrap(8))


@pytest.mark.parametrize("sizes", [np.ones(8), np.ones(30), np.geomspace(1, 6, 14)])
def test_weighted_means_cover_as_a_t_interval_does(sizes):
    rng = np.random.default_rng(0)
    weights = draw_weights(sizes, 999, rng) * sizes / sizes.sum()
    lower, upper = np.quantile(weights @ rng.normal(size=(len(sizes), 3000)), [0.05, 0.95], axis=0)
    assert np.mean((lower < 0) & (upper > 0)) == pytest.approx(0.9, abs=0.025)


def test_autocorrelation_time_of_an_autoregression():
    noise = np.random.default_rng(0).normal(size=(100_000, 2))
    series = np.column_stack([lfilter([1], [1, -0.8], noise[:, 0]), noise[:, 1]])
    assert autocorrelation_times(series) == pytest.approx([1.8 / 0.2, 1], rel=0.1)


@pytest.mark.parametrize(
    "model",
    [HMM(2), HMM(2, dynamics=dynamics.SemiMarkov(8)), small("WishartMixture")],
    ids=["Markov", "semi-Markov", "windows"],
)
def test_weights_within_a_batch_equal_weights_on_separate_batches(model):
    found = Study(model, overlapping(95, 2), None)
    plan = found.plan(Request())
    objective, values = Objective(plan.model, plan.probe, True), plan.structure().guide().expected()
    starts, units, weights = np.array([0, 40, 95, 150]), np.array([0, 1, 2, 0]), [0.2, 3.0, 1.1]
    together, apart = (
        objective.measure(Reweighted(batches, np.array(weights)), values).vector()
        for batches in (found.batches.divided(starts, units, each) for each in (False, True))
    )
    assert torch.allclose(together, apart, rtol=1e-8, atol=1e-8)


def test_one_state_has_the_closed_form_of_a_weighted_mean():
    arrays = [x + 0.5 * i for i, x in enumerate(overlapping(100, 8))]
    posterior = quick(HMM(1), arrays, guide=Bootstrap(6))._posterior
    weights = posterior.weights.numpy()
    wanted = weights @ np.mean(arrays, axis=1) / weights.sum(axis=1, keepdims=True)
    assert posterior.draws["mean"][0, :, 0].numpy() == pytest.approx(wanted, abs=0.01)


def test_refits_match_fits_to_repeated_recordings():
    """The states overlap, so that one update alone would go less than half of the way."""
    arrays, tight = overlapping(300, 8), {"tolerance": 1e-9}
    counts = np.array([[2, 0, 1, 1, 2, 0, 1, 1], [0, 2, 1, 1, 0, 2, 1, 1]] * 2)
    with mock.patch.object(sampler, "draw_weights", return_value=counts + 1e-9):
        fit = quick(HMM(2), arrays, guide=Bootstrap(4), **tight)
    for draw, own in enumerate(counts[:2]):
        repeated = people([x for x, count in zip(arrays, own) for _ in range(count)])
        exact = quick(HMM(2), repeated, init=fit, **tight).parameters
        for name in ("mean", "transition"):
            error = fit._posterior[draw][name].numpy() - exact[name].values
            move = (exact[name] - fit.parameters[name]).values
            assert np.linalg.norm(error) < 0.2 * np.linalg.norm(move)


def test_spread_after_embedding_is_that_of_repeated_studies():
    """For an autoregression with unit variance, the sample variance's spread has a closed form."""
    n_samples, memory = 6000, 0.8
    noise = np.random.default_rng(0).normal(size=(n_samples, 2))
    x = lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, axis=0)
    options = {"prepare": [prepare.TimeDelayEmbed(3)], "guide": Bootstrap(40)}
    fit = quick(HMM(1, ZERO_MEAN), x, **options)
    variances = fit._posterior.draws["precision"][0, :, 0].inverse().diagonal(dim1=1, dim2=2)
    wanted = np.sqrt(2 / n_samples * (1 + memory**2) / (1 - memory**2))
    assert float(variances.std(0).mean()) == pytest.approx(wanted, rel=0.3)
    assert fit.diagnostics["bootstrap"]["by"] == "block"


def test_the_centre_is_the_plain_fit(fit, study):
    plain = quick(HMM(2), study, prepare=[prepare.TimeDelayEmbed(3)])
    assert fit.parameters.equals(plain.parameters) and fit.elbo == plain.elbo
    assert fit.time_courses()[3].equals(plain.time_courses()[3])
    used = fit.diagnostics["bootstrap"]
    assert (used["by"], used["n_units"]) == ("subject", 9)
    assert "Bootstrap" in plain._record.width_caveat
    with pytest.raises(InputError, match="need a fit with guide=pyrodyn.Bootstrap"):
        plain.population_summary()


def test_population_summary_is_the_weighted_mean_of_summarize(fit):
    found, each = fit.population_summary(), analysis.summarize(fit.state_paths())
    for name in each:
        assert found[name].values == pytest.approx(each[name].mean("recording").values)
    # With the parameters held at the fit, only the weights are left to vary.
    posterior = fit._posterior
    with mock.patch.object(type(posterior), "__getitem__", lambda self, _: self.centre()):
        draws = fit.population_summary()["mean_lifetime_draws"].values
    weights = posterior.weights.numpy()
    assert np.array_equal(weights[:, ::2], weights[:, 1::2])  # a subject's two recordings
    wanted = weights @ each["mean_lifetime"].values / weights.sum(axis=1, keepdims=True)
    bias = wanted.mean(axis=0) / found["mean_lifetime"].values
    assert draws == pytest.approx(wanted / bias**2)


def test_export_and_saving(fit, study, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = pyrodyn.load(tmp_path / "fit.nc")
    exported = loaded.to_inference_data().posterior
    assert "bootstrap draws" in exported.attrs["about"] and "caveat" not in exported.attrs
    assert np.allclose(exported["transition"], fit._posterior.draws["transition"])
    assert loaded.population_summary(study).equals(fit.population_summary())
    assert loaded.score(study).total == pytest.approx(fit.score().total)
    with pytest.raises(InputError, match="in their order"):
        loaded.population_summary(study[::-1])


def test_few_people_get_blocks_and_a_warning():
    data = people(overlapping(1500, 2, gap=4.0), sampling_frequency=100)
    with pytest.warns(FitWarning, match="describe these 2 recordings, and not a population"):
        fit = quick(HMM(2), data, guide=Bootstrap(4, block_length=3))
    used = fit.diagnostics["bootstrap"]
    assert (used["by"], used["n_units"], used["block_length"]) == ("block", 10, 3.0)
    with pytest.warns(FitWarning, match="They need longer blocks"):
        quick(HMM(2), data[0], guide=Bootstrap(4, block_length=0.2))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (HMM(2), {"by": "recording"}, "cannot give intervals from 3 recordings"),
        (HMM(2), {"by": "site"}, "Unknown value of Bootstrap's by 'site'"),
        (HMM(2), {"block_length": 500}, "Shorten block_length"),
        (HMM(2), {"by": "subject", "block_length": 5}, "Leave one out"),
        (HMM(2, dynamics=dynamics.Markov("recording")), {"by": "recording"}, "values of its own"),
        (small("DyNeMo"), {}, "cannot serve DyNeMo"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(InputError, match=message):
        quick(model, overlapping(100, 3), guide=Bootstrap(**options))
