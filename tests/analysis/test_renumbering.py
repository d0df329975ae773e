"""Relabelling a result equals analysing relabelled input."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pyrodyn
from pyrodyn import InputError
from pyrodyn import analysis as a
from pyrodyn._utils.lazy_list import Lazy

ORDER = np.array([2, 0, 3, 1])  # not its own inverse
FEW = {"n_permutations": 20}


def study(order):
    """A study whose states are numbered in this order, made without `relabel`."""
    rng = np.random.default_rng(0)
    events = [pd.DataFrame({"onset": [2.0, 4.0], "label": "go"})] * 6
    data = pyrodyn.read(list(rng.normal(size=(6, 600, 2))), sampling_frequency=100, events=events)
    paths, courses = [], []
    for recording in data:
        timeline = recording.timeline(np.array([[10, 600]]))
        path = np.repeat(np.cumsum(rng.choice([1, 1, 1, 2], 59)) % 4, 10)
        weights = 0.7 * np.eye(4)[path] + 0.3 * rng.dirichlet(np.ones(4), len(path))
        paths.append(timeline.label(weights[:, order].argmax(1), "state_path", n_states=4))
        courses.append(timeline.label(weights[:, order], "time_course", n_states=4))
    matrices = pyrodyn.simulate.random_covariances(4, 2)[order]
    covariances = xr.DataArray(matrices, {"state": range(4)}, ("state", "channel", "channel_2"))
    moves = rng.dirichlet(np.ones(4), (5, 2, 4))[:, :, order][..., order]
    dims = ("draw", "case", "state", "state_2")
    return SimpleNamespace(
        data=data,
        paths=paths,
        courses=courses,
        covariances=covariances.assign_coords(channel=data.channels, channel_2=data.channels),
        draws=xr.Dataset(
            {"transition": (dims, moves)},
            {"case": ["a", "b"], "state": range(4), "state_2": range(4)},
        ),
        lifetimes=a.summarize(paths)["mean_lifetime"],
        spectra=a.multitaper(data[:1], courses[:1]),
    )


BEFORE, AFTER = study(np.arange(4)), study(ORDER)
ANALYSES = {
    "activation_mixtures": lambda s: a.activation_mixtures(s.courses[:1]),
    "activations": lambda s: a.activations(s.courses[:1]),
    "amplitude_maps": lambda s: a.amplitude_maps(s.data, s.courses),
    "band_correlation": lambda s: a.band_correlation(s.data[:1], s.courses[:1]),
    "coherence_networks": lambda s: a.coherence_networks(s.spectra),
    "contrast": lambda s: a.contrast(s.draws, "a", "b"),
    "correlate": lambda s: a.correlate(s.paths, s.courses),
    "covariance_spectra": lambda s: a.covariance_spectra(s.covariances.expand_dims(lag=[-1, 0, 1])),
    "dual_estimate": lambda s: a.dual_estimate(s.data, s.courses),
    "envelope_correlation": lambda s: a.envelope_correlation(s.data, s.courses),
    "epoch": lambda s: a.epoch(s.data, s.courses),
    "evoked": lambda s: a.evoked(s.data, s.courses),
    "evoked_test": lambda s: a.evoked_test(a.evoked(s.data, s.courses) - 0.25, **FEW),
    "explained_power": lambda s: a.explained_power(s.data[:1], s.courses[:1]),
    "fano_factor": lambda s: a.fano_factor(s.paths, [0.5, 1]),
    "group_test": lambda s: a.group_test(s.lifetimes, list("ababab"), **FEW),
    "linear_test": lambda s: a.linear_test(s.lifetimes, pd.DataFrame({"x": range(6)}), "x", **FEW),
    "multitaper": lambda s: s.spectra,
    "paired_test": lambda s: a.paired_test(s.lifetimes, list("ababab"), list("xxyyzz"), **FEW),
    "power_maps": lambda s: a.power_maps(s.spectra),
    "predict_trait": lambda s: a.predict_trait(s.lifetimes, np.arange(6), n_folds=2),
    "reconstruct_spectrogram": lambda s: a.reconstruct_spectrogram(s.spectra, s.courses[:1]),
    "reconstruction_error": lambda s: a.reconstruction_error(s.data[:1], s.courses[:1]),
    "regression_spectra": lambda s: a.regression_spectra(s.data[:1], s.courses[:1]),
    "reliability": lambda s: a.reliability(s.lifetimes, [0, 1] * 3, np.arange(6) // 2),
    "riemannian_distance": lambda s: a.riemannian_distance(s.covariances, 2 * s.covariances, True),
    "rv_coefficient": lambda s: a.rv_coefficient(s.covariances, s.covariances, True),
    "state_composition": lambda s: a.state_composition(
        s.paths, s.covariances, BEFORE.courses, BEFORE.covariances
    ),
    "summarize": lambda s: a.summarize(s.paths, s.data),
    "summarize_modes": lambda s: a.summarize_modes(s.courses),
    "threshold": lambda s: a.threshold(s.covariances, 50),
    "time_course_spectra": lambda s: a.time_course_spectra(s.courses),
    "tinda": lambda s: a.tinda(s.paths, n_surrogates=5),
    "trait_test": lambda s: a.trait_test(s.lifetimes, np.arange(6), **FEW),
    "transitions": lambda s: a.transitions(s.paths),
    "visits": lambda s: a.visits(s.paths),
    "welch": lambda s: a.welch(s.data[:1], s.courses[:1]),
}
FORMS = {
    "paths": lambda s: s.paths,
    "paths with NaN in gaps": lambda s: s.paths[0].where(s.paths[0] >= 0),
    "paths made on demand": lambda s: Lazy(2, s.paths.__getitem__),
    "a cycle alone": lambda s: a.tinda(s.paths, n_surrogates=1)["order"],
    "the visits' states": lambda s: a.visits(s.paths)["state"],
    "visits in time order": lambda s: a.visits(s.paths[0]).sortby("onset"),
    "a table of visits": lambda s: a.visits(s.paths[0]).sortby("onset").to_dataframe(),
    "a long table": lambda s: a.transitions(s.paths).to_dataframe(),
    "a wide table": lambda s: s.lifetimes.to_pandas(),
    "a series": lambda s: s.lifetimes.mean("recording").to_series(),
    "a dictionary": lambda s: {"paths": s.paths, "more": {"lifetimes": s.lifetimes}},
    "a tree": lambda s: xr.DataTree.from_dict({"draws": s.draws}),
}
OF_NO_STATES = {"dice", "frequency_bands", "residual_checks", "spectrogram", "wavelet"}
TESTED_BELOW = {"match_states", "relabel", "sliding_window_states"}
FOREIGN = {"to_mne_annotations", "to_mne_raw"}


def assert_same(found, expected):
    if isinstance(expected, xr.DataArray | xr.Dataset):
        xr.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-7)
        assert found.attrs == expected.attrs
    elif isinstance(expected, pd.DataFrame | pd.Series):
        pd.testing.assert_frame_equal(pd.DataFrame(found), pd.DataFrame(expected))
    elif isinstance(expected, dict | xr.DataTree):
        for name in expected:
            assert_same(found[name], expected[name])
    else:
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)


@pytest.mark.parametrize("name", [*ANALYSES, *FORMS])
def test_relabelling_commutes_with_analysis(name):
    analyse = (ANALYSES | FORMS)[name]
    assert_same(a.relabel(analyse(BEFORE), ORDER), analyse(AFTER))


def test_the_table_has_every_analysis():
    assert {*ANALYSES, *OF_NO_STATES, *TESTED_BELOW, *FOREIGN} == set(a.__all__)


def test_clusters_and_simulations_keep_their_form(truth):
    clusters = a.sliding_window_states(BEFORE.data, 4, 50)
    moved = a.relabel(clusters, ORDER)
    np.testing.assert_array_equal(ORDER[moved.state_paths[0]], clusters.state_paths[0])
    np.testing.assert_array_equal(moved.correlations, clusters.correlations[ORDER])
    moved = a.relabel(truth, [1, 2, 0])
    assert moved.data is truth.data
    np.testing.assert_array_equal(moved.covariances, truth.covariances[[1, 2, 0]])
    assert a.match_states(moved.state_paths, truth.state_paths).tolist() == [1, 2, 0]


def test_one_selected_state_gets_its_new_number():
    counts = a.transitions(BEFORE.paths)["count"].sel(state=2, state_2=0)
    expected = a.transitions(AFTER.paths)["count"].sel(state=0, state_2=1)
    xr.testing.assert_equal(a.relabel(counts, ORDER), expected)


def test_dead_states_and_warnings_follow():
    courses = BEFORE.courses[0].assign_attrs(dead_states=[0, 2])
    assert a.relabel(courses, ORDER).attrs["dead_states"] == [0, 1]
    diagnostics = {
        "occupancy": [0.1, 0.2, 0.3, 0.4],
        "dead_states": [3],
        "restart_elbos": [1, 0],
        "warnings": ["No sample is in state 3, 0 and 2 more.", "Modes 0 and 1 are 2 of a kind."],
    }
    assert a.relabel(diagnostics, ORDER) == {
        "occupancy": [0.3, 0.1, 0.4, 0.2],
        "dead_states": [2],
        "restart_elbos": [1, 0],
        "warnings": ["No sample is in state 2, 1 and 2 more.", "Modes 1 and 3 are 2 of a kind."],
    }


@pytest.mark.parametrize(
    ("results", "order", "message"),
    [
        (BEFORE.paths, [1, 0], "each of the 4 states"),
        (BEFORE.lifetimes, [4, 0, 1, 2, 3], "each of the 4 states"),
        (BEFORE.lifetimes, [0.0, 1.0, 2.0, 3.0], "by its number"),
        (BEFORE.covariances.values, ORDER, "labelled array"),
        (xr.DataArray(BEFORE.covariances.values), ORDER, "no names"),
        (pd.DataFrame(BEFORE.lifetimes.values), ORDER, "name them"),
    ],
)
def test_what_is_ambiguous_is_refused(results, order, message):
    with pytest.raises(InputError, match=message):
        a.relabel(results, order)
