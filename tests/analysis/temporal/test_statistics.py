"""Statistics of the time courses of states and modes."""

import numpy as np
import pytest
import xarray as xr

from pyrodyn import InputError, analysis, simulate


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
