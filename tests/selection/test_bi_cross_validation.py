"""Bi-cross-validation follows its four steps, and peaks at the true number of states."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import pyrodyn
from pyrodyn import HMM, InputError, observations, prepare
from pyrodyn._utils.executor import Executor
from pyrodyn.selection import bi_cross_validation
from tests.support.helpers import every_path, quick


def validate(model, counts, splits, steps=None, seed=0, **options):
    shared = {"seed": seed, "progress": False, "executor": Executor(), "options": options}
    return bi_cross_validation.bi_cross_validate(model, counts, splits, steps, **shared)


@pytest.fixture
def fits(monkeypatch):
    """The fits that bi-cross-validation makes."""
    made = []

    def recorded(model, data, options):
        made.append(quick(model, data, **options))
        return made[-1]

    monkeypatch.setattr(bi_cross_validation, "quiet_fit", recorded)
    return made


def test_it_peaks_at_the_true_number():
    data = pyrodyn.simulate.markov(1000, 3, 12, n_recordings=4).data
    table = validate(HMM(2), [2, 3, 4], [data.split(0.5)], n_epochs=10)
    assert table.index.name == "n_states" and table.index.tolist() == [1, 2, 3, 4]
    assert table.index[table["tied"]].min() == 3
    totals = table["log_likelihood"]
    np.testing.assert_allclose(table["difference"], totals - totals.max(), atol=1e-6)


def test_states_that_one_half_cannot_see_in_the_other_gain_nothing():
    rng = np.random.default_rng(0)
    # Each channel has its own loud and quiet stretches, which a plain held-out score rewards.
    gains = np.repeat(rng.choice([1, 4], (4, 100, 6)), 10, axis=1)
    data = pyrodyn.read(list(gains * rng.normal(size=gains.shape)))
    assert validate(HMM(2), [2], [data.split(0.5)])["log_likelihood"].idxmax() == 1


@pytest.mark.parametrize("form", ["full", "diagonal", "shared"])
def test_the_score_against_scipy_and_enumeration(form, fits):
    truth = pyrodyn.simulate.markov(400, 2, 4, means=[[0] * 4, [1] * 4], n_recordings=2)
    train, test = truth.data[0].values, truth.data[1].values[:9]
    model = HMM(2, observations.Gaussian(covariance=form))
    x, y = map(np.sort, np.array_split(np.random.default_rng(0).permutation(4), 2))
    table = validate(model, [2], [(pyrodyn.read(train), pyrodyn.read(test))], n_epochs=3)
    (fit,) = fits
    np.testing.assert_array_equal(fit.prepared()[0], train[:, y])
    weights, path = fit.time_courses()[0].values, fit.state_paths()[0].values

    def log_densities(channels):
        # Each state also has the weight of three samples, spread evenly over the data.
        own, padded = train[:, channels], weights + 3 / len(train)
        covariances = np.array([np.cov(own.T, aweights=w, bias=True) for w in padded.T])
        if form == "shared":
            covariances[:] = np.average(covariances, 0, padded.sum(0))
        covariances *= np.eye(2) if form == "diagonal" else 1
        states = zip((np.average(own, 0, w) for w in padded.T), covariances)
        return np.column_stack([multivariate_normal(*s).logpdf(test[:, channels]) for s in states])

    moves = 1 + np.eye(2)[path[:-1]].T @ np.eye(2)[path[1:]]
    chain = moves.sum(1) / moves.sum(), moves / moves.sum(1, keepdims=True)
    expected = np.sum(every_path(log_densities(x), *chain)[1] * log_densities(y))
    assert table.loc[2, "log_likelihood"] == pytest.approx(expected)


def test_one_autoregressive_state_is_least_squares():
    train, test = np.random.default_rng(0).normal(size=(2, 200, 4)).cumsum(axis=1)
    y = np.sort(np.random.default_rng(0).permutation(4)[2:])
    slopes = np.linalg.lstsq(train[:-1, y], train[1:, y], rcond=None)[0]
    own, held = (part[1:, y] - part[:-1, y] @ slopes for part in (train, test))
    expected = multivariate_normal(cov=own.T @ own / len(own)).logpdf(held).sum()
    split = (pyrodyn.read(train), pyrodyn.read(test))
    table = validate(HMM(2, observations.Autoregressive(1)), [], [split])
    assert table.loc[1, "log_likelihood"] == pytest.approx(expected)


def test_each_split_prepares_its_own_halves(fits):
    simulated = pyrodyn.simulate.oscillating_networks(1500, 2, 8, n_recordings=2).data
    arrays = [simulated[0].values.copy(), simulated[1].values[:1200].copy()]
    arrays[0][300:340, 1] = arrays[1][500:510, 6] = np.nan
    data = pyrodyn.read(arrays, sampling_frequency=100)
    steps = [prepare.Resample(80), prepare.TimeDelayEmbed(5), prepare.PCA(12)]
    table = validate(HMM(2, observations.Gaussian(False)), [2], data.folds(2), steps)
    first, second = (fit.channel_means()["channel"].values.tolist() for fit in fits)
    assert len(first) == len(second) == 4 and first != second
    assert [fit.means.shape for fit in fits] == [(2, 6), (2, 6)]
    assert np.isfinite(table["difference_se"]).all()


@pytest.mark.parametrize(
    ("model", "n_channels", "options", "reason"),
    [
        (HMM(2), 3, {}, "4 channels or more"),
        (pyrodyn.DyNeMo(2), 4, {}, "mixes modes"),
        (HMM(2, observations.Poisson()), 4, {}, "closed form"),
        (HMM(2, observations.StudentT()), 4, {}, "closed form"),
        (HMM(2, observations.IncompleteGaussian()), 4, {}, "closed form"),
        (HMM(2, observations.Gaussian(covariance="low_rank")), 4, {}, "closed form"),
        (HMM(2), 4, {"init": {"mean": np.zeros((2, 4))}}, "Leave out init"),
    ],
)
def test_what_it_cannot_serve_is_refused(model, n_channels, options, reason):
    data = pyrodyn.simulate.markov(50, 2, n_channels, n_recordings=2).data
    with pytest.raises(InputError, match=reason):
        validate(model, [2], data.folds(2), **options)


def test_scatter_matrices_are_refused():
    data = pyrodyn.scatter_matrices(np.tile(np.eye(4), (20, 1, 1)), 10)
    with pytest.raises(InputError, match="not scatter matrices"):
        validate(pyrodyn.WishartMixture(2), [2], [(data, data)])
