"""Gaussian data whose covariance switches or mixes: the simulations of the models' papers."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.validation import known_options, positive
from pyrodyn.simulate.truth import Simulation, any_other, assemble, require_sizes, visits

_MATRIX = ("state", "channel", "channel_2")


def random_covariances(n_states: int, n_channels: int, seed: Any = 0) -> np.ndarray:
    """W W' + 1e-6 I, as in the DyNeMo paper: W is Normal(0, 0.1^2), plus 1 / D on some rows.

    Parameters
    ----------
    n_states : int
        The number of states.
    n_channels : int
        The number of channels.
    seed : int or numpy.random.Generator
        The same seed gives the same result.

    Returns
    -------
    array (state, channel, channel)
        Positive-definite matrices.
    """
    rng = np.random.default_rng(seed)
    roots = rng.normal(0, 0.1, (n_states, n_channels, n_channels))
    for root in roots:
        root[rng.integers(n_channels, size=max(1, 2 * n_channels // n_states))] += 1 / n_channels
    return roots @ roots.transpose(0, 2, 1) + 1e-6 * np.eye(n_channels)


def _mixed(
    courses: Callable[[], np.ndarray],
    covariances: np.ndarray,
    means: Any,
    n_recordings: int,
    rate: float | None,
    rng: np.random.Generator,
    **truth: Any,
) -> Simulation:
    """Simulate Gaussian data whose means and covariances are mixed by the weights `courses()`."""
    roots = np.linalg.cholesky(covariances)
    means = np.zeros(roots.shape[:2]) if means is None else np.asarray(means, float)

    def one() -> tuple[np.ndarray, np.ndarray]:
        alpha = courses()
        x = alpha @ means
        for share, root in zip(alpha.T, roots):  # independent parts, whose covariances add
            rows = np.flatnonzero(share)
            x[rows] += np.sqrt(share[rows, None]) * rng.normal(size=(len(rows), len(root))) @ root.T
        return x, alpha

    return assemble(
        one,
        n_recordings,
        rate,
        covariance=(_MATRIX, covariances),
        mean=(_MATRIX[:2], means),
        **truth,
    )


def _covariances(
    given: Any, n_states: int, n_channels: int, rng: np.random.Generator
) -> np.ndarray:
    if given is None:
        return random_covariances(n_states, n_channels, rng)
    if np.shape(given) != (n_states, n_channels, n_channels):
        raise InputError(
            f"covariances has shape {np.shape(given)}. Set n_states and n_channels to match."
        )
    return np.asarray(given, float)


@known_options
def markov(
    n_samples: int = 10_000,
    n_states: int = 3,
    n_channels: int = 10,
    *,
    stay: float = 0.95,
    transition: Any = None,
    covariances: Any = None,
    means: Any = None,
    n_recordings: int = 1,
    sampling_frequency: float | None = None,
    seed: int = 0,
) -> Simulation:
    """Gaussian states that follow a Markov chain.

    Parameters
    ----------
    n_samples : int
        The samples in each recording.
    n_states : int
        The number of states.
    n_channels : int
        The number of channels.
    stay : float
        The probability of keeping the state from one sample to the next.
    transition : array (state, state), optional
        From row to column. It replaces `stay`.
    covariances : array (state, channel, channel), optional
        By default from `random_covariances`.
    means : array (state, channel), optional
        By default zero.
    n_recordings : int
        The number of recordings, which all have the same true parameters.
    sampling_frequency : float, optional
        In Hz. Without it, times are in samples.
    seed : int
        The same seed gives the same result.

    Returns
    -------
    Simulation
        The ``data``, and the true paths and parameters.

    Examples
    --------
    >>> truth = pyrodyn.simulate.markov(500, n_states=2, n_channels=3)
    >>> truth.data[0].values.shape, truth.state_paths[0].shape
    ((500, 3), (500,))
    """
    require_sizes(
        n_samples=n_samples, n_states=n_states, n_channels=n_channels, n_recordings=n_recordings
    )
    rng, eye = np.random.default_rng(seed), np.eye(n_states)
    if transition is None:
        transition = stay * eye + (1 - stay) * any_other(n_states)
    matrix = np.asarray(transition, float)
    if matrix.shape != eye.shape or matrix.min() < 0 or not np.allclose(matrix.sum(1), 1):
        raise InputError(
            f"transition must be {n_states} x {n_states} probabilities whose rows sum to 1."
        )
    leave = np.maximum(1 - np.diag(matrix), 1e-15)
    jumps = matrix * (1 - eye) / leave[:, None]

    def courses() -> np.ndarray:
        return eye[visits(n_samples, jumps, lambda k: rng.geometric(leave[k]), rng)]

    covariances = _covariances(covariances, n_states, n_channels, rng)
    truth = {"transition": (("state", "state_2"), matrix)}
    return _mixed(courses, covariances, means, n_recordings, sampling_frequency, rng, **truth)


@known_options
def semi_markov(
    n_samples: int = 25_600,
    n_states: int = 3,
    n_channels: int = 11,
    *,
    shape: float = 5.0,
    scale: float = 10.0,
    covariances: Any = None,
    n_recordings: int = 1,
    sampling_frequency: float | None = None,
    seed: int = 0,
) -> Simulation:
    """States with Gamma lifetimes: the papers' long-range simulation.

    Parameters
    ----------
    n_samples : int
        The samples in each recording.
    n_states : int
        The number of states.
    n_channels : int
        The number of channels.
    shape, scale : float
        The mean lifetime is their product, in samples. A shape of 1 is Markov.
    covariances : array (state, channel, channel), optional
        By default from `random_covariances`.
    n_recordings : int
        The number of recordings, which all have the same true parameters.
    sampling_frequency : float, optional
        In Hz. Without it, times are in samples.
    seed : int
        The same seed gives the same result.

    Returns
    -------
    Simulation
        The ``data``, and the true paths and parameters.
    """
    require_sizes(
        n_samples=n_samples, n_states=n_states, n_channels=n_channels, n_recordings=n_recordings
    )
    rng = np.random.default_rng(seed)
    shape = positive("shape", shape)
    scale = positive("scale", scale)

    def courses() -> np.ndarray:
        path = visits(n_samples, any_other(n_states), lambda _: rng.gamma(shape, scale), rng)
        return np.eye(n_states)[path]

    covariances = _covariances(covariances, n_states, n_channels, rng)
    return _mixed(courses, covariances, None, n_recordings, sampling_frequency, rng)


@known_options
def soft_mixing(
    n_samples: int = 25_600,
    n_modes: int = 6,
    n_channels: int = 80,
    *,
    n_recordings: int = 1,
    seed: int = 0,
) -> Simulation:
    """The DyNeMo paper's second simulation: modes mixed by the softmax of sine waves.

    There are up to six modes, and the sampling rate is 250 Hz.

    Parameters
    ----------
    n_samples : int
        The samples in each recording.
    n_modes : int
        The number of modes.
    n_channels : int
        The number of channels.
    n_recordings : int
        The number of recordings, which all have the same true parameters.
    seed : int
        The same seed gives the same result.

    Returns
    -------
    Simulation
        The ``data``, and the true mixing coefficients as ``time_courses``.
    """
    require_sizes(
        n_samples=n_samples, n_modes=n_modes, n_channels=n_channels, n_recordings=n_recordings
    )
    if n_modes > 6:
        raise InputError(f"This simulation defines 6 modes at most; got n_modes={n_modes}.")
    rng, time = np.random.default_rng(seed), np.arange(n_samples)[:, None] / 250
    waves = np.array([[1, 2, 3, 4, 6, 8], [6, 5, 4, 3, 2, 1], [1, 0.5, 0.5, 0.25, 0.25, 0.1]])
    frequencies, amplitudes, offsets = waves[:, :n_modes]
    phases = rng.uniform(0, 2 * np.pi, n_modes)

    def courses() -> np.ndarray:
        weights = np.exp(
            offsets + amplitudes * np.sin(2 * np.pi * frequencies * (time + rng.random()) + phases)
        )
        return weights / weights.sum(axis=1, keepdims=True)

    covariances = random_covariances(n_modes, n_channels, rng)
    return _mixed(courses, covariances, None, n_recordings, 250.0, rng)


@known_options
def windowed(
    n_samples: int = 10_000,
    n_states: int = 3,
    n_channels: int = 10,
    *,
    window: int = 10,
    signal: float = 1.0,
    n_recordings: int = 1,
    seed: int = 0,
) -> Simulation:
    """An independent state per `window`, as in section 2.4 of the Wishart mixture paper.

    Parameters
    ----------
    n_samples : int
        The samples in each recording.
    n_states : int
        The number of states.
    n_channels : int
        The number of channels.
    window : int
        In samples.
    signal : float
        The paper's gamma. The data are gamma times the state's sample, plus 1 - gamma times white
        noise.
    n_recordings : int
        The number of recordings, which all have the same true parameters.
    seed : int
        The same seed gives the same result.

    Returns
    -------
    Simulation
        The ``data``, and the true paths and parameters.
    """
    require_sizes(n_samples=n_samples, n_states=n_states, n_channels=n_channels, window=window)
    rng = np.random.default_rng(seed)
    roots = np.triu(rng.normal(size=(n_states, n_channels, n_channels)))
    noise = ((1 - signal) ** 2 + 1e-10) * np.eye(n_channels)
    covariances = signal**2 * roots.transpose(0, 2, 1) @ roots + noise

    def courses() -> np.ndarray:
        states = rng.integers(n_states, size=-(-n_samples // window))
        return np.eye(n_states)[states.repeat(window)[:n_samples]]

    return _mixed(courses, covariances, None, n_recordings, None, rng)


@known_options
def two_chains(
    n_samples: int = 25_600,
    n_modes: int = 5,
    n_channels: int = 20,
    *,
    stay: float = 0.9,
    n_recordings: int = 1,
    seed: int = 0,
) -> tuple[Simulation, Simulation]:
    """M-DyNeMo's simulation: one Markov chain sets the power, and another the correlations.

    The chains are independent, and each visits its states in a fixed cycle. The standard deviations
    and correlations both come from `random_covariances`, and the means are zero.

    Parameters
    ----------
    n_samples : int
        The samples in each recording.
    n_modes : int
        The number of modes.
    n_channels : int
        The number of channels.
    stay : float
        The probability that a chain keeps its state from one sample to the next.
    n_recordings : int
        The number of recordings, which all have the same true parameters.
    seed : int
        The same seed gives the same result.

    Returns
    -------
    tuple of Simulation
        The same data twice: with the truth of the power, and with that of the correlations.
    """
    require_sizes(
        n_samples=n_samples, n_modes=n_modes, n_channels=n_channels, n_recordings=n_recordings
    )
    rng, eye = np.random.default_rng(seed), np.eye(n_modes)
    covariances = random_covariances(n_modes, n_channels, rng)
    scales = np.sqrt(np.einsum("kcc->kc", covariances))
    correlations = covariances / scales[:, None] / scales[:, :, None]
    roots, recordings = np.linalg.cholesky(correlations), []
    for _ in range(n_recordings):
        ring = np.roll(eye, 1, axis=1)
        power, shape = (
            visits(n_samples, ring, lambda _: rng.geometric(1 - stay), rng) for _ in range(2)
        )
        x = rng.normal(size=(n_samples, n_channels))
        for mode, root in enumerate(roots):
            x[shape == mode] = x[shape == mode] @ root.T
        recordings.append((x * scales[power], eye[power], eye[shape]))

    def told_by(chain: int, **truth: Any) -> Simulation:
        pairs = ((own[0], own[chain]) for own in recordings)
        return assemble(lambda: next(pairs), n_recordings, None, **truth)

    return told_by(1, scale=(_MATRIX[:2], scales)), told_by(2, correlation=(_MATRIX, correlations))
