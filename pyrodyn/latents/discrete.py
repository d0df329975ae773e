"""Results for a model whose discrete states are summed out exactly."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pyrodyn.data.batch import Batch
from pyrodyn.distributions import HiddenChain
from pyrodyn.latents.base import LatentModel, Latents
from pyrodyn.latents.marginalisation import Moments, States, Stepper, state_site, states_of
from pyrodyn.tracing.simulation import simulated
from pyrodyn.tracing.trace import Values


class Discrete(Latents):
    """States that are summed out exactly.

    The program may use `HiddenChain` or Pyro's `DiscreteHMM`, or enumerate the states, either in a
    plate over the samples or under ``pyro.markov``.
    """

    def _states(self, model: LatentModel, values: Values, batch: Batch) -> States:
        return states_of(self.trace(model, values, batch))

    def decode(
        self, model: LatentModel, values: Values, batch: Batch
    ) -> tuple[np.ndarray, np.ndarray]:
        return self._states(model, values, batch).decode()

    def stepper(self, model: LatentModel, values: Values, batch: Batch) -> Stepper:
        is_samples = model.layout.has_sample_rows and model.site_roles.observes == "samples"
        found = self._states(model, values, batch).stepper() if is_samples else None
        return found or super().stepper(model, values, batch)

    def estimate(self, model: LatentModel, values: Values, batch: Batch) -> Values:
        trace = self.trace(model, values, model.layout.collate_segments(batch))
        sites = trace.of("enumerated")
        if not sites:
            return {}
        path = torch.as_tensor(states_of(trace).decode()[1], device=batch.data.mean.device)
        holder = state_site(trace)
        options = holder.distribution.enumerate_support(expand=False)
        chosen = options.reshape(-1, *holder.distribution.event_shape)[path]
        if len(sites) == len(path):  # a site for each time point
            return {site.name: value for site, value in zip(sites, chosen)}
        axis = next(iter(holder.plates.values())) or -1
        return {holder.name: chosen.reshape(len(path), *[1] * (-axis - 1), *chosen.shape[1:])}

    def sample_paths(
        self, model: LatentModel, values: Values, batch: Batch, n_paths: int
    ) -> np.ndarray:
        return self._states(model, values, batch).sample_paths(n_paths)

    def pointwise(
        self, model: LatentModel, values: Values, batch: Batch, n_particles: int
    ) -> np.ndarray:
        return self._states(model, values, batch).pointwise().cpu().numpy()[None]

    def simulate(self, model: LatentModel, values: Values, batch: Batch) -> tuple[Tensor, Tensor]:
        trace, x = simulated(self.equivalent(model), values, batch)
        distributions = [site.distribution for site in trace.of("data")]
        chains = [each for each in distributions if isinstance(each, HiddenChain)]
        enumerated = trace.of("enumerated")
        if chains and chains[0].states is not None:
            states = chains[0].states
        elif enumerated and state_site(trace).value.shape == (len(x),):
            states = state_site(trace).value
        else:  # A draw of the states given the drawn samples completes a joint draw.
            path = self.sample_paths(model, values | trace.values("global"), replace(batch, x=x), 1)
            states = torch.as_tensor(path[0])
        return x, torch.nn.functional.one_hot(states.long(), model.n_states)

    def moments(self, model: LatentModel, values: Values, batch: Batch) -> Moments | None:
        found = self._states(model, values, batch).moments()
        wanted = (model.n_states, batch.data.n_channels)
        return found if found is not None and found[0].shape == wanted else None
