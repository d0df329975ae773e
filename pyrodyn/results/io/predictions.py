"""Observed and simulated data for an ArviZ export, in the units of its log likelihood."""

from dataclasses import dataclass, replace

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from pyrodyn._utils.errors import InputError
from pyrodyn.core import Batch, ModelTrace
from pyrodyn.data import scatter
from pyrodyn.results.labels import Labeller
from pyrodyn.tracing.trace import Values

_EXCERPT_VALUES = 500_000  # over all draws
_ABOUT = "x is each unit's mean squared Mahalanobis distance from the data's mean, per channel"


@dataclass
class Predictions:
    """Describes a batch, or a simulation of it, by a number for each unit and an excerpt.

    ArviZ's LOO-PIT needs the observation, its predictions and its log likelihood to have one
    shape. So ``x`` is the power of each `unit`, whose first rows are `edges`.
    """

    labeller: Labeller
    batch: Batch
    unit: str
    edges: np.ndarray
    n_excerpted: int

    def __post_init__(self) -> None:
        data = self.labeller.data
        scale = data.variance.sqrt().clamp(min=1e-150)
        values, vectors = torch.linalg.eigh(data.covariance / scale / scale[:, None])
        self._whitening = vectors * torch.where(values > 1e-10, values.rsqrt(), 0) / scale[:, None]

    def _described(self, x: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's power and the first rows, for samples or for scatter matrices."""
        data, sizes = self.labeller.data, np.ones(len(x))
        if data.from_scatter:
            each = (x @ self._whitening * self._whitening).sum((1, 2))
            sizes = scatter.unpack(self.batch.observed)[1].cpu().numpy()
        else:
            each = ((x - data.mean) @ self._whitening).square().sum(1)
        power, count = (np.add.reduceat(a, self.edges) for a in (each.cpu().numpy(), sizes))
        return power / count / data.n_channels, x[: self.n_excerpted].cpu().numpy().copy()

    def _dataset(
        self, described: list[tuple[np.ndarray, np.ndarray]], lead: dict[str, int]
    ) -> xr.Dataset:
        row = ("time", "channel")
        matrix = ("first_window", "channel", "channel_2")
        dims = {"x": (self.unit,), "samples": matrix if self.labeller.data.from_scatter else row}
        variables = {
            name: ((*lead, *dims[name]), np.reshape(parts, (*lead.values(), *parts[0].shape)))
            for name, parts in zip(dims, zip(*described))
        }
        dataset = self.labeller.dataset(variables, about=_ABOUT)
        return dataset.assign_coords({self.unit: np.arange(len(self.edges))})

    def observed(self) -> xr.Dataset:
        """The observed data: each unit's power, and an excerpt."""
        batch, layout = self.batch, self.labeller.model.layout
        seen = layout.collate_segments(batch) if batch.data.from_scatter else batch
        x = seen.observed
        if batch.covariates.missing is not None:
            x = x.masked_fill(torch.as_tensor(batch.covariates.missing, device=x.device), torch.nan)
        return self._dataset([self._described(x)], {})

    def simulated(self, draws: list[Values], lead: dict[str, int]) -> xr.Dataset:
        """A simulation for each set of values. Models with lags predict one step ahead."""
        if self.batch.covariates.missing is not None and self.batch.covariates.missing.any():
            raise InputError(
                "Samples with missing channels cannot be compared with simulated ones."
            )
        return self._dataset([self._described(self._simulate(values)) for values in draws], lead)

    def _simulate(self, values: Values) -> Tensor:
        model, batch = self.labeller.model, self.batch
        if batch.data.from_scatter:
            windows = model.layout.collate_segments(batch)
            return ModelTrace(model, windows, values, unobserve=True).of("data")[0].value
        blank = replace(batch, x=None, replayed=batch.x if model.observation.lags else None)
        return model.latents.simulate(model, values, blank)[0]


def excerpt_length(batch: Batch, n_draws: int, most: int) -> int:
    """How many rows of each simulation are kept: some of the first sequence."""
    size = batch.data.n_channels ** (2 if batch.data.from_scatter else 1)
    return int(min(batch.bounds[1], most, max(10, _EXCERPT_VALUES // (n_draws * size))))
