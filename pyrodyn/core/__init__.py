"""The protocol that a model follows. docs/extending.md shows it in use.

A `Model` is a Pyro program and a `Guide`, with three small objects beside them: a `Layout` for its
data, `Latents` for its results, and `Training` for its starts and schedules.
"""

from pyrodyn.core.guide import Guide
from pyrodyn.core.model import Model
from pyrodyn.data.batch import Batch, Summary
from pyrodyn.data.layout import Layout
from pyrodyn.latents.amortised import Amortised, AmortisedStates
from pyrodyn.latents.base import Discrete, Latents
from pyrodyn.tracing.trace import ModelTrace
from pyrodyn.training.base import AmortisedTraining, Schedule, Training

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
