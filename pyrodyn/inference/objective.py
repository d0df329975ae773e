"""The log joint as training sees it: one pass over the data, reduced to sufficient statistics.

With the states summed out, the log likelihood is convex in the distributions' natural parameters.
Its tangent is therefore a lower bound: the one that fixing q(states) gives. The tangent's slopes
add over batches, machines and steps, and later updates need nothing else from the data.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyrodyn.core import Batch, Model, ModelTrace
from pyrodyn.distributions import HiddenChain
from pyrodyn.distributions.expected import carried, carry
from pyrodyn.inference.batches import Source
from pyrodyn.latents.marginalisation import is_mixture, states_of
from pyrodyn.tracing.trace import Values

Likelihood = Callable[[ModelTrace, Values], Tensor]  # of a trace on the probe, and its values
Slopes = dict[str, dict[str, Tensor]]  # of the log joint, in each statistic of each site
Portable = dict[str, tuple[Tensor, dict[str, Tensor]]]


def as_leaves(values: Values, names: Iterable[str] | None = None) -> Values:
    """Copies in which the named values, and the statistics they carry, are autograd leaves."""
    leaves = dict(values)
    for name in values if names is None else names:
        statistics = {k: v.detach().requires_grad_() for k, v in carried(values[name]).items()}
        leaves[name] = carry(values[name].detach().requires_grad_(), statistics)
    return leaves


def inputs_of(model: Model, values: Values) -> list[Tensor]:
    """All that a likelihood may depend on: each value with its statistics, then network weights."""
    own = [tensor for value in values.values() for tensor in (value, *carried(value).values())]
    return own + list(model.networks.parameters())


def portable(values: Values) -> Portable:
    """Values and their statistics in a form that can be sent to another process."""
    return {
        name: (value.detach(), {key: part.detach() for key, part in carried(value).items()})
        for name, value in values.items()
    }


def arrived(sent: Portable) -> Values:
    """The inverse of `portable`."""
    return {name: carry(value, statistics) for name, (value, statistics) in sent.items()}


@dataclass
class Tangent:
    """A linear function of some tensors: constant + the sum of slopes[i] * inputs[i]."""

    constant: Tensor
    slopes: list[Tensor]

    def at(self, inputs: Sequence[Tensor]) -> Tensor:
        """The value at these inputs, differentiable in them."""
        products = ((slope * x).sum() for slope, x in zip(self.slopes, inputs, strict=True))
        return sum(products, self.constant)

    def __call__(self, trace: ModelTrace, values: Values) -> Tensor:
        """The value at the trace's natural parameters, so that a tangent is a `Likelihood`."""
        return self.at(trace.natural() or ())

    def __add__(self, other: "Tangent") -> "Tangent":
        slopes = [a + b for a, b in zip(self.slopes, other.slopes, strict=True)]
        return Tangent(self.constant + other.constant, slopes)

    def state(self) -> dict[str, Tensor]:
        """Its tensors, by their position."""
        return {str(i): tensor for i, tensor in enumerate([self.constant, *self.slopes])}

    @classmethod
    def from_state(cls, state: dict[str, Tensor]) -> "Tangent | None":
        """The inverse of `state`; None if that holds none."""
        tensors = [state[str(i)] for i in range(sum(key.isdecimal() for key in state))]
        return cls(tensors[0], tensors[1:]) if tensors else None

    def __mul__(self, factor: float) -> "Tangent":
        return Tangent(factor * self.constant, [factor * slope for slope in self.slopes])

    def vector(self) -> Tensor:
        """The constant and the slopes, end to end."""
        return torch.cat([tensor.flatten() for tensor in (self.constant, *self.slopes)])

    def with_vector(self, vector: Tensor) -> "Tangent":
        """The tangent of the same shapes whose `vector` this is."""
        constant, *parts = vector.split([1, *(slope.numel() for slope in self.slopes)])
        return Tangent(constant[0], [p.view(slope.shape) for p, slope in zip(parts, self.slopes)])

    def inputs_vector(self, inputs: Sequence[Tensor]) -> Tensor:
        """The inputs, laid out so that their product with `vector` is the value at them."""
        # A fixed input has one slope of zero for all its entries.
        parts = [x.detach().sum_to_size(slope.shape) for x, slope in zip(inputs, self.slopes)]
        return Tangent(torch.ones_like(self.constant), parts).vector()


