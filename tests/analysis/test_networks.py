"""Power maps and networks."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import signal

from pyrodyn import analysis, plot, read
from tests.support.files import noise
from tests.support.subjects import STATES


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
    modes = np.where(np.eye(2)[STATES] > 0, 0.8, 0.2) + 0.02 * noise(600, 1) * [1, -1]
    mixtures = analysis.activation_mixtures([modes])
    np.testing.assert_allclose(mixtures["mean"], [[-np.log(4), np.log(4)]] * 2, atol=0.05)
    assert len(plot.activation_mixtures(mixtures).axes) == 2
    own = xr.DataArray([np.eye(2), 3 * np.eye(2)])
    mixed = xr.DataArray([1.4 * np.eye(2), 2.6 * np.eye(2)])
    shares = analysis.state_composition([STATES], mixed, [modes], own)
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
