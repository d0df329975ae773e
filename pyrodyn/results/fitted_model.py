"""The part of a fit that can compute: its model, posterior and preparation."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from pyrodyn._utils.prefixes import prefixed, strip_prefix
from pyrodyn.core import Batch, Model, Summary
from pyrodyn.data import Dataset
from pyrodyn.data.covariates import Covariates
from pyrodyn.inference.posteriors.draws import Posterior
from pyrodyn.prepare.preparation import Preparation

_EXAMPLE_ROWS = 32


@dataclass(frozen=True)
class FittedModel:
    """`example` is a batch on which the program is known to run; a loaded fit has no `training`."""

    model: Model
    posterior: Posterior
    preparation: Preparation
    example: Batch
    training: Dataset | None = None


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
