"""Surrogate data."""

import numpy as np
import pytest
from scipy import signal, stats

from pyrodyn import read
from pyrodyn.data.surrogates import surrogate
from tests.support.subjects import autocorrelated


def test_surrogates_keep_cross_spectra_gaps_and_if_asked_heavy_tails():
    x = autocorrelated(20_000, dof=5)
    x[500:521] = np.nan
    phase, tails = (surrogate(read(x), kind, [0])[0].values for kind in ("phase", "heavy_tails"))
    for part in (slice(0, 500), slice(521, None)):
        a, b = (np.fft.rfft(each[part], axis=0) for each in (x, phase))
        np.testing.assert_allclose(b[:, 0] * b[:, 1].conj(), a[:, 0] * a[:, 1].conj(), rtol=1e-6)
    for each in (phase, tails):
        assert (
            np.isnan(each[500:521]).all()
            and abs(np.corrcoef(x[521:, 0], each[521:, 0])[0, 1]) < 0.1
        )
    own, kept = (signal.csd(*each[521:, :2].T, nperseg=16)[1] for each in (x, tails))
    np.testing.assert_allclose(kept, own, rtol=0.2)
    shocks = [stats.kurtosis(each[522:, 0] - 0.8 * each[521:-1, 0]) for each in (x, phase, tails)]
    assert abs(shocks[1]) < 0.2 and shocks[2] == pytest.approx(shocks[0], rel=0.15)
