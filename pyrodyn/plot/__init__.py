"""Figures in one colour-blind-safe style. Each function returns its matplotlib figure."""

from pyrodyn.plot.brain import brain_maps, connectomes, scalp_maps
from pyrodyn.plot.checks import residuals
from pyrodyn.plot.comparisons import by_label, null_test
from pyrodyn.plot.graphs import graphical_model
from pyrodyn.plot.networks import channel_maps, matrices, spectra
from pyrodyn.plot.states import activation_mixtures, evoked, summary, time_courses
from pyrodyn.plot.traces import signals
from pyrodyn.plot.training import comparison, sweep, training

__all__ = [
    "activation_mixtures",
    "by_label",
    "null_test",
    "brain_maps",
    "channel_maps",
    "comparison",
    "connectomes",
    "evoked",
    "graphical_model",
    "matrices",
    "residuals",
    "scalp_maps",
    "signals",
    "spectra",
    "summary",
    "sweep",
    "time_courses",
    "training",
]
