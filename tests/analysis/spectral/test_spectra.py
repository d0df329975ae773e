"""Spectra, wavelets and envelopes, against SciPy and simulated truth."""

import numpy as np
import pytest
import xarray as xr
from scipy import signal, stats

from pyrodyn import InputError, analysis, read, simulate

RNG = np.random.default_rng(0)


@pytest.fixture(scope="module")
def networks():
    return simulate.oscillating_networks(
        20_000, 3, 9, frequencies=[8, 20, 32], mean_lifetime=2, n_recordings=2
    )


@pytest.mark.parametrize("length", [64, 101])
def test_static_spectra_equal_scipy(length):
    x = (
        signal.lfilter([1, 1], [1, -0.5], RNG.normal(size=(3000, 2)), axis=0)
        @ [[1, 0.5], [0, 1]]
        * 1e-13
        + 1e-12
    )
    x[:, 1] = np.roll(x[:, 1], 2)
    found = analysis.welch(read(x, 100), window=length / 100).isel(recording=0)
    frequencies, psd = signal.welch(x.T, 100, nperseg=length)
    np.testing.assert_allclose(found["frequency"], frequencies)
    np.testing.assert_allclose(found["psd"], psd, rtol=1e-3)
    np.testing.assert_allclose(
        found["coherence"][0, 1] ** 2, signal.coherence(*x.T, nperseg=length)[1], atol=1e-3
    )
    tapered = analysis.multitaper(read(x, 100), window=length / 100).isel(recording=0)
    cross = [
        np.mean(
            [
                signal.csd(x[:, 0], y, 100, taper, noverlap=0)[1]
                for taper in signal.windows.dpss(length, 4, 7)
            ],
            0,
        )
        for y in x.T
    ]
    np.testing.assert_allclose(tapered["psd"][0], cross[0].real, rtol=1e-3)
    np.testing.assert_allclose(
        tapered["coherence"][0, 1],
        abs(cross[1]) / np.sqrt(tapered["psd"].prod("channel")),
        atol=1e-3,
    )
    sliding = analysis.spectrogram(read(x, 100), window=length / 100, step=0.1)[0]
    _, times, wanted = signal.spectrogram(x[:, 0], 100, "hann", length, length - 10)
    np.testing.assert_allclose(sliding[:, 0].T, wanted, atol=1e-4 * wanted.max())
    np.testing.assert_allclose(sliding["time"], times)


@pytest.mark.parametrize(
    "method", [analysis.multitaper, analysis.welch, analysis.regression_spectra]
)
def test_state_spectra_recover_frequency_power_and_coherence(networks, method):
    spectra = method(networks.data, networks.time_courses, window=1.0).mean("recording")
    wanted = 1 + networks.parameters["amplitude"] ** 2 / 2
    np.testing.assert_allclose(analysis.power_maps(spectra), wanted, rtol=0.15)
    for k, frequency in enumerate([8, 20, 32]):
        own = spectra.isel(state=k)
        assert abs(own["psd"][3 * k].idxmax("frequency") - frequency) <= 3
        network = analysis.coherence_networks(own, (frequency - 1, frequency + 1))
        assert network[3 * k, 3 * k + 1] > 0.8
        kept = analysis.threshold(
            analysis.coherence_networks(own, (frequency - 1, frequency + 1)), 92
        )
        assert (
            np.count_nonzero(kept[3 * k : 3 * k + 3, 3 * k : 3 * k + 3])
            == np.count_nonzero(kept)
            == 6
        )


def test_regression_spectra_are_the_papers_regression():
    truth = simulate.soft_mixing(3000, 3, 2)
    found = analysis.regression_spectra(
        truth.data, truth.time_courses, window=0.16, step=0.04, n_sub_windows=2, level="one_sd"
    )
    power = signal.spectrogram(truth.data[0].values[:, 0], 250, "hann", 20, 10)[2].T
    taper = signal.get_window("hann", 20) ** 2
    alpha = (
        np.lib.stride_tricks.sliding_window_view(truth.time_courses[0].values, 20, 0)[::10]
        @ taper
        / taper.sum()
    )
    power, alpha = ((v[:-2] + v[2:]) / 2 for v in (power, alpha))
    slopes = np.linalg.pinv(stats.zscore(alpha), 1e-6) @ power
    np.testing.assert_allclose(found["relative_psd"][0, :, 0], slopes, atol=1e-4 * power.mean())
    np.testing.assert_allclose(found["psd"][0, :, 0], slopes + power.mean(0), rtol=1e-3)


