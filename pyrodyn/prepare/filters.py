"""Steps that work along time, one segment at a time."""

from fractions import Fraction

import numpy as np

from pyrodyn._errors import InputError, positive, whole
from pyrodyn.prepare.signal import Signal, Step


class Bandpass(Step):
    """A Butterworth filter, run forwards and backwards so that nothing is delayed.

    `low` and `high` are in Hz; None leaves that side open.
    """

    def __init__(self, low: float | None, high: float | None, order: int = 5) -> None:
        self.low = None if low is None else positive("Bandpass low", low)
        self.high = None if high is None else positive("Bandpass high", high)
        self.order = whole("Bandpass order", order)
        if not (low or high) or (low and high and low >= high):
            raise InputError(f"Bandpass needs a low edge below its high edge; got {low}, {high}.")

    def _apply(self, signal: Signal, reference: Signal) -> Signal:
        from scipy.signal import butter, sosfiltfilt

        rate, edges = signal.rate(self), [f for f in (self.low, self.high) if f]
        if edges[-1] >= rate / 2:
            raise InputError(
                f"{self} reaches half the sampling rate of {signal.timeline.name} ({rate:g} Hz). "
                f"Keep the edges below {rate / 2:g} Hz."
            )
        kind = "bandpass" if len(edges) == 2 else "highpass" if self.low else "lowpass"
        sections = butter(self.order, np.squeeze(edges), kind, fs=rate, output="sos")
        pad = max(6 * len(sections) + 3, round(rate / edges[0]))
        return signal.map_segments(
            lambda x: sosfiltfilt(sections, x, axis=1, padlen=min(pad, x.shape[1] - 1))
        )


class Resample(Step):
    """Change the sampling rate, in Hz, with a polyphase anti-aliasing filter."""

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
    """The modulus of the analytic signal, with a centred moving average of `smooth` samples."""

    def __init__(self, smooth: int = 1) -> None:
        self.smooth = whole("AmplitudeEnvelope's smooth", smooth)
        if smooth % 2 == 0:
            raise InputError(f"smooth must be odd, so that it has a centre; try {smooth + 1}.")

    def _apply(self, signal: Signal, reference: Signal) -> Signal:
        from scipy.ndimage import uniform_filter1d
        from scipy.signal import hilbert

        return signal.map_segments(
            lambda x: uniform_filter1d(np.abs(hilbert(x, axis=1)), self.smooth, axis=1)
        )
