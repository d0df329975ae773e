"""Parameters and simulated data as labelled arrays."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import torch
import xarray as xr

from pyrodyn._utils.errors import InputError, listing, warn_about_data
from pyrodyn._utils.parts import parts_of
from pyrodyn.core import Model
from pyrodyn.data.batch import Batch, Summary
from pyrodyn.data.covariate_coding import from_table
from pyrodyn.data.covariates import Covariates
from pyrodyn.tracing.dims import guessed_axes
from pyrodyn.tracing.site_roles import ONE_HOT, UNCONSTRAINED
from pyrodyn.tracing.trace import Values

_TRIES = 20


@contextmanager
def covariates_for(data: Summary, table: object, n_rows: int) -> Iterator[Covariates]:
    """The user's covariates for samples to be made; or typical ones, with a warning if they are read."""
    device = str(data.mean.device)
    if table is not None:
        yield replace(from_table(table, data.covariates, n_rows), device=device)
        return
    yield (typical := Covariates.typical(data.covariates, n_rows, device))
    if typical.used:
        warn_about_data(
            f"No values were given for {listing(sorted(typical.used))}, so numbers were held at "
            "their means, and categories taken as new. Pass covariates=."
        )


class Labeller:
    """Knows the names along every axis of one model's sites."""

    def __init__(
        self,
        model: Model,
        example: Batch,
        channels: list[str],
        recordings: list[str],
        rate: float | None,
    ) -> None:
        self.model = model
        self.example = example
        self.data = example.data
        self.channels = channels
        self.recordings = recordings
        self.rate = rate
        derived, sequences = model.site_roles.derived_from_data, model.site_roles.latent_sequences
        self.from_data = [name for name in derived if name + ONE_HOT not in sequences]

    def on(self, example: Batch) -> "Labeller":
        """The same for an example whose summary has other people."""
        return Labeller(self.model, example, self.channels, self.recordings, self.rate)

    def complete(self, values: Values, batch: Batch | None = None) -> Values:
        """The values with fixed and derived sites added, apart from those that read the data.

        Other sites come from their priors, which read `batch` if they read any.
        """
        site_roles = self.model.site_roles
        unconstrained = [name + UNCONSTRAINED for name in site_roles.dependent_support]
        hidden = {*site_roles.derived_from_data, *unconstrained}
        for _ in range(_TRIES):
            try:
                trace = self.model.latents.trace(self.model, values, batch or self.example)
            except torch.linalg.LinAlgError:  # a draw from a vague prior, singular by rounding
                continue
            except NotImplementedError as error:
                raise InputError("A prior is improper, so nothing can be drawn from it.") from error
            return {n: v for n, v in trace.values("global", "derived").items() if n not in hidden}
        raise InputError("Draws from the priors are singular matrices. Make the priors less vague.")

    def derived_from(self, segments: Batch, values: Values) -> Values:
        """The derived sites that read the data, with the latent states at their most probable."""
        model = self.model
        latent = model.latents.estimate(model, values, segments)
        trace = model.latents.trace(model, values | latent, model.layout.collate_segments(segments))
        derived = trace.values("derived")
        return {name: value for name, value in derived.items() if name in self.from_data}

    def dataset(self, variables: Mapping[str, object], **attrs: str | float) -> xr.Dataset:
        """A Dataset with coordinates on every dimension that has names."""
        dataset = xr.Dataset(variables, attrs=attrs)
        lags = range(1, self.model.observation.lags + 1)
        names: dict[Hashable, Sequence[object]] = {
            "channel": self.channels,
            "channel_2": self.channels,
            "recording": self.recordings,
            "lagged_channel": [f"{name}[{-lag}]" for lag in lags for name in self.channels],
        }
        for part in parts_of(self.model):
            if callable(part.coords):  # a user's part may have an attribute of this name
                names.update(part.coords(self.data).items())
        sizes = dataset.sizes.items()
        coords: dict[Hashable, object] = {
            d: names[d] if len(names.get(d, ())) == n else np.arange(n) for d, n in sizes
        }
        if "time" in coords:
            coords["time"] = np.arange(dataset.sizes["time"]) / (self.rate or 1)
        return dataset.assign_coords(coords)

    def sites(
        self, draws: list[Values], lead: dict[str, int], dtype: type = float, **attrs: str
    ) -> xr.Dataset:
        """Draws of the global sites, laid out along the `lead` dimensions."""
        variables = {}
        for name, value in draws[0].items():
            stacked = np.stack([draw[name].detach().cpu().numpy() for draw in draws])
            fits_single = 1e-30 < np.abs(stacked).max(initial=0) < 1e30
            stacked = stacked.astype(dtype if fits_single else float)
            dims = self.model.site_roles.dims.get(name, ())
            if len(dims) != value.dim():
                dims = guessed_axes(name, value, self.model.n_states, self.data)
            variables[name] = ((*lead, *dims), stacked.reshape((*lead.values(), *value.shape)))
        return self.dataset(variables, **attrs)

    def simulate(
        self, draws: list[Values], n_samples: int, lead: dict[str, int], covariates: object = None
    ) -> xr.Dataset:
        """One sequence from the model for each set of values."""
        batch = Batch.empty(self.data, n_samples, self.model.observation.lags)
        with covariates_for(self.data, covariates, n_samples) as given:
            batch = replace(batch, covariates=given)
            pairs = [self.model.latents.simulate(self.model, values, batch) for values in draws]
        variables = {}
        for name, last, tensors in zip(("x", "time_course"), ("channel", "state"), zip(*pairs)):
            array = torch.stack(tensors).double().cpu().numpy()
            variables[name] = ((*lead, "time", last), array.reshape(*lead.values(), n_samples, -1))
        attrs = {"sampling_frequency": self.rate} if self.rate else {}
        dataset = self.dataset(variables, **attrs)
        for variable in dataset.values():
            variable.attrs.update(dataset.attrs)
        return dataset
