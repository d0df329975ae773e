import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import quick
from scipy import signal, stats

import pyrodyn
from pyrodyn import InputError, analysis, read, simulate

RNG = np.random.default_rng(0)


@pytest.fixture(scope="module")
def networks():
    return simulate.oscillating_networks(
        20_000, 3, 9, frequencies=[8, 20, 32], mean_lifetime=2, n_recordings=2
    )


def test_summaries_by_hand_with_a_gap():
    path = xr.DataArray(
        [0, 0, 1, 0, -1, 0, 0, 0, 1, 1, 0],
        dims="time",
        attrs={"n_states": 3, "sampling_frequency": 10},
    )
    found = analysis.summarize(path).isel(recording=0)
    np.testing.assert_allclose(found["fractional_occupancy"], [0.7, 0.3, 0])
    np.testing.assert_allclose(found["mean_lifetime"], [0.175, 0.15, np.nan])
    np.testing.assert_allclose(found["mean_interval"], [0.15, np.nan, np.nan])
    np.testing.assert_allclose(found["switching_rate"], [4, 2, 0])
    assert analysis.transitions(path)["count"][0, :2, :2].values.tolist() == [[3, 2], [2, 1]]
    assert analysis.visits(path)["censored"].values.tolist() == [True] * 4 + [False] * 2
    assert analysis.summarize(path.values)["mean_lifetime"].attrs["units"] == "samples"


def test_credible_intervals_cover_the_truth(truth, hmm):
    order = analysis.match_states(truth.state_paths, hmm.state_paths())
    found = analysis.relabel(analysis.summarize(hmm.sample_paths(n_paths=50), credible=0.99), order)
    actual = analysis.summarize(truth.state_paths)["fractional_occupancy"]
    inside = (found["fractional_occupancy_lower"] <= actual) & (
        actual <= found["fractional_occupancy_upper"]
    )
    assert (
        inside.mean() > 0.75
        and (found["fractional_occupancy_upper"] - found["fractional_occupancy_lower"]).max() < 0.05
    )
    with pytest.raises(InputError, match="needs paths"):
        analysis.summarize(hmm.time_courses())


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


def test_modes_and_long_range_structure():
    truth = simulate.soft_mixing(5000, 3, 2)
    alpha, found = truth.time_courses[0], analysis.summarize_modes(truth.time_courses)
    np.testing.assert_allclose(found["correlation"][0], np.corrcoef(alpha.values.T))
    np.testing.assert_allclose(analysis.correlate(alpha, alpha), found["correlation"][0])
    active = analysis.activations(truth.time_courses)[0]
    assert (alpha.where(active == 1).min("time") > alpha.where(active == 0).max("time")).all()
    assert analysis.time_course_spectra(truth.time_courses, 4)[0, 0].idxmax("frequency") == 1
    regular, memoryless = (
        simulate.semi_markov(100_000, 2, 1, shape=20, scale=1),
        simulate.markov(100_000, 2, 1),
    )
    assert analysis.fano_factor(regular.state_paths, [500]).max() < 0.1
    assert analysis.fano_factor(memoryless.state_paths, [500]).mean() == pytest.approx(
        0.475, rel=0.25
    )


def test_evoked_responses_line_up_with_events():
    onsets = np.arange(1, 40, 2.0)
    x = RNG.normal(size=(4000, 2))
    x[(np.arange(4000) - 120) % 200 < 30] *= 10
    x[290:310] = np.nan
    data = read(x, 100, events=pd.DataFrame({"onset": onsets, "trial_type": "cue"}))
    courses = quick("HMM", data, prepare=[pyrodyn.prepare.TimeDelayEmbed(3)]).time_courses()
    with pytest.warns(pyrodyn.DataWarning, match="Left out 1 of 20"):
        trials = analysis.epoch(data, courses, "cue", (-0.2, 0.8), baseline=(-0.2, 0))
    xr.testing.assert_allclose(
        trials.mean("trial"),
        analysis.evoked(data, courses, "cue", (-0.2, 0.8), (-0.2, 0))[0].drop_vars("recording"),
    )
    times = trials["time"][
        (analysis.evoked_test(trials)["p"] < 0.05).any("state")
        & (abs(trials.mean("trial")).max("state") > 0.5)
    ]
    assert 0.18 <= times.min() <= 0.21 and 0.48 <= times.max() <= 0.51
    with pytest.raises(InputError, match="labels are: cue"):
        analysis.epoch(data, courses, "go")


def study(rng, effect=0.0, everyone=False):
    """Sixteen observations of correlated features, with a confound that follows the design."""
    group = np.arange(16) % 2
    age = rng.normal(size=16) + group
    values = rng.normal(size=(16, 8)) + rng.normal(size=(16, 1)) + 2 * (age - age.mean())[:, None]
    values[:, 3] += effect * (group | everyone)
    labels = {"group": group, "age": age, "score": group + rng.normal(size=16) / 4}
    return xr.DataArray(
        values, {k: ("recording", v) for k, v in labels.items()}, ("recording", "state")
    )


TESTS = {
    "groups": lambda v, **o: analysis.group_test(v, "group", covariates="age", **o),
    "trait": lambda v, **o: analysis.trait_test(v, "score", covariates=["age"], **o),
    "evoked": lambda v, **o: analysis.evoked_test(v, covariates="age", **o),
    "paired": lambda v, **o: analysis.paired_test(
        v - 2 * v["age"], "group", np.arange(16) // 2, **o
    ),
}


@pytest.mark.parametrize("name", TESTS)
def test_permutation_tests_hold_their_error_rate_and_find_an_effect(name):
    rng = np.random.default_rng(1)
    errors = sum(
        bool((TESTS[name](study(rng), n_permutations=199, seed=i)["p"] <= 0.05).any())
        for i in range(300)
    )
    low, high = stats.binom(300, 0.05).interval(0.999)
    assert low <= errors <= high
    assert np.flatnonzero(TESTS[name](study(rng, 8.0, name == "evoked"))["p"] < 0.01).tolist() == [
        3
    ]


def test_permutation_statistics_equal_scipy():
    values = study(np.random.default_rng(2))
    found = analysis.group_test(values, "group")
    np.testing.assert_allclose(found["t"], stats.ttest_ind(values[1::2], values[::2]).statistic)
    np.testing.assert_allclose(
        found["effect"], values[1::2].mean("recording") - values[::2].mean("recording")
    )
    exact = stats.permutation_test((values[:8, 0].values,), np.mean, permutation_type="samples")
    assert analysis.evoked_test(values[:8, :1])["p"].item() == pytest.approx(exact.pvalue)
    repeated = values.assign_coords(subject=("recording", np.arange(16) % 8))
    assert analysis.group_test(repeated, "group").attrs["n_observations"] == 8


def test_selected_states_keep_their_numbers_and_channels_must_match(networks, truth):
    some = [courses.sel(state=[2]) for courses in networks.time_courses]
    found, every = (analysis.welch(networks.data, c)["psd"] for c in (some, networks.time_courses))
    xr.testing.assert_allclose(found, every.sel(state=[2]))
    with pytest.raises(InputError, match="same channels"):
        analysis.riemannian_distance(
            truth.covariances, truth.covariances.assign_coords(channel=list("abcd"))
        )


def test_silent_stretches_of_counts_are_data():
    counts = RNG.poisson(np.repeat([[0.02, 0.02], [5, 5]], 500, axis=0))
    fit = quick(pyrodyn.HMM(2, pyrodyn.observations.Poisson()), counts)
    np.testing.assert_allclose(
        analysis.dual_estimate(counts, fit.time_courses())["mean"][0], fit.means, atol=0.02
    )
