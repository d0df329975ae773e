"""Pictures of signals and of graphical models."""

import numpy as np
import pytest
from matplotlib.patches import FancyArrowPatch

import pyrodyn
from pyrodyn import plot


def test_signals_show_the_stretch_that_was_asked_for(truth):
    recording = truth.data[0]
    lines = plot.signals(recording, truth.state_paths[0], start=2, duration=1).axes[0].lines
    assert len(lines) == 4
    np.testing.assert_allclose(lines[1].get_xdata(), recording.times[200:300])
    assert np.corrcoef(lines[1].get_ydata(), recording.values[200:300, 1])[0, 1] > 0.9999
    with pytest.raises(pyrodyn.InputError, match="recording's own"):
        plot.signals(recording, truth.state_paths[0][:10])
    with pytest.raises(pyrodyn.InputError, match="earlier start"):
        plot.signals(recording, start=60)


@pytest.mark.parametrize(("parents", "n_arrows"), [([], 3), (["s[-1]"], 5), (["s[:]"], 6)])
def test_a_graph_has_an_arrow_for_each_dependence(parents, n_arrows):
    patches = plot.graphical_model({"s": parents, "x": ["s"]}).axes[0].patches
    assert sum(isinstance(patch, FancyArrowPatch) for patch in patches) == n_arrows


def test_a_graph_refuses_a_lag_of_no_row():
    with pytest.raises(pyrodyn.InputError, match="row's name"):
        plot.graphical_model({"x": ["s[-1]"]})
