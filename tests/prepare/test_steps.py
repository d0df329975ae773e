"""Steps of preparation, against plain answers."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal
from sklearn.decomposition import PCA

import pyrodyn
from pyrodyn import prepare
from pyrodyn.data import moments, spans
from pyrodyn.kernels import lagged
from tests.support.helpers import quick, two_states


def embedded(x, lags):
    return np.hstack([x[i : len(x) - lags + 1 + i] for i in range(lags)])


@given(st.lists(st.integers(1, 30), min_size=1, max_size=5), st.integers(1, 7))
def test_lagged_moments_equal_those_of_an_embedded_copy(sizes, lags):
    x, edges = (
        np.random.default_rng(0).normal(size=(sum(sizes) + 9, 2)) + 1e4,
        spans.bounds([*sizes, 9]),
    )
    copy = np.vstack([embedded(x[a:b], lags) for a, b in spans.from_bounds(edges) if b - a >= lags])
    found = moments.moments(x, spans.from_bounds(edges), lags)
    np.testing.assert_allclose(found.mean, copy.mean(0))
    np.testing.assert_allclose(found.covariance, np.cov(copy.T, bias=True), atol=1e-9)


@pytest.mark.parametrize("whiten", [False, True])
def test_embedding_and_pca_equal_scikit_learn(whiten):
    recordings = [
        signal.lfilter([1], [1, -0.8], two_states(n, seed=n)[0], axis=0) + 3 for n in (300, 200)
    ]
    copies = [embedded(x, 5) for x in recordings]
    copy = np.vstack([(c - c.mean(0)) / c.std(0) for c in copies])
    wanted = (
        PCA(4, whiten=whiten).fit_transform(copy) * np.sqrt(len(copy) / (len(copy) - 1)) ** whiten
    )
    found = prepare.apply(
        [prepare.TimeDelayEmbed(5), prepare.Standardize(), prepare.PCA(4, whiten)], recordings
    )
    found = np.vstack([array[2:-2] for array in found])
    np.testing.assert_allclose(found * np.sign(found[0] * wanted[0]), wanted, atol=1e-8)


@pytest.mark.parametrize("lags", [2, 15])
@pytest.mark.parametrize("dtype, tolerance", [(np.float32, 1e-4), (np.float64, 1e-11)])
def test_lagged_products_over_many_chunks(lags, dtype, tolerance):
    rng = np.random.default_rng(lags)
    x, matrix = rng.normal(size=(7000, 3)).astype(dtype), rng.normal(size=(lags, 3, 4))
    counted, centre = rng.random(len(x) - lags + 1) < 0.9, np.array([0.5, 0, -1])
    copy = embedded(x - centre, lags)[counted]
    found = lagged.project(x, centre, matrix, np.flatnonzero(counted), dtype)
    np.testing.assert_allclose(found, copy @ matrix.reshape(-1, 4), atol=tolerance)
    gram, sums = lagged.products(x, centre, counted, lags)
    np.testing.assert_allclose(np.hstack(gram), copy[:, :3].T @ copy, atol=1e-8)
    np.testing.assert_allclose(sums, copy[:, :3].sum(0))


def test_embedding_then_pca_holds_no_embedded_copy():
    x = np.random.default_rng(0).normal(size=(50_000, 10))
    tracemalloc.start()
    prepare.apply([prepare.TimeDelayEmbed(41), prepare.Standardize(), prepare.PCA(5)], x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 41 * x.nbytes / 5


def test_filters_keep_the_band_and_find_its_envelope():
    time = np.arange(4000) / 200
    slow = 2 + np.sin(2 * np.pi * 0.5 * time)
    data = pyrodyn.read(
        slow * np.sin(2 * np.pi * 10 * time) + np.sin(2 * np.pi * 60 * time) + 5, 200
    )
    found = prepare.apply(
        [prepare.Bandpass(6, 15), prepare.Resample(80), prepare.AmplitudeEnvelope(3)], data
    )[0]
    np.testing.assert_allclose(found[300:-300, 0], slow[300:-300], atol=0.04)


def test_what_is_learnt_is_applied_to_new_data():
    x, steps = two_states()[0], [prepare.Standardize(pooled=True), prepare.PCA(2)]
    fit = quick("HMM", x, prepare=steps)
    np.testing.assert_allclose(fit.prepared(x[:20])[0], fit.prepared()[0][:20])
    assert not steps[1]._learnt


def test_orthogonalize_finds_the_closest_uncorrelated_signals():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 4)) @ (np.eye(4) + 0.3 * rng.normal(size=(4, 4)))
    x -= x.mean(0)
    scales = np.ones(4)
    for _ in range(500):  # Colclough's iteration on the samples themselves
        left, _, right = np.linalg.svd(x * scales, full_matrices=False)
        scales = np.sum(x * (left @ right), 0)
    np.testing.assert_allclose(
        prepare.apply([prepare.Orthogonalize()], x)[0], left @ right * scales, atol=1e-6
    )


def test_covariances_map_back_to_channels_and_give_spectra():
    source = signal.lfilter([1], [1, -1.2, 0.8], np.random.default_rng(0).normal(size=8003))
    x = np.column_stack([source[3:], source[:-3]]) + np.random.default_rng(1).normal(size=(8000, 2))
    steps = [prepare.TimeDelayEmbed(21), prepare.PCA(42), prepare.Standardize()]
    fit = quick(pyrodyn.HMM(1), pyrodyn.read(x, 100), prepare=steps)
    np.testing.assert_allclose(fit.channel_covariances()[0], np.cov(x.T), atol=0.1)
    lagged = fit.channel_covariances(lagged=True)
    assert lagged[0, :, 1, 0].idxmax("lag") == 3
    psd = pyrodyn.analysis.covariance_spectra(lagged)["psd"][0, 0]
    assert abs(psd.idxmax("frequency") - 13.3) < 0.6 and psd.integrate(
        "frequency"
    ) == pytest.approx(x[:, 0].var(), rel=0.02)
