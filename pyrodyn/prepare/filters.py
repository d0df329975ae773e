"""Steps that work along time, one segment at a time."""

from fractions import Fraction
from typing import Any

import numpy as np

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.validation import positive, require_int
from pyrodyn.prepare.signal import Signal, Step


def bandpass(x: np.ndarray, low: Any, high: Any, rate: Any, order: int = 5) -> np.ndarray:
    """Filter (segment, time, channel) samples without delaying them."""
    from scipy.signal import butter, sosfiltfilt

    edges = [f for f in (low, high) if f]
    if edges[-1] >= rate / 2:
        raise InputError(
            f"A band edge at {edges[-1]:g} Hz needs a sampling rate above {2 * edges[-1]:g} "
            f"Hz, and the data's is {rate:g} Hz. Keep the edges below {rate / 2:g} Hz."
        )
    kind = "bandpass" if len(edges) == 2 else "highpass" if low else "lowpass"
    sections = butter(order, np.squeeze(edges), kind, fs=rate, output="sos")
    pad = max(6 * len(sections) + 3, round(rate / edges[0]))
    return sosfiltfilt(sections, x, axis=1, padlen=min(pad, x.shape[1] - 1))


def envelope(x: np.ndarray) -> np.ndarray:
    """The amplitude envelope of (segment, time, channel) samples."""
    from scipy.signal import hilbert

    return np.abs(hilbert(x, axis=1))


class Bandpass(Step):
    """A Butterworth filter, run forwards and backwards so that nothing is delayed.

    Parameters
    ----------
    low, high : float or None
        The edges, in Hz. None leaves that side open.
    order : int
        The filter's order, in each direction.
    """

    def __init__(self, low: float | None, high: float | None, order: int = 5) -> None:
        self.low = None if low is None else positive("Bandpass low", low)
        self.high = None if high is None else positive("Bandpass high", high)
        self.order = require_int("Bandpass order", order)
        if not (low or high) or (low and high and low >= high):
            raise InputError(f"Bandpass needs a low edge below its high edge; got {low}, {high}.")

    def _apply(self, signal: Signal, reference: Signal) -> Signal:
        rate = signal.rate(self)
        return signal.map_segments(lambda x: bandpass(x, self.low, self.high, rate, self.order))


class Resample(Step):
    """Change the sampling rate, with a polyphase anti-aliasing filter.

    Parameters
    ----------
    sampling_frequency : float
        The new rate, in Hz.
    """

    def __init__(self, sampling_frequency: float) -> None:
        self.sampling_frequency = positive("Resample's sampling_frequency", sampling_frequency)

    def _apply(self, signal: Signal, reference: Signal) -> Signal:
        from scipy.signal import resample_poly

        ratio = Fraction(self.sampling_frequency / signal.rate(self)).limit_denominator(10_000)
        up, down = ratio.numerator, ratio.denominator
        if not 1e-3 <= ratio <= 1e3:
            raise InputError(f"{self} changes the rate over 1000-fold. Give the new rate in Hz.")
        return signal.map_segments(
            lambda x: resample_poly(x, up, down, axis=1, padtype="edge"),
            sizes=-(-signal.timeline.sizes * up // down),
            step=signal.timeline.step * down / up,
        )


class AmplitudeEnvelope(Step):
    """The modulus of the analytic signal.

    Parameters
    ----------
    smooth : int
        The odd length of a centred moving average, in samples.
    """

    def __init__(self, smooth: int = 1) -> None:
        self.smooth = require_int("AmplitudeEnvelope's smooth", smooth)
        if smooth % 2 == 0:
            raise InputError(f"smooth must be odd, so that it has a centre; try {smooth + 1}.")

    def _apply(self, signal: Signal, reference: Signal) -> Signal:
        from scipy.ndimage import uniform_filter1d

        return signal.map_segments(lambda x: uniform_filter1d(envelope(x), self.smooth, axis=1))
