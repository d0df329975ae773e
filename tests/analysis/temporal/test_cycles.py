"""Cycles of states (TINDA)."""

import numpy as np
import pytest

from pyrodyn import analysis, simulate

RNG = np.random.default_rng(0)


class TestCycles:
    def ring(self, n_states, n_samples=6000, seed=0, forwards=1.0):
        step = np.roll(np.eye(n_states), 1, 1)
        matrix = 0.9 * np.eye(n_states) + 0.1 * (forwards * step + (1 - forwards) * step.T)
        return (
            simulate.markov(n_samples, n_states, 1, transition=matrix, seed=seed)
            .state_paths[0]
            .values
        )

    def test_a_small_case_by_hand(self):
        found = analysis.tinda(np.array([0, 1, 1, 2, 0, 0, 1, -1, 2, 0]), n_surrogates=1)
        np.testing.assert_allclose(found["asymmetry"][0, 0], [0, 0.5, -0.5])

    @pytest.mark.parametrize("n_states", [5, 12])
    def test_it_finds_the_order_of_a_ring(self, n_states):
        names = np.r_[0, 1 + RNG.permutation(n_states - 1)]
        found = analysis.tinda(names[self.ring(n_states)], n_surrogates=99)
        assert found["order"].values.tolist() == names.tolist() and found["p"] <= 0.03
        assert n_states < 12 or found["strength"].item() == pytest.approx(0.157, abs=0.02)

    def test_its_nulls_hold_their_level(self):
        p = [
            analysis.tinda(self.ring(5, 2000, s, 0.5), n_surrogates=39, seed=s)["p"]
            for s in range(60)
        ]
        assert np.mean(np.array(p) <= 0.1) < 0.2 and np.mean(p) > 0.4
        p = [analysis.tinda(self.ring(4, 1000, s), "markov", 19, s)["p"] for s in range(10)]
        assert np.mean(p) > 0.25
