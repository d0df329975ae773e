"""Slips that would give plausible numbers, or a stranger's traceback, are named."""

import warnings

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import xarray as xr

import pyrodyn
from pyrodyn import HMM, DataWarning, InputError, Recording, analysis, plot, prepare, read
from tests.support.helpers import quick

NOISE = np.random.default_rng(0).normal(size=(2, 400, 3))
EVENTS = pd.DataFrame({"onset": [1.0, 1.5, 2.0, 2.5], "duration": 0.0, "label": "cue"})


def named(x, name, rate=100):
    return read(Recording(x, name=name, sampling_frequency=rate), events=EVENTS)


@pytest.fixture(scope="module")
def fit():
    return quick(HMM(2), named(NOISE[0], "rest"))


def spectra():
    return analysis.welch(read(NOISE[0], 100), frequency_range=(1, 30))


def test_time_courses_are_not_paired_with_strangers(fit):
    with pytest.raises(InputError, match="no recording for the time courses of rest"):
        analysis.epoch(named(NOISE[1], "task"), fit.time_courses())
    with pytest.raises(InputError, match="250 Hz but its time courses at 100"):
        analysis.welch(named(NOISE[1], "rest", 250), fit.time_courses())
    with pytest.warns(DataWarning, match="by their order"):
        analysis.welch(read(NOISE[1], 100), fit.time_courses())


def test_their_own_data_pair_without_a_warning():
    data = read(list(NOISE), 100)
    fit = quick(HMM(2), data, prepare=[prepare.PCA(2)])
    test = data.split(by="block")[1]
    with warnings.catch_warnings(action="error", category=DataWarning):
        analysis.dual_estimate(fit.prepared(), fit.time_courses())
        turned = analysis.dual_estimate([NOISE[1], NOISE[0]], fit.time_courses())
        analysis.dual_estimate(data, fit.time_courses(test))
    xr.testing.assert_allclose(turned, analysis.dual_estimate(data, fit.time_courses()))


def test_prepared_epochs_stay_apart_when_read_again():
    assert len(read(prepare.apply([prepare.PCA(2)], NOISE))[0].segments) == 2


def test_a_pandas_index_is_matched_by_name():
    subjects, ages = [f"0{i}" for i in range(1, 7)], np.array([20.0, 61, 35, 44, 28, 50])
    values = xr.DataArray(
        NOISE[0, :6], {"subject": ("recording", subjects)}, ("recording", "state")
    )
    wanted = analysis.trait_test(values, ages)
    for index in ([f"sub-{s}" for s in subjects], pd.Index(range(1, 7), name="participant_id")):
        xr.testing.assert_equal(
            analysis.trait_test(values, pd.Series(ages, index).iloc[::-1]), wanted
        )
    with pytest.raises(InputError, match="does not name each"):
        analysis.trait_test(values, pd.Series(ages, list("abcdef")))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.score(read(NOISE[1] * 1e6, 100)), "amplitude of the training data"),
        (lambda _: quick("WishartMixture", NOISE[0] + 100), "means are zero"),
        (lambda _: quick(HMM(1), NOISE[0] * [1, 1, 1e-12]), "channel 2 differs a millionfold"),
        (lambda _: read(np.ones((50, 8, 30))), "transpose=True"),
        (lambda _: analysis.power_maps(spectra(), (20, 70)), "cut to that"),
        (
            lambda fit: analysis.evoked_test(
                analysis.epoch(named(NOISE[0], "rest"), fit.time_courses())
            ),
            "baseline=",
        ),
    ],
)
def test_a_likely_slip_is_a_warning(call, message, fit):
    with pytest.warns(DataWarning, match=message):
        call(fit)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: analysis.multitaper(fit.time_courses(), read(NOISE[0])), "data come first"),
        (lambda _: analysis.multitaper(read(NOISE[0], 100), window=100), "in seconds"),
        (lambda _: analysis.power_maps(spectra(), "alpha"), "low, high"),
        (lambda _: plot.spectra(spectra()["psd"]), "whole Dataset"),
        (lambda fit: analysis.threshold(fit.covariances, 0.95), "such as 95"),
        (lambda fit: analysis.relabel(fit.means, [0, 0]), "each state once"),
        (lambda fit: pyrodyn.report.write(fit, "report.html"), "path first"),
        (lambda _: quick(HMM(2, priors={"covariance": -np.eye(3)}), NOISE[0]), "positive-definite"),
        (
            lambda _: quick(HMM(2, priors={"covariance": dist.LKJCholesky(3)}), NOISE[0]),
            "priors.LKJ",
        ),
        (lambda _: quick(HMM(2), NOISE[0], guide=pyro.infer.NUTS), "pyrodyn.NUTS"),
        (
            lambda _: quick(HMM(2), NOISE[0], guide=pyro.infer.autoguide.AutoNormal(HMM(2))),
            "the class",
        ),
    ],
)
def test_a_slip_is_an_input_error(call, message, fit):
    with pytest.raises(InputError, match=message):
        call(fit)
