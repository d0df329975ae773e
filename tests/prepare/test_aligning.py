"""Alignment of covariances between subjects."""

import numpy as np
import pytest

import pyrodyn
from pyrodyn import HMM, FitWarning, analysis, prepare, read
from tests.support.helpers import quick
from tests.support.subjects import STATES, person


def people(seeds, **labels):
    arrays = [person(seed, run) for seed in seeds for run in (0, 1)]
    return read(arrays, 100, labels={"subject": np.repeat(seeds, 2), **labels})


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
    assert analysis.dice([STATES] * 2, fit.state_paths(people([7]))) > 0.85
    np.testing.assert_allclose(fit.time_courses(data[:1])[0], fit.time_courses()[0], atol=1e-6)
    # Mapped back, the states average to the covariance of an average person.
    average = np.tensordot(fit.diagnostics["occupancy"], fit.channel_covariances().values, 1)
    pooled = np.mean([np.cov(r.values.T) for r in data], axis=0)
    np.testing.assert_allclose(average, pooled, atol=0.15 * pooled.max())
