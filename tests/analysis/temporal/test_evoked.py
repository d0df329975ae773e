"""Responses around events."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pyrodyn
from pyrodyn import InputError, analysis, read
from tests.support.helpers import quick

RNG = np.random.default_rng(0)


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
