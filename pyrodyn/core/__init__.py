"""The protocol that a model follows. docs/extending.md shows it in use.

A `Model` is a Pyro program and a `Guide`, with three small objects beside them: a `Layout` for its
data, `Latents` for its results, and `Training` for its starts and schedules.
"""

from pyrodyn.core.amortised import Amortised, AmortisedStates
from pyrodyn.core.guide import Guide
from pyrodyn.core.latents import Discrete, Latents
from pyrodyn.core.layout import Layout
from pyrodyn.core.model import Model
from pyrodyn.core.tracing import ModelTrace
from pyrodyn.core.training import AmortisedTraining, Schedule, Training
from pyrodyn.data.batch import Batch, Summary

__all__ = [
    "Amortised",
    "AmortisedStates",
    "AmortisedTraining",
    "Batch",
    "Discrete",
    "Guide",
    "Latents",
    "Layout",
    "Model",
    "ModelTrace",
    "Schedule",
    "Summary",
    "Training",
]
