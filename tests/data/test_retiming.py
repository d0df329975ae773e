"""Cropping and selecting a Dataset, and studies with several sampling rates."""

import numpy as np
import pandas as pd
import pytest

import pyrodyn
from pyrodyn import HMM, analysis, prepare
from tests.support.helpers import quick


def test_a_crop_keeps_its_events_and_covariates_at_their_samples():
    x = np.arange(200.0).reshape(100, 2)
    events = pd.DataFrame(
        {"onset": [1.0, 1.5, 3.0, 9.0], "duration": [0, 1, 0, 0], "label": list("abcd")}
    )
    data = pyrodyn.read(x, 10, events=events, covariates=pd.DataFrame({"u": np.arange(100)}))
    part = data.crop(2, 5.5)[0]
    np.testing.assert_array_equal(part.values, x[20:55])
    assert part.events[["onset", "label"]].values.tolist() == [[-0.5, "b"], [1.0, "c"]]
    assert part.covariates["u"].tolist() == list(range(20, 55))
    assert data.crop(stop=60)[0].n_samples == 100 and part.identity != data[0].identity
    with pytest.raises(pyrodyn.InputError, match="no samples from 11"):
        data.crop(11)


def test_epochs_are_cropped_on_their_own_time_axis():
    x = np.random.default_rng(0).normal(size=(3, 20, 2))
    part = pyrodyn.Dataset([pyrodyn.Recording(x, sampling_frequency=10, epoch_start=-0.5)]).crop(
        0, 1
    )
    np.testing.assert_array_equal(part[0].values, x[:, 5:15].reshape(30, 2))
    np.testing.assert_allclose(
        prepare.apply([], part)[0]["epoch_time"], np.tile(np.arange(10) / 10, 3)
    )


def test_selecting_by_label_names_what_there_is():
    arrays = list(np.random.default_rng(0).normal(size=(4, 10, 2)))
    data = pyrodyn.read(arrays, labels={"task": list("abab"), "run": [1, 1, 2, 3]})
    assert data.select(task="a").names == ["recording-0", "recording-2"]
    assert data.select(task="b", run=["1", 2.0]).names == ["recording-1"]
    for wrong, message in (
        ({"task": "c"}, "a, b"),
        ({"tsk": "a"}, "task"),
        ({"task": "a", "run": 3}, "all of"),
    ):
        with pytest.raises(pyrodyn.InputError, match=message):
            data.select(**wrong)


def at_rate(rate, seed):
    """Visits of 2 s, a rhythm of 10 Hz in every second one, and an event as each of those starts."""
    time, rng = np.arange(40 * rate) / rate, np.random.default_rng(seed)
    is_on = time // 2 % 2
    x = rng.normal(size=(len(time), 2)) * (rate / 100) ** 0.5 + 8 * is_on[:, None] * [1, -1]
    x[:, 0] += np.sin(2 * np.pi * 10 * time)
    x[round(21.03 * rate) : round(21.5 * rate)] = np.nan
    events = pd.DataFrame({"onset": [6.0, 10, 14], "duration": 0.0, "label": "go"})
    return pyrodyn.Recording(x, sampling_frequency=rate, events=events)


def test_several_rates_form_one_study_in_true_seconds():
    data = pyrodyn.Dataset(at_rate(rate, i) for i, rate in enumerate([250, 100, 160]))
    with pytest.warns(pyrodyn.DataWarning, match="resampled from 250 Hz to the study's 100 Hz"):
        fit = quick(HMM(2), data)
    paths, courses = fit.state_paths(), fit.time_courses()
    assert [len(path) for path in paths] == [10_000, 4000, 6400]
    np.testing.assert_allclose(
        analysis.summarize(paths)["mean_lifetime"].max("state"), 2, atol=0.03
    )
    psd = analysis.welch(data, frequency_range=(5, 30))["psd"].isel(channel=0)
    np.testing.assert_allclose(psd.idxmax("frequency"), 10)
    np.testing.assert_allclose(psd.max("frequency") / psd.max("frequency")[1], 1, atol=0.25)
    response = abs(analysis.evoked(data, courses, "go", (-0.5, 0.5), (None, -0.1)))
    assert (
        response.sel(time=slice(0.03, None)).min()
        > 0.95
        > 0.05
        > response.sel(time=slice(None, -0.03)).max()
    )
    for train, test in data.folds(3):  # even the fast sites' fit can score the slow one
        assert np.isfinite(quick(HMM(2), train).score(test).total)
    with pytest.raises(pyrodyn.InputError, match="50 Hz.*Resample"):
        fit.score(at_rate(50, 0))


@pytest.mark.parametrize("limits", [(-5, None), (5, 2)])
def test_a_crop_that_runs_backwards_is_refused(limits):
    data = pyrodyn.read(np.random.default_rng(0).normal(size=(100, 2)), 10)
    with pytest.raises(pyrodyn.InputError, match="count up"):
        data.crop(*limits)


def test_a_number_selects_a_label_with_leading_zeros():
    arrays = list(np.random.default_rng(0).normal(size=(2, 100, 2)))
    data = pyrodyn.read(arrays, labels={"subject": ["03", "30"]})
    assert data.select(subject=3).names == data.names[:1]