def test_spectra_keep_out_of_gaps_and_find_their_recording(networks):
    x = networks.data[0].values.copy()
    x[1000:1500] = np.nan
    whole, parts = (
        analysis.welch(read(x, 100))["psd"][0],
        analysis.welch(read([x[:1000], x[1500:]], 100))["psd"],
    )
    np.testing.assert_allclose(whole, (9 * parts[0] + 184 * parts[1]) / 193, rtol=1e-4)
    swapped = analysis.multitaper(networks.data[[1, 0]], networks.time_courses, coherence="mean")
    straight = analysis.multitaper(networks.data, networks.time_courses)
    xr.testing.assert_allclose(swapped["psd"], straight["psd"])
    xr.testing.assert_allclose(
        swapped["coherence"], straight["coherence"].weighted(straight["weight"]).mean("recording")
    )


def test_bands_wavelets_and_reconstruction(networks):
    spectra = analysis.welch(networks.data, networks.time_courses, window=0.5)
    np.testing.assert_allclose(
        analysis.frequency_bands(spectra, 3).idxmax("frequency"), [8, 20, 32], atol=2
    )
    on = networks.time_courses[0].sel(state=1, drop=True)
    for power in (
        analysis.wavelet(networks.data, [8, 20])[0],
        analysis.reconstruct_spectrogram(spectra, networks.time_courses)[0],
    ):
        assert xr.corr(power.sel(channel="3", frequency=20), on) > 0.85
    white = analysis.wavelet(read(RNG.normal(size=20_000), 100), [20])[0]
    assert white.mean() == pytest.approx(1 / 50, rel=0.1)
    reversed_courses = [c.copy(data=c.values[::-1]) for c in networks.time_courses]
    right, wrong = (
        analysis.explained_power(networks.data, c).mean()
        for c in (networks.time_courses, reversed_courses)
    )
    assert right > 0.6 and wrong < 0.05


def test_amplitudes_envelope_networks_and_dual_estimates(networks):
    maps = analysis.summarize(networks.state_paths, networks.data)["mean_amplitude"].mean(
        "recording"
    )
    np.testing.assert_array_equal(maps > 1.8, networks.parameters["amplitude"] > 0)
    network = analysis.envelope_correlation(networks.data, band=(5, 11))[0]
    sections = signal.butter(5, (5, 11), "band", fs=100, output="sos")
    envelopes = abs(signal.hilbert(signal.sosfiltfilt(sections, networks.data[0].values.T)))
    np.testing.assert_allclose(network, np.corrcoef(envelopes), atol=0.005)
    assert np.count_nonzero(analysis.threshold(network)) == 6
    own = analysis.dual_estimate(networks.data, networks.state_paths)["covariance"][1, 2]
    np.testing.assert_allclose(
        own, np.cov(networks.data[1].values[networks.state_paths[1] == 2].T, bias=True)
    )
    mixed = simulate.soft_mixing(40_000, 3, 3)
    found = analysis.dual_estimate(mixed.data, mixed.time_courses, "regression")["covariance"][0]
    np.testing.assert_allclose(found, mixed.covariances, atol=0.02)


def test_selected_states_keep_their_numbers_and_channels_must_match(networks, truth):
    some = [courses.sel(state=[2]) for courses in networks.time_courses]
    found, every = (analysis.welch(networks.data, c)["psd"] for c in (some, networks.time_courses))
    xr.testing.assert_allclose(found, every.sel(state=[2]))
    with pytest.raises(InputError, match="same channels"):
        analysis.riemannian_distance(
            truth.covariances, truth.covariances.assign_coords(channel=list("abcd"))
        )
