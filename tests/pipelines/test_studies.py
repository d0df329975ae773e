"""From raw arrays to the p value: small versions of benchmarks/null_pipelines.py, and `apply`."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import pyrodyn
from pyrodyn import analysis, pipelines

QUIET = {"progress": False}


def drifting(seed):
    """Two conditions that differ only in length. Each recording's mixing drifts by one law."""
    rng, arrays = np.random.default_rng(seed), []
    for _ in range(16):
        head = np.eye(6) + 0.15 * rng.normal(size=(6, 6))
        for length in (1500, 400):
            gain = 1 + np.repeat(rng.random(length // 25) < 0.3, 25)[:, None]
            sources = gain * lfilter([1], [1, -0.5], rng.normal(size=(length, 6)), axis=0)
            arrays.append(sources @ (head @ (np.eye(6) + 0.2 * rng.normal(size=(6, 6)))).T)
    return pyrodyn.read(
        arrays, 100, labels={"subject": np.arange(32) // 2, "task": ["a", "b"] * 16}
    )


@pytest.mark.parametrize("way", ["align", "individual"])
def test_conditions_that_differ_only_in_length_do_not_differ(way):
    options = {way: "subject", "paired": "task", "n_lags": 3, "n_components": 12, "tolerance": 1e-3}
    found = [pipelines.tde_hmm(drifting(seed), 2, **options, **QUIET) for seed in range(3)]
    t = np.array(
        [abs(each["paired_test"]["t"].sel(statistic="fractional_occupancy")[0]) for each in found]
    )
    assert np.mean(t**2) < 3.5  # it is about 1 under the null, and over 15 if lengths weigh
    assert (found[0].fit.state_paths()[0] >= 0).sum() == 1498  # decoded whole


def test_a_fall_in_amplitude_is_kept_and_found_in_its_band():
    rng, time, arrays = np.random.default_rng(0), np.arange(2000) / 100, []
    for gain in rng.uniform(0.2, 5, 10):
        for amplitude in (6, 3):
            alpha = np.repeat(rng.random(40) < 0.5, 50) * np.sin(2 * np.pi * 10 * time)
            arrays.append(gain * (rng.normal(size=(2000, 3)) + amplitude * alpha[:, None]))
    data = pyrodyn.read(
        arrays, 100, labels={"subject": np.arange(20) // 2, "task": ["a", "b"] * 10}
    )
    found = pipelines.tde_hmm(data, 2, n_lags=7, paired="task", **QUIET)
    power = analysis.power_maps(found["spectra"], (7, 13)).mean("channel")
    bursts = int(power.mean("recording").argmax("state"))
    assert (power[1::2, bursts].values / power[::2, bursts].values).mean() == pytest.approx(
        0.25, abs=0.05
    )
    test = found["paired_power_test"].sel(state=bursts)
    assert test["p"].sel(band="alpha").max() < 0.01
    np.testing.assert_allclose(test["effect"].sel(band="alpha"), np.log(0.25), atol=0.2)
    assert found["paired_connectivity_test"]["p"].min() < 0.01


def test_a_sites_effect_is_not_a_groups_and_a_true_connection_is_found():
    rng, site = np.random.default_rng(0), np.arange(32) // 16
    group, arrays = (np.arange(32) % 16 < 4 + 8 * site) * 1, []
    for own_site, own_group in zip(site, group):
        path = np.repeat(rng.random(60) < (0.3, 0.7)[own_site], 5)
        x = rng.normal(size=(300, 4))
        x[:, 3] += own_group * x[:, 2]
        arrays.append(x + 3 * np.outer(path, [1, -1, 0, 0]))
    data = pyrodyn.read(arrays, 0.5, labels={"site": site, "group": group})
    plain, blocked = (
        pipelines.fmri(data, 2, group="group", blocks=b, **QUIET) for b in (None, "site")
    )
    assert plain["group_test"]["p"].min() < 0.05 < blocked["group_test"]["p"].min()
    edges = blocked["group_connectivity_test"]
    assert edges["p"].sel(channel="2", channel_2="3").max() < 0.01
    assert edges["t"].sel(channel="3", channel_2="2").isnull().all()


@pytest.mark.parametrize("n_people", [1, 8])
def test_kinds_of_event_are_compared_under_an_applied_fit(n_people, tmp_path):
    rng, onsets = np.random.default_rng(0), np.arange(2, 50, 2.0)
    events = pd.DataFrame({"onset": onsets, "duration": 0.0, "label": ["left", "right"] * 12})
    arrays = []
    for _ in range(n_people + 1):
        path = np.repeat(rng.random(260) < 0.3, 4)
        path[(20 * onsets[::2, None] + np.arange(8, 12)).astype(int)] = True  # after "left" alone
        arrays.append(rng.normal(5.0 * path[:, None], size=(1040, 2)))
    fit = pyrodyn.fit(pyrodyn.HMM(2), pyrodyn.read(arrays[0], 20), **QUIET)
    fit.save(tmp_path / "fit.nc")
    data = pyrodyn.read(arrays[1:], 20, events=events)
    found = pipelines.apply(tmp_path / "fit.nc", data, evoked=["left", "right"], **QUIET)
    test = found["evoked_contrast_test"]
    assert test.attrs["contrast"] == "right - left"
    assert 0.4 <= abs(test["t"]).isel(state=0).idxmax("time") < 0.6
    assert found["score"]["per_sample"].mean() == pytest.approx(fit.score(data).per_sample)
    assert found["summary"].equals(analysis.summarize(fit.state_paths(data)))


def test_an_applied_fit_says_what_it_was_trained_on_and_names_reused_labels(tmp_path):
    arrays = [r.values for r in pyrodyn.simulate.markov(300, 2, 3, n_recordings=5).data]
    train = pyrodyn.read(arrays[:3], labels={"subject": ["ann", "bo", "cy"]})
    new = pyrodyn.read(arrays[3:], labels={"subject": ["bo", "di"]})
    model = pyrodyn.HMM(2, pyrodyn.observations.Individual())
    results = pipelines.apply(pyrodyn.fit(model, train, n_epochs=2, progress=False), new)
    (reused,) = (text for text in results.warnings if "labelled" in text)
    assert "bo" in reused and "di" not in reused.split(",")[0]
    results.save(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "other data: 900 samples" in page and "learnt linear map" in page
    assert "published pipeline" not in page


def test_lifetimes_are_compared_over_equally_many_runs():
    arrays = [r.values for r in pyrodyn.simulate.markov(300, 2, 3, n_recordings=6).data]
    labels = {"subject": [1, 1, 1, 2, 2, 2], "task": list("aababa")}
    data = pyrodyn.read(arrays, labels=labels)
    fit = pyrodyn.fit(pyrodyn.HMM(2), data, progress=False)
    tested = pipelines.measures.timing(fit, data.labels["task"])
    is_used = tested["mean_lifetime"].notnull().any("state").values
    assert is_used.tolist() == [True, False, True, True, True, False]
    assert tested["fractional_occupancy"].notnull().all()


def test_unequal_lengths_with_few_visits_earn_a_warning():
    arrays = [r.values for r in pyrodyn.simulate.markov(600, 2, 3, stay=0.98, n_recordings=4).data]
    data = pyrodyn.read([*arrays[:2], *(x[:80] for x in arrays[2:])], labels={"g": list("aabb")})
    fit = pyrodyn.fit(pyrodyn.HMM(2), data, progress=False)
    with pytest.warns(pyrodyn.DataWarning, match="visits to each state"):
        pipelines.measures.timing(fit, data.labels["g"])
