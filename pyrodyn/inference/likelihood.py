"""One pass over the data, reduced to sufficient statistics.

With the states summed out, the log likelihood is convex in the distributions' natural parameters.
Its tangent is therefore a lower bound: the one that fixing q(states) gives. The tangent's slopes
add over batches, machines and steps, and later updates need nothing else from the data.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyrodyn._tracing import Run, Values
from pyrodyn.data.batch import Batch
from pyrodyn.distributions.expected import carried, carry
from pyrodyn.inference.structure import as_leaves, flatten


@dataclass
class Tangent:
    """constant + the sum of slopes[i] * inputs[i]."""

    constant: Tensor
    slopes: list[Tensor]

    def at(self, inputs: Any) -> Tensor:
        """The value at these inputs, differentiable in them."""
        return sum(((s * t).sum() for s, t in zip(self.slopes, inputs, strict=True)), self.constant)

    def __add__(self, other: "Tangent") -> "Tangent":
        return Tangent(
            self.constant + other.constant, [a + b for a, b in zip(self.slopes, other.slopes)]
        )

    def __mul__(self, factor: float) -> "Tangent":
        return Tangent(factor * self.constant, [factor * slope for slope in self.slopes])


def portable(values: Values) -> dict[str, Any]:
    """Values and their statistics in a form that can be sent to another process."""
    return {
        n: (v.detach(), {k: s.detach() for k, s in carried(v).items()}) for n, v in values.items()
    }


def tangent(batch: Batch, model: Any, sent: dict[str, Any], linear: bool, weights: Any) -> Tangent:
    """The tangent in the natural parameters, or if there are none in the sites' own values."""
    with torch.enable_grad():
        leaves = as_leaves({name: carry(*pair) for name, pair in sent.items()})
        run = Run(model, batch, leaves)
        value, inputs = (
            run.log_likelihood(weights),
            (run.natural() or []) if linear else flatten(leaves),
        )
        live = [tensor for tensor in inputs if tensor.requires_grad]
        found = iter(torch.autograd.grad(value, live, materialize_grads=True) if live else ())
    slopes = [next(found) if tensor.requires_grad else tensor.new_zeros(()) for tensor in inputs]
    with torch.no_grad():
        return Tangent(value - Tangent(value.new_zeros(()), slopes).at(inputs), slopes)
