"""Directions and channels that only some recordings lack are treated as missing."""

import warnings

import numpy as np
import pytest
from scipy.signal import lfilter

import pyrodyn
from pyrodyn import HMM, analysis, observations, prepare
from tests.support.helpers import quick

MODEL = HMM(3, observations.Gaussian(learn_mean=False))


def study(count=4, size=12):
    rng = np.random.default_rng(0)
    factors = 0.7 * rng.normal(size=(3, size, 3))
    roots = np.linalg.cholesky(np.eye(size) + factors @ factors.swapaxes(1, 2))
    paths = [np.repeat(rng.integers(3, size=100), 20) for _ in range(count)]
    return [np.einsum("tij,tj->ti", roots[p], rng.normal(size=(2000, size))) for p in paths], paths


def projected(x, rng, left=0.0):
    removed = np.linalg.qr(rng.normal(size=(x.shape[1], 2)))[0]
    return x - (1 - left) * x @ removed @ removed.T


def without_a_component(x, rng):
    weights = rng.normal(size=x.shape[1])
    pattern = np.cov(x.T) @ weights
    return x - np.outer(x @ weights, pattern / (pattern @ weights))


def interpolated(x, rng):
    x, channel = x.copy(), rng.integers(1, x.shape[1] - 1)
    x[:, channel] = (x[:, channel - 1] + x[:, channel + 1]) / 2
    return x


CLEANINGS = [projected, without_a_component, interpolated, lambda x, rng: projected(x, rng, 0.05)]


@pytest.mark.parametrize("clean", CLEANINGS)
def test_cleaned_recordings_give_the_shared_states_and_new_ones_do_too(clean, tmp_path):
    (whole, paths), rng = study(), np.random.default_rng(1)
    cleaned = [1e-6 * (clean(x, rng) + 0) for x in whole]
    with pytest.warns(pyrodyn.DataWarning, match="lacks [12] of the dimensions"):
        fit = quick(MODEL, cleaned[:3])
        fit.save(tmp_path / "fit.nc")
        found = pyrodyn.load(tmp_path / "fit.nc").state_paths(cleaned)
    assert analysis.dice(paths, found) > 0.96


def test_a_threshold_of_zero_fills_in_nothing():
    rng = np.random.default_rng(1)
    cleaned = [projected(x, rng) for x in study()[0]]
    np.testing.assert_array_equal(prepare.apply([prepare.FillMissing(0)], cleaned)[0], cleaned[0])
    assert np.linalg.matrix_rank(prepare.apply([], cleaned)[0].values, 1e-6) == 12


def test_the_filling_has_the_recordings_spectrum():
    smooth = [lfilter([1], [1, -0.9], x, axis=0) for x in study()[0]]
    cleaned = [projected(smooth[0], np.random.default_rng(1)), *smooth[1:]]
    lost = np.linalg.svd(cleaned[0], full_matrices=False)[2][-2:]
    for added in lost @ prepare.apply([], cleaned)[0].values.T:
        assert np.corrcoef(added[1:], added[:-1])[0, 1] == pytest.approx(0.9, abs=0.04)


def test_sound_recordings_are_left_alone_beside_a_noisy_electrode_a_gain_or_a_shared_reference():
    rng = np.random.default_rng(0)
    mixing = rng.normal(size=(3, 16))  # so the channels are nearly collinear, as in dense EEG
    arrays = [
        rng.normal(size=(1000, 3)) @ mixing + 0.1 * rng.normal(size=(1000, 16)) for _ in range(6)
    ]
    arrays[0][:, 4] += 10 * rng.normal(size=1000)
    arrays[1] *= 1e-3
    short = [lfilter([1], [1, -0.95], x[:160], axis=0) for x in arrays[2:]]
    for data in (arrays, [x - x.mean(1, keepdims=True) for x in arrays], short):
        for before, after in zip(data, prepare.apply([], data)):
            np.testing.assert_array_equal(after, before)


@pytest.mark.parametrize("blank", [np.nan, 0.0])
def test_a_scans_empty_region_is_missing_unless_every_scan_lacks_it(blank):
    arrays, paths = study()
    arrays[1][:, 5] = blank
    arrays[1][100:110] = np.nan
    with pytest.warns(pyrodyn.DataWarning, match="channel 5 is flat or has no values"):
        fit = quick(MODEL, arrays, prepare=[prepare.Standardize()])
    assert analysis.dice(paths[1:2], fit.state_paths()[1:2]) > 0.96
    np.testing.assert_array_equal(np.flatnonzero(fit.state_paths()[1] < 0), np.arange(100, 110))
    assert not pyrodyn.check(arrays).errors
    with (
        warnings.catch_warnings(action="ignore"),
        pytest.raises(pyrodyn.InputError, match="exclude"),
    ):
        quick(MODEL, [arrays[1], arrays[1][::-1]])
