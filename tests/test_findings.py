"""Findings are real: states are not people, dynamics are not noise, and coherence is not chance."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from files import noise
from helpers import quick
from scipy import signal, stats

import pyrodyn
from pyrodyn import HMM, FitWarning, InputError, analysis, observations, plot, prepare, read
from pyrodyn.cli import main
from pyrodyn.data.surrogates import surrogate

PATH = np.arange(600) // 20 % 2
LOUDNESS = np.array([[2, 2, 1, 1], [1, 1, 2, 2]])


def person(seed, run=0):
    """Two states, seen through a symmetric mixing of the person's own."""
    own = noise(4, 4, seed=seed)
    return (noise(600, 4, seed=100 + 10 * seed + run) * LOUDNESS[PATH]) @ (own @ own.T + np.eye(4))


def people(seeds, **labels):
    arrays = [person(seed, run) for seed in seeds for run in (0, 1)]
    return read(arrays, 100, labels={"subject": np.repeat(seeds, 2), **labels})


def autocorrelated(n, seed=0, dof=np.inf):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 3)) @ np.triu(np.ones((3, 3)))
    x = x if np.isinf(dof) else x / np.sqrt(rng.chisquare(dof, (n, 1)) / dof)
    return signal.lfilter([1], [1, -0.8], x, axis=0)


def test_alignment_is_each_subjects_shrunken_symmetric_whitening():
    from scipy.linalg import fractional_matrix_power

    data = people([0, 1, 2])
    own = [np.vstack([r.values for r in data[2 * i : 2 * i + 2]]) for i in range(3)]
    covariances = [np.cov(x.T, bias=True) for x in own]
    pooled = np.mean(covariances, axis=0)
    shrunken = (
        1200 * covariances[1] + 12 * pooled * np.trace(covariances[1]) / np.trace(pooled)
    ) / 1212
    expected = (own[1] - own[1].mean(0)) @ fractional_matrix_power(shrunken, -0.5)
    found = prepare.apply([prepare.AlignCovariances()], data)
    np.testing.assert_allclose(np.vstack(found[2:4]), expected, atol=1e-8)
    alone = read([r.values for r in data], labels={"subject": range(6)})
    by_recording = prepare.apply([prepare.AlignCovariances("recording")], data)
    np.testing.assert_allclose(
        by_recording, prepare.apply([prepare.AlignCovariances()], alone), atol=1e-8
    )


def test_alignment_turns_people_into_states_and_serves_new_people(tmp_path):
    data = people([0, 1, 2, 3])
    with pytest.warns(FitWarning, match="explains .* of the states' entropy"):
        assert quick(HMM(2), data).diagnostics["identity"] > 0.5
    quick(HMM(2), data, prepare=[prepare.AlignCovariances()]).save(tmp_path / "fit.nc")
    fit = pyrodyn.load(tmp_path / "fit.nc")
    assert fit.diagnostics["identity"] < 0.02
    assert analysis.dice([PATH] * 2, fit.state_paths(people([7]))) > 0.85
    np.testing.assert_allclose(fit.time_courses(data[:1])[0], fit.time_courses()[0], atol=1e-6)
    # Mapped back, the states average to the covariance of an average person.
    average = np.tensordot(fit.diagnostics["occupancy"], fit.channel_covariances().values, 1)
    pooled = np.mean([np.cov(r.values.T) for r in data], axis=0)
    np.testing.assert_allclose(average, pooled, atol=0.15 * pooled.max())


def spoilt(kind):
    arrays = [noise(600, 4, seed=i) * LOUDNESS[PATH] for i in range(6)]
    if kind == "one recording":
        arrays[2] = noise(600, 4) @ np.triu(np.ones((4, 4))) / 3
    for x in arrays:
        if kind == "one channel":
            x[100:200, 3] *= 10
        if kind == "a few outliers":
            x[300:303] *= 30
    return arrays


@pytest.mark.parametrize(
    ("kind", "detail"),
    [
        ("one recording", "recording-2"),
        ("one channel", "power of '3'"),
        ("a few outliers", "of the time"),
    ],
)
def test_a_state_that_is_an_artefact_is_named(kind, detail):
    with pytest.warns(FitWarning, match=f"State . is {kind}: .*{detail}"):
        fit = quick(HMM(3), spoilt(kind), n_restarts=2)
    assert sorted(s["verdict"] for s in fit.diagnostics["states"]) == sorted(
        [kind, *["ordinary"] * 2]
    )
    assert fit.diagnostics["one_state_recordings"] == ["recording-2"] * (kind == "one recording")


