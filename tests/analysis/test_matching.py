"""States are matched between fits."""

import numpy as np
import pytest

from pyrodyn import analysis


def test_matching_undoes_a_permutation(truth):
    for thing in (truth.state_paths, truth.time_courses, truth.covariances):
        shuffled = analysis.relabel(thing, [2, 0, 1])
        back = analysis.relabel(shuffled, analysis.match_states(thing, shuffled))
        np.testing.assert_array_equal(back, thing)
    assert (
        analysis.dice([0, 0, 1, 1], [1, 1, 1, 0]) == 0.75
        and analysis.dice([0, 0, 1, 1], [1, 1, 1, 0], match=False) == 0.25
    )
    assert analysis.riemannian_distance(np.eye(2), np.diag([np.e, np.e**2])) == pytest.approx(
        np.sqrt(5)
    )
    assert analysis.rv_coefficient(np.eye(2), np.ones((2, 2))) == pytest.approx(0.5**0.5)
