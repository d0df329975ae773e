"""A fitted model with its posterior and preparation: all that is needed to compute new results."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from pyrodyn._utils.errors import InputError, warn_about_data
from pyrodyn._utils.executor import executor_for
from pyrodyn._utils.prefixes import prefixed, strip_prefix
from pyrodyn.core import Batch, Model, Summary
from pyrodyn.data import Dataset, checks
from pyrodyn.data.covariates import Covariates
from pyrodyn.inference.posteriors.draws import Posterior
from pyrodyn.prepare.preparation import Groups, Preparation
from pyrodyn.prepare.samples import Samples

_EXAMPLE_ROWS = 32


@dataclass(frozen=True)
class FittedModel:
    """A trained model, bound to its training data.

    `example` is a batch on which the program is known to run. `known` are the identities of the
    training recordings. `occupancy` has the states' shares of those. A fit that was loaded from a
    file has no `training` data.
    """

    model: Model
    posterior: Posterior
    preparation: Preparation
    example: Batch
    known: list[str]
    occupancy: list[float]
    training: Dataset | None = None

    def conform(self, data: object) -> Dataset:
        """The data with the channels and the rate that the fit expects; None is the training data."""
        if data is None:
            if self.training is None:
                raise InputError("A saved fit does not hold its training data. Pass the data.")
            return self.training
        dataset = self.preparation.conform(data)
        if dataset[0].is_scatter != self.example.data.from_scatter:
            raise InputError("Give scatter matrices if, and only if, the fit was trained on them.")
        return dataset

    def prepare(self, data: object, client: object = None) -> Samples:
        """Prepare new data in the way that the training data were."""
        groups = Groups(self.conform(data), executor_for(client), self.model.site_roles.grouping)
        samples = Samples(groups, self.preparation, self.model.observation.lags, self.known, True)
        for note in checks.scale_advice(samples.moments, self.example.data.variance.cpu().numpy()):
            warn_about_data(note)
        return samples


def example_arrays(batch: Batch) -> dict[str, Tensor]:
    """A batch's layout and its first few rows."""
    layout = {
        name: torch.as_tensor(getattr(batch, name)) for name in ("bounds", "recording", "opens")
    }
    rows = {
        "x": batch.observed[:_EXAMPLE_ROWS].clone(),
        "n_rows": torch.tensor(len(batch.observed)),
    }
    covariates = batch.covariates
    if covariates:
        rows["covariates"] = torch.tensor(covariates.table)
    return layout | rows | {"history": batch.history} | prefixed("extras/", batch.extras)


def example_from(arrays: dict[str, Tensor], data: Summary) -> Batch:
    """A batch of that layout, in which those rows repeat."""
    x = arrays["x"][np.arange(int(arrays["n_rows"])) % len(arrays["x"])]
    bounds, recording, opens = (arrays[n].cpu().numpy() for n in ("bounds", "recording", "opens"))
    batch = Batch(x, bounds, data, recording, opens.astype(bool), arrays["history"])
    covariates = Covariates(device=str(x.device))
    if "covariates" in arrays:
        covariates = replace(covariates, coding=data.covariates, table=arrays["covariates"].numpy())
    return replace(batch, extras=strip_prefix("extras/", arrays), covariates=covariates)
