"""The bias of coherence is removed."""

import numpy as np
import pytest

from pyrodyn import analysis, read


@pytest.mark.parametrize(
    "method", [analysis.multitaper, analysis.welch, analysis.regression_spectra]
)
def test_coherence_does_not_follow_occupancy(method):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4, 8000, 6))
    x[..., 1] += x[..., 0]  # one pair has a coherence of 0.707
    courses = [np.eye(2)[np.repeat(rng.random(80) < 0.85, 100).astype(int)] for _ in x]

    def mean(**options):
        spectra = method(read(list(x), 100), courses, window=1.0, **options)
        return analysis.coherence_networks(spectra, (5, 45)).mean("recording").values

    found, (rows, columns) = mean(), np.triu_indices(4, 1)
    np.testing.assert_allclose(found[:, 2 + rows, 2 + columns].mean(axis=1), 0, atol=0.02)
    np.testing.assert_allclose(found[:, 0, 1], 0.5**0.5, atol=0.03)
    assert mean(debias=False)[0, 2, 3] > 0.08
