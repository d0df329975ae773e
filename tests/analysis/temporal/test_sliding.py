"""Sliding-window connectivity."""

import numpy as np

from pyrodyn import analysis, simulate


def test_sliding_windows_find_slow_states_and_keep_out_of_gaps():
    truth = simulate.semi_markov(4000, 2, 5, shape=20, scale=15)
    x = truth.data[0].values.copy()
    x[1000:1010] = x[1020:1030] = np.nan
    paths, centres = analysis.sliding_window_states(x, 2, window=30, step=5)
    assert (
        analysis.dice(truth.state_paths[0].values, paths[0].values) > 0.95
        and (paths[0][1000:1030] == -1).all()
    )
    actual = truth.covariances.values[
        analysis.match_states(paths[0].values, truth.state_paths[0].values)
    ]
    scale = np.sqrt(np.einsum("kcc->kc", actual))
    np.testing.assert_allclose(centres, actual / scale[:, None] / scale[..., None], atol=0.12)
