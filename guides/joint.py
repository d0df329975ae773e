"""A whole guide: one for the global sites, followed by the model's own for its latent states."""

from collections.abc import Callable
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine

from pyrodyn._errors import InputError
from pyrodyn._tracing import Run, Values, traced
from pyrodyn.data.batch import Batch


class Guide:
    """q(global sites) q(latent states | x, global sites), as a plain callable.

    With `assignments`, a model's one enumerated site gets its optimal mean-field distribution, for
    `TraceEnum_ELBO`. Without, Pyro sums it out in the model, which gives a tighter bound.
    """

    def __init__(
        self, model: Any, shared: Callable[[Batch], Any], assignments: bool = False
    ) -> None:
        self.model, self.shared, self.assignments = model, shared, assignments

    def __call__(self, batch: Batch) -> Values:
        values = {n: site["value"] for n, site in traced(self.shared, batch, "global").items()}
        if batch.x is None:  # with nothing to condition on, the states come from the model
            return values
        with poutine.scale(scale=batch.scale):
            if self.model._encoder is not None:
                if taken := {"logits", "states"} & values.keys():
                    raise InputError(
                        f"guide= is for the global sites. To change q({taken.pop()}), give the "
                        "model an encoder=."
                    )
                with torch.no_grad():
                    emission = Run(self.model, batch, values).x.emission
                self.model._encoder(emission, batch)
            elif self.assignments:
                self._assign(batch)
        return values

    def _assign(self, batch: Batch) -> None:
        """q(z_i = k) is proportional to exp E[log p(z_i = k, x_i)]."""
        shared: Any = self.shared
        with torch.no_grad():
            shared.settle()
            run = Run(self.model, batch, shared.expected())
            probabilities = torch.as_tensor(run.decode()[0]).to(batch.data.mean)
        site = run.of("enumerated")[0]
        with pyro.plate(site["cond_indep_stack"][0].name, len(probabilities)):
            pyro.sample(
                site["name"], dist.Categorical(probabilities), infer={"enumerate": "parallel"}
            )