def test_surrogates_keep_cross_spectra_gaps_and_if_asked_heavy_tails():
    x = autocorrelated(20_000, dof=5)
    x[500:521] = np.nan
    phase, tails = (surrogate(read(x), kind, [0])[0].values for kind in ("phase", "heavy_tails"))
    for part in (slice(0, 500), slice(521, None)):
        a, b = (np.fft.rfft(each[part], axis=0) for each in (x, phase))
        np.testing.assert_allclose(b[:, 0] * b[:, 1].conj(), a[:, 0] * a[:, 1].conj(), rtol=1e-6)
    for each in (phase, tails):
        assert (
            np.isnan(each[500:521]).all()
            and abs(np.corrcoef(x[521:, 0], each[521:, 0])[0, 1]) < 0.1
        )
    own, kept = (signal.csd(*each[521:, :2].T, nperseg=16)[1] for each in (x, tails))
    np.testing.assert_allclose(kept, own, rtol=0.2)
    shocks = [stats.kurtosis(each[522:, 0] - 0.8 * each[521:-1, 0]) for each in (x, phase, tails)]
    assert abs(shocks[1]) < 0.2 and shocks[2] == pytest.approx(shocks[0], rel=0.15)


def test_the_null_test_tells_switching_from_autocorrelation():
    options = {"n_surrogates": 9, "n_epochs": 10, "progress": False}
    x = autocorrelated(1200)
    stationary = pyrodyn.null_test(HMM(2), x, **options)
    assert stationary.gain > 0.05  # which a Bayes factor would call decisive
    assert stationary.gain == pytest.approx(stationary.null.mean(), abs=3 * stationary.null.std())
    switching = pyrodyn.null_test(HMM(2), x * np.tile(1 + 4 * PATH, 2)[:, None], **options)
    assert switching.p == 0.1 and switching.gain > switching.null.max()


@pytest.mark.parametrize(
    ("observation", "x"),
    [
        (observations.Autoregressive(1), autocorrelated(2000)),
        (
            observations.StudentT(),
            noise(2000, 1) / np.sqrt(np.mean(noise(2000, 3, seed=1) ** 2, 1))[:, None],
        ),
    ],
)
def test_the_static_model_has_the_fits_own_observations(observation, x):
    fit = quick(HMM(2, observation), x[:1000], n_epochs=10)
    table = pyrodyn.compare({"two": fit}, x[1000:])
    assert table["log_bayes_factor"].item() < 5 and repr(observation) in table.attrs["static"]


def test_autocorrelated_data_get_a_warning_and_white_data_none(recwarn):
    pyrodyn.compare({"two": quick(HMM(2), noise(300, 2))}, noise(300, 2, seed=1))
    assert not [w for w in recwarn if "autocorrelated" in str(w.message)]
    with pytest.warns(FitWarning, match="autocorrelated.*null_test"):
        pyrodyn.sweep(HMM(2), autocorrelated(300), n_folds=2, n_epochs=2, progress=False)


@pytest.mark.parametrize("subjects", [[0, 0, 1, 1, 2, 2], [0, 1, 2], [0, 0, 1, 2, 3, 4, 5]])
def test_folds_never_put_a_subject_on_both_sides(subjects):
    data = read(list(noise(len(subjects), 50, 2)), labels={"subject": subjects})
    tested = []
    for train, test in data.folds(5):
        assert not set(train.labels["subject"]) & set(test.labels["subject"])
        tested += test.names
    assert sorted(tested) == data.names


@pytest.mark.parametrize(
    "method", [analysis.multitaper, analysis.welch, analysis.regression_spectra]
)
def test_coherence_does_not_follow_occupancy(method):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4, 8000, 6))
    x[..., 1] += x[..., 0]  # one pair has a coherence of 0.707
    courses = [np.eye(2)[np.repeat(rng.random(80) < 0.85, 100).astype(int)] for _ in x]

    def mean(**options):
        spectra = method(read(list(x), 100), courses, window=1.0, **options)
        return analysis.coherence_networks(spectra, (5, 45)).mean("recording").values

    found, (rows, columns) = mean(), np.triu_indices(4, 1)
    np.testing.assert_allclose(found[:, 2 + rows, 2 + columns].mean(axis=1), 0, atol=0.02)
    np.testing.assert_allclose(found[:, 0, 1], 0.5**0.5, atol=0.03)
    assert mean(debias=False)[0, 2, 3] > 0.08


def test_maps_are_relative_to_the_mean_over_time_and_one_state_does_not_flatten_the_rest():
    values = np.array([[1.0, 2], [2, 1], [3, 3], [500, 0]])
    weight = ("state", [5, 4, 1, 0.001])
    maps = xr.DataArray(
        values, {"state": range(4), "channel": ["a", "b"], "weight": weight}, ("state", "channel")
    )
    axes = plot.channel_maps(maps).axes[0]
    drawn = axes.images[0].get_array()
    np.testing.assert_allclose(drawn[:3], (values - np.average(values, 0, weight[1]))[:3])
    assert (
        abs(drawn[3]).max() <= abs(drawn[:3]).max() and "÷" in axes.get_yticklabels()[3].get_text()
    )


