"""Parameters and simulated data as labelled arrays."""

from typing import Any

import numpy as np
import torch
import xarray as xr

from pyrodyn._errors import InputError
from pyrodyn._tracing import Run, Values
from pyrodyn.data.batch import Batch, Summary
from pyrodyn.models import Model
from pyrodyn.models.sites import axes


class Labeller:
    """Knows the names along every axis of one model's sites."""

    def __init__(
        self,
        model: Model,
        data: Summary,
        channels: list[str],
        recordings: list[str],
        rate: float | None,
    ) -> None:
        self.model, self.data, self.rate = model, data, rate
        self.channels, self.recordings = channels, recordings
        self._blank = model._blank(data)

    def complete(self, values: Values) -> Values:
        """The values with the fixed and derived sites added; other sites come from their priors."""
        for _ in range(20):
            try:
                return Run(self.model._summed_out, self._blank, values).values("global", "derived")
            except torch.linalg.LinAlgError:  # a draw from a vague prior, singular by rounding
                continue
        raise InputError("Draws from the priors are singular matrices. Make the priors less vague.")

    def dataset(self, variables: dict[str, Any], **attrs: Any) -> xr.Dataset:
        """A Dataset with coordinates on every dimension that has names."""
        dataset = xr.Dataset(variables, attrs=attrs)
        lags = range(1, self.model.observation.lags + 1)
        names: dict[Any, Any] = {
            "channel": self.channels,
            "channel_2": self.channels,
            "recording": self.recordings,
            "lagged_channel": [f"{name}[{-lag}]" for lag in lags for name in self.channels],
        }
        sizes = dataset.sizes.items()
        coords = {d: names[d] if len(names.get(d, ())) == n else np.arange(n) for d, n in sizes}
        if "time" in coords:
            coords["time"] = np.arange(dataset.sizes["time"]) / (self.rate or 1)
        return dataset.assign_coords(coords)

    def sites(
        self, draws: list[Values], lead: dict[str, int], dtype: Any = float, **attrs: Any
    ) -> xr.Dataset:
        """Draws of the global sites, laid out along the `lead` dimensions."""
        variables = {}
        for name, value in draws[0].items():
            stacked = np.stack([draw[name].detach().cpu().numpy() for draw in draws])
            small = np.abs(stacked).max() < 1e30 and np.abs(stacked).max() > 1e-30
            stacked = stacked.astype(dtype if small else float).reshape(
                (*lead.values(), *value.shape)
            )
            dims = axes(name, value, self.model.n_states, self.data.n_channels)
            variables[name] = ((*lead, *dims), stacked)
        return self.dataset(variables, **attrs)

    def simulate(self, draws: list[Values], n_samples: int, lead: dict[str, int]) -> xr.Dataset:
        """One sequence from the model for each set of values."""
        batch = Batch.empty(self.data, n_samples, self.model.observation.lags)
        pairs = [self.model._simulate(values, batch) for values in draws]
        variables = {}
        for name, last, tensors in zip(("x", "time_course"), ("channel", "state"), zip(*pairs)):
            array = (
                torch.stack(tensors).double().cpu().numpy().reshape(*lead.values(), n_samples, -1)
            )
            variables[name] = ((*lead, "time", last), array)
        dataset = self.dataset(
            variables, **({"sampling_frequency": self.rate} if self.rate else {})
        )
        for variable in dataset.values():
            variable.attrs.update(dataset.attrs)
        return dataset
