"""Sweeps over a model's arguments."""

import pytest

import pyrodyn
from pyrodyn import WishartMixture, simulate


def test_a_sweep_finds_the_states_and_the_window():
    data = simulate.windowed(3000, 3, 5, signal=0.75).data
    found = pyrodyn.sweep(
        WishartMixture(2), data, n_states=[2, 3, 4], window=[2, 10, 30], n_folds=2, progress=False
    )
    assert found.window == 10 and found.simplest == {"n_states": 3, "window": 10}
    assert (found.table.loc[1, "gain_at_setting"] == 0).all()
    baselines = found.table["log_likelihood"] - found.table["log_bayes_factor"]
    assert baselines.to_numpy() == pytest.approx(found.table.loc[1, "log_likelihood"].max())
    assert len(found.plot().legends[0].texts) == 3
