"""Warnings about states and modes that should not be trusted."""

import numpy as np
import pytest

import pyrodyn
from pyrodyn import HMM, FitWarning, observations
from tests.support.files import noise
from tests.support.helpers import quick, small, two_states
from tests.support.subjects import LOUDNESS, STATES, autocorrelated


def spoilt(kind):
    arrays = [noise(600, 4, seed=i) * LOUDNESS[STATES] for i in range(6)]
    if kind == "one recording":
        arrays[2] = noise(600, 4) @ np.triu(np.ones((4, 4))) / 3
    for x in arrays:
        if kind == "one channel":
            x[100:200, 3] *= 10
        if kind == "a few outliers":
            x[300:303] *= 30
    return arrays


ZERO_MEAN = observations.Gaussian(False)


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


def test_autocorrelated_data_get_a_warning_and_white_data_none(recwarn):
    pyrodyn.compare({"two": quick(HMM(2), noise(300, 2))}, noise(300, 2, seed=1))
    assert not [w for w in recwarn if "autocorrelated" in str(w.message)]
    with pytest.warns(FitWarning, match="autocorrelated.*null_test"):
        pyrodyn.sweep(
            HMM(2), autocorrelated(300), n_folds=2, n_epochs=2, progress=False, scale="prepared"
        )


def test_a_mode_that_copies_another_is_flagged():
    x = two_states(1200)[0]
    own = [np.diag([25.0, 1, 1]), np.diag([1.0, 1, 25])]
    assert quick(small("DyNeMo", 2, observation=ZERO_MEAN), x).diagnostics["weak_modes"] == []
    with pytest.warns(FitWarning, match="Modes 1 and 2 are weakly identified"):
        start = {"covariance": np.array([*own, own[1]])}
        quick(small("DyNeMo", 3, observation=ZERO_MEAN), x, init=start)
