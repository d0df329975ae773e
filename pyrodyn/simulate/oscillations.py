"""MEG-like recordings in which each state is a network oscillating at its own frequency."""

from collections.abc import Sequence

import numpy as np

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.validation import known_options, positive
from pyrodyn.simulate.truth import Simulation, any_other, assemble, require_sizes, visits


@known_options
def oscillating_networks(
    n_samples: int = 15_000,
    n_states: int = 4,
    n_channels: int = 12,
    *,
    frequencies: Sequence[float] | None = None,
    amplitude: float = 2.0,
    mean_lifetime: float = 0.6,
    n_recordings: int = 1,
    sampling_frequency: float = 100.0,
    seed: int = 0,
) -> Simulation:
    """Networks that take turns to oscillate, over unit-variance reddish noise.

    In each state a third of the channels carry a sine wave, with fixed phase lags.

    Parameters
    ----------
    n_samples : int
        The samples in each recording.
    n_states : int
        The number of states.
    n_channels : int
        The number of channels.
    frequencies : list of float, optional
        One per state, in Hz. By default they spread from 6 to 30.
    amplitude : float
        The wave's amplitude, in standard deviations of the noise.
    mean_lifetime : float
        In seconds. Lifetimes follow a Gamma distribution.
    n_recordings : int
        The number of recordings, which all have the same true parameters.
    sampling_frequency : float
        In Hz.
    seed : int
        The same seed gives the same result.

    Returns
    -------
    Simulation
        Its ``parameters`` hold each state's ``frequency`` and (state, channel) ``amplitude``.
    """
    from scipy.signal import lfilter

    require_sizes(
        n_samples=n_samples, n_states=n_states, n_channels=n_channels, n_recordings=n_recordings
    )
    rng, rate = np.random.default_rng(seed), positive("sampling_frequency", sampling_frequency)
    hertz = np.linspace(6, min(30, 0.4 * rate), n_states)
    if frequencies is not None:
        hertz = np.array(frequencies, float)
    if hertz.shape != (n_states,) or hertz.max() >= rate / 2:
        raise InputError(f"Give {n_states} frequencies, each below {rate / 2:g} Hz.")
    first = np.arange(n_states)[:, None] * n_channels // n_states
    is_active = (np.arange(n_channels) - first) % n_channels < max(1, n_channels // 3)
    amplitudes = amplitude * is_active
    lags = rng.uniform(0, 2 * np.pi, amplitudes.shape)
    scale = positive("mean_lifetime", mean_lifetime) * rate / 4

    def one() -> tuple[np.ndarray, np.ndarray]:
        path = visits(n_samples, any_other(n_states), lambda _: rng.gamma(4, scale), rng)
        restarts = (np.diff(path, prepend=-1) != 0) * rng.uniform(0, 2 * np.pi, n_samples)
        phase = np.cumsum(2 * np.pi * hertz[path] / rate + restarts)
        white = rng.normal(size=(n_samples, n_channels))
        noise = lfilter([np.sqrt(0.75)], [1, -0.5], white, axis=0)
        waves = amplitudes[path] * np.sin(phase[:, None] + lags[path])
        return noise + waves, np.eye(n_states)[path]

    truth = {"frequency": ("state", hertz), "amplitude": (("state", "channel"), amplitudes)}
    return assemble(one, n_recordings, rate, **truth)
