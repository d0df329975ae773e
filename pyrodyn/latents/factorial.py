"""Results and training for a model with one time course for power and another for correlation."""

from typing import TYPE_CHECKING, cast

import numpy as np
import torch
from torch import Tensor

from pyrodyn._utils.errors import InputError
from pyrodyn.data.batch import Batch
from pyrodyn.distributions.emissions.modes import FactoredGaussian, pair_log_densities, shares
from pyrodyn.latents.amortised import Amortised
from pyrodyn.latents.marginalisation import Moments
from pyrodyn.latents.particle_filter import Likelihood
from pyrodyn.tracing.trace import ModelTrace, Values
from pyrodyn.training.base import AmortisedTraining
from pyrodyn.training.starts import factorial_em

if TYPE_CHECKING:
    from pyrodyn.core.model import Model


def _factored(trace: ModelTrace) -> FactoredGaussian:
    for site in trace.of("data"):
        if isinstance(site.distribution, FactoredGaussian):
            return site.distribution
    raise InputError(
        "A model with power and correlation modes must observe batch.x by FactoredGaussian."
    )


class PowerAndCorrelation(Amortised):
    """The latent sequence has the power modes' logits, and then `n_correlation_modes` more."""

    kinds = ("power", "correlation")

    def __init__(self, n_correlation_modes: int) -> None:
        self.n_correlation_modes = n_correlation_modes

    def stated_time_course(self, model: "Model", trace: ModelTrace) -> Tensor:
        return _factored(trace).alpha

    def decode(self, model: "Model", values: Values, batch: Batch) -> tuple[np.ndarray, ...]:
        found = _factored(ModelTrace(model, batch, values | self.estimate(model, values, batch)))
        alpha, beta = (part.double().cpu().numpy() for part in (found.alpha, found.beta))
        return alpha, alpha.argmax(1), beta

    def latent_for(self, weights: Tensor) -> Tensor:
        return torch.nn.functional.pad(super().latent_for(weights), (0, self.n_correlation_modes))

    def held_at(self, latent: Tensor, row: int) -> Tensor:
        held, n_power = latent.clone(), latent.shape[1] - self.n_correlation_modes
        held[:, :n_power] = latent[row, :n_power]
        return held

    @torch.no_grad()
    def evidence(self, model: "Model", values: Values, batch: Batch) -> Tensor:
        """How far each mode's best pairing is behind the best pair: the power modes, then the others."""
        found = _factored(ModelTrace(model, batch, values))
        table = pair_log_densities(batch.observed, found.means, found.scales, found.correlations)
        return torch.cat([table.amax(2), table.amax(1)], 1)

    def moments(self, model: "Model", values: Values, batch: Batch) -> Moments:
        found = _factored(ModelTrace(model, batch, values))
        return found.means, found.scales[:, :, None] * found.correlations.mean(0) * found.scales[
            :, None
        ]

    def _likelihood(self, model: "Model", values: Values, batch: Batch) -> Likelihood:
        trace = ModelTrace(model, batch, values)
        found, logits = _factored(trace), trace.of("local")[0].value
        sizes = [found.alpha.shape[1], found.beta.shape[1]]
        by_softmax = torch.cat([shares(part) for part in logits.split(sizes, 1)], 1)
        is_plain = len(trace.of("data")) == 1 and model.site_roles.observes == "samples"
        if not is_plain or not torch.allclose(by_softmax, torch.cat([found.alpha, found.beta], 1)):
            return super()._likelihood(model, values, batch)

        def from_kernel(rows: Tensor, latent: Tensor) -> Tensor:
            x = batch.observed[rows].repeat_interleave(len(latent) // len(rows), 0)
            alpha, beta = (shares(part) for part in latent.split(sizes, 1))
            return found.log_density(x, alpha, beta)[0]

        return from_kernel


class FactorialTraining(AmortisedTraining):
    """Starts from two Markov chains side by side, fitted by EM."""

    def __init__(self, n_steps: int, learning_rate: float) -> None:
        self.n_steps = n_steps
        self.learning_rate = learning_rate

    def first_values(
        self, model: "Model", batch: Batch, rng: np.random.Generator, at_random: bool
    ) -> Values:
        sizes = [model.n_states, cast(PowerAndCorrelation, model.latents).n_correlation_modes]
        learn_mean = getattr(model.observation, "learn_mean", True)
        with torch.no_grad():
            return factorial_em.fitted(batch, sizes, learn_mean, rng, at_random)
