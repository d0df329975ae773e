"""A stand-in for resting EEG with the eyes open or closed, where the real files are absent."""

import numpy as np
from scipy import signal

from pyrodyn.simulate.truth import any_other, visits

RATE = 160.0
CHANNELS = ("O1", "Oz", "O2", "Pz", "P3", "P4", "C3", "Cz", "C4", "F3", "Fz", "F4")
N_SAMPLES = 9600  # a minute
# For each rhythm, its band in Hz and its amplitude in each channel.
_ALPHA = (9, 11), np.repeat([3.0, 2.0, 0.7, 0.3], 3)
_BETA = (18, 24), np.repeat([0.1, 0.4, 1.3, 0.6], 3)


def resting_eeg(eyes_closed: bool, rng: np.random.Generator) -> np.ndarray:
    """A minute of (time, channel) volts: slow noise, with bursts of posterior alpha and central beta."""
    seconds = np.array([0.6, 2.0 if eyes_closed else 0.25, 0.4])  # no burst, alpha, beta
    lifetimes = RATE * seconds * rng.lognormal(0, 0.2, 3)
    path = visits(N_SAMPLES, any_other(3), lambda state: rng.gamma(4, lifetimes[state] / 4), rng)

    own = rng.normal(size=(N_SAMPLES, len(CHANNELS)))
    shared = rng.normal(size=(N_SAMPLES, 1))
    values = signal.lfilter([0.4], [1, -0.85], own + shared, axis=0)
    for state, (band, amplitudes) in enumerate((_ALPHA, _BETA), start=1):
        passband = signal.butter(2, band, "bandpass", fs=RATE, output="sos")
        rhythm = signal.sosfilt(passband, rng.normal(size=N_SAMPLES))
        values += np.outer((path == state) * rhythm / rhythm.std(), amplitudes)
    return 2e-5 * values
