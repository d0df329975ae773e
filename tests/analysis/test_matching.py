"""States are matched between fits."""

import itertools

import numpy as np
import pytest
import xarray as xr
from scipy import signal

import pyrodyn
from pyrodyn import HMM, FitWarning, InputError, analysis, observations, prepare
from pyrodyn.data import Recording
from tests.support.helpers import quick

MIXING = np.random.default_rng(0).normal(size=(5, 5))
PATH = np.arange(1200) // 100 % 3


def of_power(gains, seed):
    """Sample covariances of one network at several amplitudes."""
    noise = np.random.default_rng(seed).normal(size=(len(gains), 1000, 5))
    return np.array([np.cov((gain * own @ MIXING).T) for gain, own in zip(gains, noise)])


def assert_fits_are_matched(first, second):
    """The two fits' data both follow PATH, which matching is not told."""
    first, second = (analysis.relabel(f, analysis.match_states(PATH, f)) for f in (first, second))
    for shuffle in ([1, 2, 0], [0, 2, 1]):
        found = analysis.match_states(first, analysis.relabel(second, shuffle))
        np.testing.assert_array_equal(found, np.argsort(shuffle))


def test_matching_undoes_a_permutation(truth):
    for thing in (truth.state_paths, truth.time_courses, truth.covariances):
        shuffled = analysis.relabel(thing, [2, 0, 1])
        back = analysis.relabel(shuffled, analysis.match_states(thing, shuffled))
        np.testing.assert_array_equal(back, thing)
    assert (
        analysis.dice([0, 0, 1, 1], [1, 1, 1, 0]) == 0.75
        and analysis.dice([0, 0, 1, 1], [1, 1, 1, 0], match=False) == 0.25
    )
    assert analysis.riemannian_distance(np.eye(2), np.diag([np.e, np.e**2])) == pytest.approx(
        np.sqrt(5)
    )
    assert analysis.rv_coefficient(np.eye(2), np.ones((2, 2))) == pytest.approx(0.5**0.5)


@pytest.mark.parametrize("gain", [1, 1e-13, np.array([1, 30, 0.1, 5, 200])])
def test_states_that_differ_in_power_are_matched_at_any_gain(gain):
    amplitudes = np.array([1, 2, 4])
    for shuffle in itertools.permutations(range(3)):
        other = of_power(amplitudes[list(shuffle)], 2) * np.outer(gain, gain)
        found = analysis.match_states(of_power(amplitudes, 1), other)
        np.testing.assert_array_equal(found, np.argsort(shuffle))


def test_spare_and_empty_states_come_last():
    assert analysis.match_states(of_power([1, 2], 1), of_power([4, 2, 1], 2)).tolist() == [2, 1, 0]
    rescaled = 50 * of_power([np.nan, 3, 30, 1, 1.5], 2)
    assert analysis.match_states(of_power([1, 1.5, 3], 1), rescaled).tolist() == [3, 4, 1, 0, 2]


def test_matrices_that_are_no_covariances_are_matched_by_their_pattern(truth):
    changes = truth.covariances - truth.covariances.mean("state")
    assert analysis.match_states(changes, changes[[1, 2, 0]]).tolist() == [2, 0, 1]


def test_fits_are_matched_through_their_preparations_and_by_channel_name():
    covariances, names = pyrodyn.simulate.random_covariances(3, 8), list("abcdefgh")
    noise = np.random.default_rng(0).normal(size=(2, len(PATH), 8))
    x, y = np.einsum("tab,ptb->pta", np.linalg.cholesky(covariances)[PATH], noise)
    first = quick(HMM(3), Recording(x, channels=names))
    fewer = Recording(1e3 * y[:, :0:-1], channels=names[:0:-1])
    second = quick(HMM(3), fewer, prepare=[prepare.Standardize(), prepare.PCA(5, whiten=True)])
    assert_fits_are_matched(first, second)
    with pytest.raises(InputError, match="not on the same channels"):
        analysis.match_states(first, second.covariances)


def test_states_that_differ_in_their_means_alone():
    x, y = 3 * np.eye(3)[PATH] + np.random.default_rng(0).normal(size=(2, len(PATH), 3))
    model = HMM(3, observations.Gaussian(covariance="shared"))
    assert_fits_are_matched(quick(model, x), quick(model, 10 * y + 100))


def test_states_that_differ_in_their_spectra_alone():
    def rhythms(seed):
        noise = np.random.default_rng(seed).normal(size=len(PATH))
        each = np.array([signal.lfilter([1], [1, slope, 0.8], noise) for slope in (-1.5, 0, 1.5)])
        return (each / each.std(axis=1, keepdims=True))[PATH, np.arange(len(PATH)), None]

    model = HMM(3, observations.Gaussian(False))
    first = quick(model, rhythms(0), prepare=[prepare.TimeDelayEmbed(5)])
    assert_fits_are_matched(first, quick(model, rhythms(1), prepare=[prepare.TimeDelayEmbed(7)]))
    start = {"coefficients": [[[1.5, -0.8]], [[0, -0.8]], [[-1.5, -0.8]]]}
    regressive = quick(HMM(3, observations.Autoregressive(2)), rhythms(0), init=start, n_epochs=3)
    assert_fits_are_matched(first, regressive)
    with pytest.warns(FitWarning, match="means and covariances alone"):
        analysis.match_states(regressive, first.channel_covariances())


def test_unlike_things_are_refused(truth):
    with pytest.raises(InputError, match="two of one kind"):
        analysis.match_states(truth.covariances, truth.state_paths)
    with pytest.raises(InputError, match="such as recording"):
        analysis.match_states(truth.covariances, xr.concat([truth.covariances] * 2, "recording"))
