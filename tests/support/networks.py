"""A small simulated study of oscillating networks."""

from pyrodyn import simulate

NETWORKS = simulate.oscillating_networks(
    1500, 2, 4, frequencies=[10, 25], amplitude=4, n_recordings=2
)
