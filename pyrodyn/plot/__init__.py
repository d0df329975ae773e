"""Figures in one colour-blind-safe style. Each function returns its matplotlib figure."""

from pyrodyn.plot.brain import brain_maps, connectomes, scalp_maps
from pyrodyn.plot.networks import channel_maps, matrices, spectra
from pyrodyn.plot.states import evoked, summary, time_courses
from pyrodyn.plot.training import comparison, sweep, training

__all__ = [
    "brain_maps",
    "channel_maps",
    "comparison",
    "connectomes",
    "evoked",
    "matrices",
    "scalp_maps",
    "spectra",
    "summary",
    "sweep",
    "time_courses",
    "training",
]
