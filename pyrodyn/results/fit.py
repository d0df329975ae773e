"""`Fit`: a trained model with its preparation, and everything that can be asked of it."""

import warnings
from collections.abc import Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pyro
import xarray as xr

from pyrodyn._errors import DataWarning, FitWarning, InputError, known_options, one_of, whole
from pyrodyn._executor import executor_for
from pyrodyn._torch import isolated
from pyrodyn._tracing import Values
from pyrodyn.data import Dataset, checks, spans
from pyrodyn.data.batch import Batch, Summary
from pyrodyn.data.timeline import Timeline
from pyrodyn.models import Model
from pyrodyn.prepare.preparation import Groups, Preparation
from pyrodyn.prepare.samples import Samples
from pyrodyn.results import export, saving, score
from pyrodyn.results.decoded import Decoded
from pyrodyn.results.labels import Labeller
from pyrodyn.results.record import Record, reweighted


def decode(model: Model, values: Values, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
    """Time courses, in the precision of the samples, and the path."""
    courses, path = model._decode(values, batch)
    single = batch.observed.element_size() == 4
    return np.ascontiguousarray(courses, np.float32 if single else np.float64), path.astype(
        np.int16
    )


def _spread(model: Model, values: Values, traces: Any, batch: Batch) -> tuple[np.ndarray]:
    return (model._spread(values, batch, partial(reweighted, traces)),)


def _paths(model: Model, draws: list[Values], each: int, batch: Batch) -> tuple[np.ndarray]:
    paths = [model._sample_paths(values, batch, each).astype(np.int16) for values in draws]
    return (np.ascontiguousarray(np.concatenate(paths).T),)


class Fit(Record):
    """The result of `pyrodyn.fit` or `pyrodyn.load`.

    Methods take new data unprepared, in any form that `pyrodyn.read` takes, and default to the
    training data. Results per recording have a row for every original sample.

    Attributes
    ----------
    model : Model
    elbo : float
        A total in nats. `elbo_method` names the bound.
    history : DataFrame
        A row per training pass.
    diagnostics : dict
        ``converged``, ``updates`` (how each site was trained), ``dead_states``, ``occupancy``,
        ``restart_elbos``, ``warnings`` and more.
    parameters : xarray.Dataset
        Every global site, at its posterior mean; non-conjugate sites at their guide's centre.
    covariances : DataArray (state, channel, channel_2)
        The inverse of the expected precision, in the prepared data's units.
    means : DataArray (state, channel)
    """

    model: Model
    _posterior: Any
    _summary: Summary
    _preparation: Preparation
    _training: Dataset | None = None

    @cached_property
    def _labeller(self) -> Labeller:
        first, names = self._decoded.timelines[0], [t.name for t in self._decoded.timelines]
        return Labeller(
            self.model, self._summary, self._facts["prepared_channels"], names, first.rate
        )

    def _data(self, data: Any) -> Dataset:
        if data is not None:
            data = self._preparation.conform(data)
            if data[0]._is_scatter != self._summary.from_scatter:
                raise InputError(
                    "Give scatter matrices if, and only if, the fit was trained on them."
                )
            return data
        if self._training is None:
            raise InputError("A saved fit does not hold its training data. Pass the data.")
        return self._training

    def _samples(self, data: Any, client: Any = None) -> Samples:
        known = [timeline.identity for timeline in self._decoded.timelines]
        groups = Groups(self._data(data), executor_for(client))
        samples = Samples(groups, self._preparation, self.model.observation.lags, known, show=True)
        for note in checks.scale_advice(samples.moments, self._summary.variance.cpu().numpy()):
            warnings.warn(note, DataWarning, stacklevel=4)
        return samples

    def _apply(self, task: Any, data: Any, client: Any, seed: int = 0) -> Decoded:
        return Decoded.of(
            self._samples(data, client), task, self._summary, whole("seed", seed, 0), True
        )

    def _decode(self, data: Any, client: Any) -> Decoded:
        if data is None or data is self._training:
            return self._decoded
        return self._apply(partial(decode, self.model, self._posterior.centre()), data, client)

    def _traces(self, weighted: bool) -> np.ndarray | None:
        return np.einsum("kcc->k", self.covariances.values) if weighted else None

    @known_options
    def time_courses(
        self, data: Any = None, weighted: bool = False, client: Any = None
    ) -> Sequence[xr.DataArray]:
        """Per recording, (time, state) state probabilities or mixing coefficients; NaN in gaps.

        With `weighted`, each mode is weighted by the trace of its covariance and the result is
        renormalised, which gives its share of the variance.
        """
        return self._courses(self._decode(data, client), "time_course", self._traces(weighted))

    @known_options
    def time_course_spread(
        self, data: Any = None, weighted: bool = False, seed: int = 0, client: Any = None
    ) -> Sequence[xr.DataArray]:
        """The posterior standard deviation of the mixing coefficients or state indicators."""
        task = partial(_spread, self.model, self._posterior.centre(), self._traces(weighted))
        return self._courses(self._apply(task, data, client, seed), "time_course_spread")

    @known_options
    def state_paths(self, data: Any = None, client: Any = None) -> Sequence[xr.DataArray]:
        """Per recording, the (time,) Viterbi path, likeliest state or largest mode; -1 in gaps."""
        return self._paths(self._decode(data, client))

    @known_options
    def sample_paths(
        self, data: Any = None, n_paths: int = 20, seed: int = 0, client: Any = None
    ) -> Sequence[xr.DataArray]:
        """Per recording, (draw, time) paths from the posterior, each with its own parameters."""
        count = 1 if self._posterior.is_point else n_paths
        with isolated(seed):
            draws = [self._posterior.draw() for _ in range(whole("n_paths", n_paths))[:count]]

        def label(timeline: Timeline, rows: np.ndarray) -> xr.DataArray:
            return (
                timeline.label(rows, "state_path", n_states=self.model.n_states)
                .rename(state="draw")
                .T
            )

        return self._apply(
            partial(_paths, self.model, draws, n_paths // count), data, client, seed
        ).labelled(label, 0)

    @known_options
    def score(
        self,
        data: Any = None,
        parameters: str = "point",
        n_particles: int = 64,
        seed: int = 0,
        client: Any = None,
    ) -> score.Score:
        """The log density of the prepared samples, with the latent states integrated out.

        Parameters
        ----------
        parameters : {"point", "posterior"}
            Plug in `parameters`, or average over their posterior for each segment or window.
        n_particles : int
            For DyNeMo and DyNeSte.
        """
        return self._score(
            self._samples(data, client), self.model.observation.lags, parameters, n_particles, seed
        )

    def _score(
        self, samples: Samples, skip: int, parameters: str, n_particles: int, seed: int
    ) -> Any:
        average = one_of("value of parameters", parameters, ["point", "posterior"]) == "posterior"
        if average and self._posterior.is_point:
            message = (
                "This fit's point estimates were plugged in. To average, use guide='conjugate'."
            )
            warnings.warn(message, FitWarning, stacklevel=3)
        with isolated(seed):
            average &= not self._posterior.is_point
            found = score.estimator(
                self.model,
                self._posterior,
                self._summary,
                average,
                whole("n_particles", n_particles, 4),
            )
        return score.score(samples, *found, self._summary, skip, seed, True)

    @known_options
    def sample(self, n_samples: int, seed: int = 0, parameters: str = "point") -> xr.Dataset:
        """Simulate one segment in prepared units: ``x`` (time, channel), ``time_course`` (time, state)."""
        drawn = one_of("value of parameters", parameters, ["point", "posterior"]) == "posterior"
        with isolated(seed), pyro.validation_enabled(False):
            values = self._posterior.draw() if drawn else self._posterior.centre()
            return self._labeller.simulate([values], whole("n_samples", n_samples), {})

    def prepared(self, data: Any = None) -> list[xr.DataArray]:
        """Per recording, the (time, channel) samples that the model sees."""
        return self._preparation.labelled(self._data(data))

    def channel_covariances(self, lagged: bool = False) -> xr.DataArray:
        """`covariances` mapped back through PCA and embedding, as (state, channel, channel_2).

        With `lagged` there is a ``lag`` dimension, in samples: cov(channel at t + lag, channel_2
        at t). Units are those after any per-recording standardising that came before PCA.
        """
        found = self._preparation.to_channels(self.covariances.values)
        names, half = self._preparation.channels, found.shape[1] // 2
        coords = {
            "state": self.covariances.state,
            "lag": np.arange(-half, half + 1),
            "channel": names,
            "channel_2": names,
        }
        attrs = {"sampling_frequency": self._labeller.rate} if self._labeller.rate else {}
        array = xr.DataArray(found, coords, list(coords), "covariance", attrs)
        return array if lagged else array.sel(lag=0, drop=True)

    def _export(
        self, data: Any = None, n_draws: int | None = None, seed: int = 0
    ) -> dict[str, xr.Dataset]:
        default = data is None and n_draws is None and not seed
        if default and self._exported:
            return self._exported
        n_draws = whole("n_draws", n_draws or export.n_draws_for(self._posterior.centre()))
        data = self._data(data)
        step, limit = self._decoded.timelines[0].step, export.sample_limit(self._labeller, n_draws)
        needed = spans.bounds(np.array([r.n_samples / step for r in data]))[:-1] < 2 * limit
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they were given when the data were first prepared
            samples = self._samples(data[needed])
        with isolated(seed), pyro.validation_enabled(False):
            tree = export.groups(
                self._labeller,
                self._posterior,
                samples,
                n_draws,
                self._facts["diverging"],
                round(data.n_samples / step),
            )
        self._exported = tree if default else self._exported
        return tree

    @known_options
    def to_inference_data(self, data: Any = None, n_draws: int | None = None, seed: int = 0) -> Any:
        """For ArviZ: InferenceData on 0.x, a DataTree on 1.x. Its size is bounded.

        The groups are posterior, prior, posterior_predictive, observed_data and log_likelihood.
        Point estimates are in point_estimate, and the posterior then holds latent states only.
        """
        return export.for_arviz(
            {name: group.copy() for name, group in self._export(data, n_draws, seed).items()}
        )

    def save(self, path: str | Path, overwrite: bool = True) -> None:
        """Write one netCDF file, which `pyrodyn.load`, ArviZ and xarray can open.

        An earlier file of that name is replaced only once the new one is complete.
        """
        if not overwrite and Path(path).exists():
            raise InputError(f"{path} exists. Choose another name, or pass overwrite=True.")
        saving.save(Path(path), self, self._export())

    def __repr__(self) -> str:
        size = f"{self._summary.n_samples} samples x {self._summary.n_channels} channels"
        model = f"{type(self.model).__name__} with {self.model.n_states} states"
        return f"<Fit of {model} to {size}: ELBO {self.elbo:.1f}>"


def load(path: str | Path, **parts: Any) -> Fit:
    """Open a saved fit. No code in the file is run.

    A fit with custom parts needs them again: ``observation=``, ``dynamics=``, ``priors=``,
    ``prior_network=`` or ``encoder=``, or else the whole ``model=``.
    """
    fit = Fit._read(path)
    saving.revive(fit, Path(path), parts)
    return fit
