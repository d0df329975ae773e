"""Simulated subjects and autocorrelated noise."""

import numpy as np
from scipy import signal

from tests.support.files import noise

STATES = np.arange(600) // 20 % 2
LOUDNESS = np.array([[2, 2, 1, 1], [1, 1, 2, 2]])


def person(seed, run=0):
    """Two states, seen through a symmetric mixing of the person's own."""
    own = noise(4, 4, seed=seed)
    return (noise(600, 4, seed=100 + 10 * seed + run) * LOUDNESS[STATES]) @ (
        own @ own.T + np.eye(4)
    )


def autocorrelated(n, seed=0, dof=np.inf):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 3)) @ np.triu(np.ones((3, 3)))
    x = x if np.isinf(dof) else x / np.sqrt(rng.chisquare(dof, (n, 1)) / dof)
    return signal.lfilter([1], [1, -0.8], x, axis=0)