def test_the_seed_papers_analyses():
    modes = np.where(np.eye(2)[PATH] > 0, 0.8, 0.2) + 0.02 * noise(600, 1) * [1, -1]
    mixtures = analysis.activation_mixtures([modes])
    np.testing.assert_allclose(mixtures["mean"], [[-np.log(4), np.log(4)]] * 2, atol=0.05)
    assert len(plot.activation_mixtures(mixtures).axes) == 2
    own = xr.DataArray([np.eye(2), 3 * np.eye(2)])
    mixed = xr.DataArray([1.4 * np.eye(2), 2.6 * np.eye(2)])
    shares = analysis.state_composition([PATH], mixed, [modes], own)
    np.testing.assert_allclose(shares, [[0.8 / 1.4, 0.6 / 1.4], [0.2 / 2.6, 2.4 / 2.6]], atol=0.01)

    on = np.arange(6000) // 100 % 3 == 1
    x = noise(6000, 1) + 3 * (on * np.sin(0.4 * np.pi * np.arange(6000)))[:, None]  # 20 Hz
    data = read(x, 100, events=pd.DataFrame({"onset": np.arange(1, 58, 3.0), "label": "go"}))
    correlations = analysis.band_correlation(data, [on.astype(int)]).sel(state=1).squeeze()
    for band, edges in (("delta/theta", (1, 7)), ("beta", (13, 30))):
        filtered = signal.sosfiltfilt(
            signal.butter(5, edges, "band", fs=100, output="sos"), x[:, 0]
        )
        expected = np.corrcoef(on, abs(signal.hilbert(filtered)))[0, 1]
        assert correlations.sel(band=band) == pytest.approx(expected, abs=0.01)
    right, wrong = (
        analysis.reconstruction_error(data, [path.astype(int)], "go").sel(time=0.5).item()
        for path in (on, np.arange(6000) > 3000)
    )
    assert right < 15 and wrong > 60


def test_a_trait_is_predicted_only_if_it_is_there():
    subjects = np.repeat(np.arange(40), 2)
    features = noise(40, 6)[subjects] + 0.01 * noise(80, 6, seed=1)
    labels = {
        "subject": subjects,
        "real": features[::2, 0][subjects],
        "none": noise(40, seed=2)[subjects],
    }
    values = xr.DataArray(
        features, {k: ("recording", v) for k, v in labels.items()}, ("recording", "state")
    )
    assert analysis.predict_trait(values, "real", n_folds=3)["score"] > 0.95
    assert analysis.predict_trait(values, "none", n_folds=3)["score"] < 0.2
    sides = np.where(labels["real"] > 0, "left", "right")
    assert analysis.predict_trait(values, sides, n_folds=3)["score"] > 0.8


def test_fast_data_are_resampled_for_the_papers_lags():
    data = read(noise(6000, 1), 1000)
    options = {"n_states": 2, "n_epochs": 1, "init": "random", "progress": False}
    assert (
        "100" in pyrodyn.pipelines.bursts(data, **options)["0"].fit._record.facts["preparation"][0]
    )
    with pytest.warns(pyrodyn.DataWarning, match="21 lags at 1000 Hz span 21 ms"):
        pyrodyn.pipelines.bursts(data, n_lags=21, **options)


def test_a_study_in_one_command(tmp_path, capsys):
    for subject in range(6):
        for task, share in (("rest", 0.3), ("sums", 0.7)):
            path = (np.arange(600) % 50 < 50 * share).astype(int)
            x = noise(600, 4, seed=subject + int(10 * share)) + 3 * path[:, None] * [1, -1, 0, 0]
            np.save(tmp_path / f"sub-{subject}_task-{task}_bold.npy", x)
    (tmp_path / "events.tsv").write_text("onset\ttrial_type\n50\tgo\n100\tgo\n")
    command = f"fmri {tmp_path} --sampling-frequency 1 --states 2 --out {tmp_path}/out --quiet"
    assert main([*command.split(), "--paired", "tusk"]) == 2
    assert "task" in capsys.readouterr().err and not (tmp_path / "out/fit.nc").exists()
    (tmp_path / "study.toml").write_text(
        'evoked = "go"\nevoked_window = [-5, 10]\nn_components = 3\n'
    )
    flags = f"--paired task --align --surrogates 1 --agreement 2 --format svg --config {tmp_path}/study.toml"
    assert main([*command.split(), *flags.split()]) == 0
    test = pd.read_csv(tmp_path / "out/paired_test.csv").query(
        "statistic == 'fractional_occupancy'"
    )
    np.testing.assert_allclose(abs(test["effect"]), 0.4, atol=0.05)
    means = xr.load_dataarray(tmp_path / "out/mean.nc").values
    assert (abs(means[:, :2]) > 0.5).all() and (abs(means[:, 2:]) < 0.15).all()
    page = (tmp_path / "out/report.html").read_text("utf-8")
    for part in ("Paired test of task", "stationary surrogates", "Agreement", "Evoked", "ordinary"):
        assert part in page
    assert (tmp_path / "out/figures/paired_test.svg").exists()


def test_the_null_test_is_a_command_and_refuses_one_state(tmp_path, capsys):
    np.save(tmp_path / "x.npy", person(0))
    assert (
        main(f"null-test {tmp_path}/x.npy --states 2 --surrogates 2 --out {tmp_path}/out".split())
        == 0
    )
    assert "p = 0.333" in capsys.readouterr().out
    with pytest.raises(InputError, match="two or more"):
        pyrodyn.null_test(HMM(1), person(0))
