"""The protocol that a model follows. docs/new-models.md shows it in use.

A new model writes some of these twelve members, and takes the rest as they are.

- On `Model`: the program ``model``, ``build_networks`` and ``dims``; and its choice of ``guide``,
  ``layout``, ``latents`` and ``training`` from the classes here.
- On `Guide`: ``sample_latents`` and ``updates``.
- On its parts: ``parameters`` and ``distribution`` of an observation model, and ``chain`` of
  dynamics.

The other methods of `Layout`, `Latents` and `Training` are how the engine works with the shipped
choices. They keep working, but they gain no new members that are not provisional.
"""

from pyrodyn.core.guide import Guide
from pyrodyn.core.model import Model
from pyrodyn.data.batch import Batch, Summary
from pyrodyn.data.layout import Layout
from pyrodyn.latents.amortised import Amortised, AmortisedStates
from pyrodyn.latents.base import Latents
from pyrodyn.latents.discrete import Discrete
from pyrodyn.tracing.trace import ModelTrace
from pyrodyn.training.amortised import AmortisedTraining
from pyrodyn.training.base import Schedule, Training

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
