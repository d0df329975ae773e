"""Results for a model with one time course for power and another for correlation."""

import numpy as np
import torch
from torch import Tensor

from pyrodyn._utils.errors import InputError
from pyrodyn.data.batch import Batch
from pyrodyn.data.projection import Projection
from pyrodyn.distributions.emissions.modes import FactoredGaussian, ProjectedGaussian, shares
from pyrodyn.latents.amortised import Amortised, with_total
from pyrodyn.latents.base import LatentModel
from pyrodyn.latents.marginalisation import Moments
from pyrodyn.latents.particle_filter import Likelihood
from pyrodyn.tracing.trace import ModelTrace, Values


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

    def projection(self, model: LatentModel, batch: Batch) -> Projection | None:
        """Provisional: the data's projection, unless the program is written for the components."""
        if batch.data.projection is None:
            return None
        found = _factored(ModelTrace(model, batch.span(0, 1), {}))
        return batch.data.projection if isinstance(found, ProjectedGaussian) else None

    def stated_time_course(self, model: LatentModel, trace: ModelTrace) -> Tensor:
        return _factored(trace).alpha

    def decode(self, model: LatentModel, values: Values, batch: Batch) -> tuple[np.ndarray, ...]:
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
    def evidence(self, model: LatentModel, values: Values, batch: Batch) -> Tensor:
        """Each sample's log density under each mode, maximised over the modes of the other kind.

        The power modes' columns come first, and then the correlation modes'.
        """
        table = _factored(ModelTrace(model, batch, values)).pair_table(batch.observed)
        return torch.cat([table.amax(2), table.amax(1)], 1)

    def moments(self, model: LatentModel, values: Values, batch: Batch) -> Moments:
        found = _factored(ModelTrace(model, batch, values))
        return found.means, found.covariances()

    def _likelihood(self, model: LatentModel, values: Values, batch: Batch) -> Likelihood:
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
            return with_total(*found.log_density(x, alpha, beta, latent.requires_grad))

        return from_kernel
