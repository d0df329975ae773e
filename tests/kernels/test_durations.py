"""The semi-Markov kernel against the expanded chain."""

import numpy as np
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pyrodyn.distributions import DurationChain
from pyrodyn.kernels import chain, durations


@settings(max_examples=25)
@given(
    st.integers(0, 2**31),
    st.integers(2, 3),
    st.integers(2, 5),
    st.integers(1, 70),
    st.sampled_from([1, 300]),
)
def test_the_duration_kernel_equals_the_whole_chain(seed, n, n_ages, length, contrast):
    rng = np.random.default_rng(seed)
    table, hazard = contrast * rng.normal(size=(length + 3, n)), rng.uniform(0.05, 0.9, (n, n_ages))
    jump = np.where(np.eye(n), -1e30, np.log(rng.random((n, n))))
    initial, bounds = (
        np.log(rng.dirichlet(np.ones(n * n_ages), 2)),
        np.array([0, length, length + 3]),
    )
    parts = (np.log1p(-hazard), np.log(hazard), jump)
    whole = DurationChain(*map(torch.tensor, (initial[0].reshape(n, -1), *parts)))
    layout = (np.zeros(length + 3, int), whole.states.numpy(), bounds)
    dense = chain.Lattice(table, initial, whole.log_transition.numpy()[None], *layout)
    sparse = durations.DurationLattice(table, initial, *parts, bounds)
    found, wanted = (
        durations.forward_backward(sparse, True, 1),
        chain.forward_backward(dense, True, 1),
    )
    for own, other in zip(found[:3], wanted):
        np.testing.assert_allclose(own, other, atol=1e-8)
    moves = wanted.transitions.reshape(n, n_ages, n, n_ages)
    np.testing.assert_allclose(found.leaves, moves[..., 0].sum(2), atol=1e-8)
    np.testing.assert_allclose(found.jumps, moves[..., 0].sum(1), atol=1e-8)
    np.testing.assert_allclose(found.stays, moves[..., 1:].sum((2, 3)), atol=1e-8)
    np.testing.assert_allclose(
        np.exp(durations.predict(sparse, 1)), np.exp(chain.predict(dense, 1)), atol=1e-8
    )
    np.testing.assert_array_equal(durations.viterbi(sparse), chain.viterbi(dense))
    paths = durations.sample_paths(sparse, rng.random((1500, length + 3)), 1)[0]
    np.testing.assert_allclose(np.eye(n)[paths // n_ages].mean(0), found.marginals, atol=0.07)
    stays = np.mean([durations.count_moves(sparse, path)[0] for path in paths[:300]], axis=0)
    np.testing.assert_allclose(stays, found.stays, atol=0.3, rtol=0.15)