def takes_weights(trace: ModelTrace) -> bool:
    """Whether the sequences of one batch can have different weights in this program's likelihood."""
    observed, enumerated = trace.of("data"), trace.of("enumerated")
    scales = [site.scale for site in observed + enumerated]
    is_plain = all(not isinstance(scale, Tensor) and scale == 1 for scale in scales)
    if len(observed) != 1 or observed[0].mask is not None or not is_plain:
        return False
    if enumerated:
        return is_mixture(trace) and observed[0].plates == enumerated[0].plates
    return type(observed[0].distribution) is HiddenChain


def _log_likelihood(trace: ModelTrace, state_weights: Tensor | None) -> Tensor:
    """The log likelihood, with each sequence counted as often as any ``extras["unit_weight"]`` say."""
    batch, states = trace.batch, states_of(trace)
    weights = batch.extras.get("unit_weight")
    if weights is None:
        return states.log_likelihood(state_weights)
    if np.ptp(weights) == 0:
        return float(weights[0]) * states.log_likelihood(state_weights)
    site = trace.of("data")[0]
    if isinstance(site.distribution, HiddenChain):
        return site.distribution.weighted_log_prob(site.value, weights)
    if len(weights) != len(batch.observed):  # the rows are samples, and not windows
        weights = np.repeat(weights, np.diff(batch.bounds))
    each = states.pointwise()
    return each @ torch.as_tensor(weights).to(each)


def tangent(
    batch: Batch, model: Model, sent: Portable, linear: bool, weights: Tensor | None
) -> Tangent:
    """The tangent in the natural parameters if `linear`, and otherwise in the sites' own values."""
    with torch.enable_grad():
        leaves = as_leaves(arrived(sent))
        trace = ModelTrace(model, batch, leaves)
        value = _log_likelihood(trace, weights)
        inputs = list(trace.natural() or ()) if linear else inputs_of(model, leaves)
        live = [x for x in inputs if x.requires_grad and value.requires_grad]
        found = iter(torch.autograd.grad(value, live, materialize_grads=True) if live else ())
    slopes = [next(found) if live and x.requires_grad else x.new_zeros(()) for x in inputs]
    with torch.no_grad():
        return Tangent(value - Tangent(value.new_zeros(()), slopes).at(inputs), slopes)


@dataclass(frozen=True)
class Objective:
    """The log joint of a model whose states sum out.

    The priors come from a run on `probe`, a small batch. If `linear`, so do the natural parameters,
    and one pass serves many updates. Otherwise every evaluation runs the program on the data.
    """

    model: Model
    probe: Batch
    linear: bool

    def measure(self, source: Source, values: Values, weights: Tensor | None = None) -> Tangent:
        """A pass over the data. (unit, state) `weights` stand in for the posterior over states."""
        return source.total(tangent, self.model, portable(values), self.linear, weights)

    def likelihood(
        self, source: Source, values: Values, weights: Tensor | None = None
    ) -> Likelihood:
        """The log likelihood as a function of the global sites; if `linear`, measured at `values`."""
        if self.linear:
            return self.measure(source, values, weights)
        return lambda trace, now: self.measure(source, now, weights).at(inputs_of(self.model, now))

    def terms(self, likelihood: Likelihood, values: Values) -> tuple[Tensor, Tensor]:
        """The log prior and the log likelihood, or their expectations if the values carry any."""
        trace = ModelTrace(self.model, self.probe, values)
        return trace.log_prior(), likelihood(trace, values)

    def log_joint(self, likelihood: Likelihood, values: Values) -> Tensor:
        """The log prior plus the log likelihood."""
        log_prior, log_likelihood = self.terms(likelihood, values)
        return log_prior + log_likelihood

    def slopes(
        self, likelihood: Likelihood, values: Values, block: list[str]
    ) -> tuple[Tensor, Slopes]:
        """The log joint, and its gradient in the statistics that some conjugate sites carry."""
        values = as_leaves(values, block)
        joint = self.log_joint(likelihood, values)
        return joint.detach(), slopes_of(joint, {name: values[name] for name in block})


def slopes_of(total: Tensor, values: Values) -> Slopes:
    """The gradient of `total` in the statistics that these values carry as leaves."""
    leaves = [leaf for value in values.values() for leaf in carried(value).values()]
    found = iter(torch.autograd.grad(total, leaves, materialize_grads=True) if leaves else ())
    return {name: {key: next(found) for key in carried(value)} for name, value in values.items()}
