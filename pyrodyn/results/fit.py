"""`Fit`: a trained model with its preparation, and everything that can be asked of it."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pyrodyn._utils.errors import InputError, warn_about_fit
from pyrodyn._utils.files import user_path
from pyrodyn._utils.isolation import isolated
from pyrodyn._utils.validation import known_options, one_of, require_int
from pyrodyn.data import Dataset, spans
from pyrodyn.data.timeline import Timeline
from pyrodyn.inference.posteriors.draws import Posterior
from pyrodyn.prepare.samples import Samples
from pyrodyn.results import decoding, fisher, forecast, in_channels, population, transitions
from pyrodyn.results.check_data import require_suitable
from pyrodyn.results.decoded import Decoded
from pyrodyn.results.evidence import Evidence, evidence
from pyrodyn.results.fitted_model import FittedModel
from pyrodyn.results.io import arviz_groups, saving
from pyrodyn.results.labels import Labeller
from pyrodyn.results.new_people import with_newcomers
from pyrodyn.results.record import Record
from pyrodyn.results.scoring import score as scoring
from pyrodyn.results.scoring.signal.forward import signal_score
from pyrodyn.results.scoring.signal.model import signal_model
from pyrodyn.results.state_count import state_count

_GUIDES_SPREAD = "the guide's standard deviation, not a calibrated posterior one"


class Fit:
    """The result of `pyrodyn.fit` or `pyrodyn.load`.

    Methods take new data unprepared, in any form that `pyrodyn.read` takes, and default to the
    training data. Results per recording have a row for every original sample.

    Attributes
    ----------
    model : Model
        A copy that is bound to the training data.
    elbo : float
        A total in nats. `elbo_method` names the bound.
    elbo_error : float
        Its Monte Carlo standard error in nats. It is zero where `elbo` is exact, and NaN where
        there is no ELBO or the fit's file holds no error.
    history : DataFrame
        A row per training pass.
    diagnostics : dict
        ``converged``, ``path`` and ``updates`` (how the model and each site were trained),
        ``dead_states``, ``occupancy``, ``restart_elbos``, ``rival_optima``, ``warnings`` and more.
        ``states`` has a verdict on each, such as one person or eye movement. "ordinary" means only
        that it is none of the things in ``checked``, and ``follows`` has the figures of those tests.
        ``identity`` is the share of the states' entropy that knowing the person explains.
    parameters : xarray.Dataset
        Every global site, at its posterior mean; non-conjugate sites at their guide's centre.
        Deterministic sites are evaluated there, or averaged if the posterior is kept as draws.
    covariances : DataArray (state, channel, channel_2)
        The inverse of the expected precision, in the prepared data's units.
    means : DataArray (state, channel)
        In the prepared data's units.

    Examples
    --------
    >>> train, test = pyrodyn.simulate.markov(500, 2, 3, n_recordings=2).data
    >>> fit = pyrodyn.fit(pyrodyn.HMM(2), train)
    >>> fit.time_courses(test)[0].shape, fit.score(test).n_samples
    ((500, 2), 500)
    """

    def __init__(self, record: Record, learnt: FittedModel) -> None:
        self.model = learnt.model
        self.elbo = record.elbo
        self.elbo_error = record.elbo_error
        self.elbo_method = record.elbo_method
        self.history = record.history
        self.diagnostics = record.diagnostics
        self.parameters = record.groups["parameters"]
        self.means = record.means
        self.covariances = record.covariances
        self._record = record
        self._shown = record  # what is reported and saved; after relabelling, another record
        self._fitted = learnt
        self._posterior = learnt.posterior
        self._guide: str = record.diagnostics["guide"]
        self._preparation = learnt.preparation
        self._summary = learnt.example.data
        self._exported = record.exported
        timelines, channels = record.decoded.timelines, record.facts["prepared_channels"]
        names = [timeline.name for timeline in timelines]
        rate = timelines[0].rate if timelines else learnt.preparation.sampling_frequency
        self._labeller = Labeller(self.model, learnt.example, channels, names, rate)

    def _meet(self, data: object, client: object = None) -> tuple[FittedModel, Samples]:
        """The fit with effects for any new people in the data, and the prepared samples."""
        fitted, samples = with_newcomers(self._fitted, data, client)
        require_suitable(fitted, samples, scoring=False)
        return fitted, samples

    def _apply(
        self,
        task_for: Callable[[Posterior], decoding.Task],
        data: object,
        client: object,
        seed: int = 0,
    ) -> Decoded:
        fitted, samples = self._meet(data, client)
        task, seed = task_for(fitted.posterior), require_int("seed", seed, 0)
        return Decoded.of(samples, task, fitted.example.data, seed, True)

    def _at_centre(
        self, task: Callable[..., tuple[np.ndarray, ...]], data: object, client: object, seed: int
    ) -> Decoded:
        """Apply ``task(model, values, batch)`` at the posterior's centre."""
        return self._apply(lambda q: partial(task, self.model, q.centre()), data, client, seed)

    def _decode(self, data: object, client: object) -> Decoded:
        if data is None or data is self._fitted.training:
            return self._record.decoded
        return self._apply(partial(decoding.decoder, self.model, guide=self._guide), data, client)

    def _is_second(self, kind: str | None) -> bool:
        """Whether `kind` asks for a model's second set of modes."""
        kinds = self.model.latents.kinds
        if kind is not None and not kinds:
            raise InputError(
                f"{type(self.model).__name__} has one set of time courses. Leave out kind=."
            )
        return kind is not None and one_of("kind", kind, kinds) != kinds[0]

    @known_options
    def time_courses(
        self,
        data: object = None,
        weighted: bool = False,
        client: object = None,
        kind: str | None = None,
    ) -> Sequence[xr.DataArray]:
        """The states' probabilities, or the modes' mixing coefficients, at every sample.

        Parameters
        ----------
        data : Dataset, optional
            Unprepared, in any form that `pyrodyn.read` takes. By default the training data.
        weighted : bool
            Weight each mode by the trace of its covariance and renormalise, which gives its share
            of the variance.
        client : dask.distributed.Client, optional
            Spreads the recordings over a cluster.
        kind : {"power", "correlation"}, optional
            For M-DyNeMo; by default its power modes.

        Returns
        -------
        list of DataArray (time, state)
            One per recording. Rows sum to one, and are NaN in gaps.
        """
        if self._is_second(kind):
            return self._record.second_courses(self._decode(data, client))
        return self._record.courses(self._decode(data, client), weighted=weighted)

    @known_options
    def time_course_spread(
        self, data: object = None, weighted: bool = False, seed: int = 0, client: object = None
    ) -> Sequence[xr.DataArray]:
        """The standard deviation of the mixing coefficients or state indicators.

        For mixing coefficients it comes from the guide, which treats time points as independent and
        the modes as known. So it is not calibrated, and the arrays' ``about`` attribute says so.

        Parameters
        ----------
        data : Dataset, optional
            Unprepared, in any form that `pyrodyn.read` takes. By default the training data.
        weighted : bool
            Weight each mode by the trace of its covariance and renormalise, which gives its share
            of the variance.
        seed : int
            The same seed gives the same result.
        client : dask.distributed.Client, optional
            Spreads the recordings over a cluster.

        Returns
        -------
        list of DataArray (time, state)
            One per recording, on the time courses' scale.
        """
        traces = self._record.traces() if weighted else None
        task = partial(decoding.spreader, self.model, guide=self._guide, traces=traces)
        about = {"about": _GUIDES_SPREAD} if self.model.latents.mixes else {}
        decoded = self._apply(task, data, client, seed)
        return self._record.courses(decoded, "time_course_spread", False, **about)

    @known_options
    def state_paths(
        self, data: object = None, client: object = None, kind: str | None = None
    ) -> Sequence[xr.DataArray]:
        """The Viterbi path, the likeliest state or the largest mode.

        Parameters
        ----------
        data : Dataset, optional
            Unprepared, in any form that `pyrodyn.read` takes. By default the training data.
        client : dask.distributed.Client, optional
            Spreads the recordings over a cluster.
        kind : {"power", "correlation"}, optional
            For M-DyNeMo; by default its power modes.

        Returns
        -------
        list of DataArray (time,)
            One per recording, with the states' numbers, and -1 in gaps.
        """
        labelled = self._record.second_paths if self._is_second(kind) else self._record.paths
        return labelled(self._decode(data, client))

    @known_options
    def sample_paths(
        self, data: object = None, n_paths: int = 20, seed: int = 0, client: object = None
    ) -> Sequence[xr.DataArray]:
        """Paths from the posterior, each with its own parameters.

        They are coherent in time, so lifetimes can be measured on them. DyNeSte's come from a
        particle smoother. DyNeMo's are of the largest mode, by a Markov approximation.

        Parameters
        ----------
        data : Dataset, optional
            Unprepared, in any form that `pyrodyn.read` takes. By default the training data.
        n_paths : int
            How many to draw.
        seed : int
            The same seed gives the same result.
        client : dask.distributed.Client, optional
            Spreads the recordings over a cluster.

        Returns
        -------
        list of DataArray (draw, time)
            One per recording, with the states' numbers, and -1 in gaps.
        """
        require_int("n_paths", n_paths)

        def task(posterior: Posterior) -> decoding.Task:
            count = 1 if self._posterior.is_point else n_paths
            with isolated(seed):
                draws = [posterior.draw() for _ in range(count)]
            return partial(decoding.paths, self.model, draws, n_paths // count)

        def label(timeline: Timeline, rows: np.ndarray) -> xr.DataArray:
            paths = timeline.label(rows, "state_path", n_states=self.model.n_states)
            return paths.rename(state="draw").T

        return self._apply(task, data, client, seed).labelled(label, 0)

    @known_options
    def score(
        self,
        data: object = None,
        parameters: str = "point",
        n_particles: int = 64,
        seed: int = 0,
        client: object = None,
        scale: str = "prepared",
    ) -> scoring.Score:
        """The log density of some data, with the latent states integrated out.

        Parameters
        ----------
        data : Dataset, optional
            Unprepared, in any form that `pyrodyn.read` takes. By default the training data.
        parameters : {"point", "posterior"}
            Plug in `parameters`, or average over their posterior for each segment or window. A new
            person's own effects are integrated out either way, over all their recordings together.
        n_particles : int
            The effort of the particle filter, for DyNeMo, M-DyNeMo and DyNeSte.
        seed : int
            The same seed gives the same result.
        client : dask.distributed.Client, optional
            Spreads the recordings over a cluster.
        scale : {"prepared", "signal"}
            ``"prepared"`` scores the samples that the model sees. On autocorrelated or embedded
            data, that rewards states that are not there. ``"signal"`` scores each sample before
            embedding and PCA, given its past. It is computed in this process, whatever `client` is.

        Returns
        -------
        Score
            Its ``total`` and ``per_sample`` are in nats. Higher is better.
        """
        if one_of("scale", scale, ["prepared", "signal"]) == "signal":
            one_of("value of parameters on the signal scale", parameters, ["point"])
            signal = signal_model(self._fitted, self._record)
            return signal_score(self._fitted, signal, data, n_particles, seed)
        fitted, samples = with_newcomers(self._fitted, data, client)
        found = scoring.score(fitted, samples, samples.lags, parameters, n_particles, seed)
        if parameters == "posterior" and found.bias > max(1, 2 * abs(found.quadrupling_change)):
            warn_about_fit(
                f"This score may be {found.bias:.0f} nats too low: a few posterior draws carry all "
                "the weight. Score shorter segments, or use parameters='point'."
            )
        return found

    @known_options
    def evidence(self, data: object = None, n_draws: int = 600, seed: int = 0) -> Evidence:
        """The log marginal likelihood of the training data, by bridge sampling.

        It suits small and medium models whose states sum out, whatever guide they were fitted with.

        Parameters
        ----------
        data : Dataset, optional
            The training data, which a loaded fit needs again.
        n_draws : int
            From the posterior, in all. Time grows with it, and the error falls with its root.
        seed : int
            The same seed gives the same result.

        Returns
        -------
        Evidence
            Its ``log_evidence`` and ``error`` are in nats. Higher is better.
        """
        return evidence(self._fitted, self._record, data, n_draws, seed)

    @known_options
    def sample(
        self, n_samples: int, seed: int = 0, parameters: str = "point", covariates: object = None
    ) -> xr.Dataset:
        """Simulate one segment from the fitted model.

        Parameters
        ----------
        n_samples : int
            Its length in prepared samples.
        seed : int
            The same seed gives the same result.
        parameters : {"point", "posterior"}
            Plug in `parameters`, or one draw from their posterior.
        covariates : DataFrame or dict, optional
            A row for each sample, or a dictionary of columns or single values.

        Returns
        -------
        xarray.Dataset
            ``x`` (time, channel) in prepared units, and ``time_course`` (time, state).
        """
        drawn = one_of("value of parameters", parameters, ["point", "posterior"]) == "posterior"
        with isolated(seed):
            values = self._posterior.draw() if drawn else self._posterior.centre()
            n_samples = require_int("n_samples", n_samples)
            return self._labeller.simulate([values], n_samples, {}, covariates)

    @known_options
    def filter(
        self, data: object = None, seed: int = 0, client: object = None
    ) -> Sequence[xr.DataArray]:
        """The states' probabilities given the samples up to each time, and no later.

        For the HMM, and by a particle filter for DyNeSte. It warns if the preparation looks ahead.
        A new person's own effects, in a model that has them, come from all of that person's samples.

        Parameters
        ----------
        data : Dataset, optional
            Unprepared, in any form that `pyrodyn.read` takes. By default the training data.
        seed : int
            The same seed gives the same result.
        client : dask.distributed.Client, optional
            Spreads the recordings over a cluster.

        Returns
        -------
        list of DataArray (time, state)
            One per recording; NaN in gaps.
        """
        decoded = self._at_centre(forecast.filtered, data, client, seed)
        notes = forecast.look_ahead_note(self._preparation)
        return self._record.courses(decoded, "filtered", False, **notes)

    @known_options
    def residuals(
        self, data: object = None, seed: int = 0, client: object = None
    ) -> Sequence[xr.DataArray]:
        """Pseudo-residuals of the prepared samples.

        Each is the normal quantile of a value under its forecast from the earlier samples. If the
        model holds, a channel's are independent and standard normal: see `plot.residuals`.
        Filtering and embedding correlate them by construction.

        Parameters
        ----------
        data : Dataset, optional
            Unprepared, in any form that `pyrodyn.read` takes. By default the training data.
        seed : int
            The same seed gives the same result.
        client : dask.distributed.Client, optional
            Spreads the recordings over a cluster.

        Returns
        -------
        list of DataArray (time, channel)
            One per recording, in standard deviations; NaN in gaps.
        """
        decoded = self._at_centre(forecast.residuals, data, client, seed)
        notes = forecast.look_ahead_note(self._preparation)
        label = partial(forecast.labelled_residuals, self._labeller.channels, notes)
        return decoded.labelled(label, 0)

    @known_options
    def forecast(
        self,
        data: object,
        n_samples: int,
        covariates: object = None,
        n_draws: int = 100,
        seed: int = 0,
    ) -> list[xr.Dataset]:
        """Per recording, what follows its last prepared sample, given `parameters`.

        Parameters
        ----------
        data : Dataset or None
            Unprepared. None stands for the training data.
        n_samples : int
            How many prepared samples to look ahead.
        covariates : DataFrame or dict, optional
            For the samples to come, as in `sample`. Any left out stay at their last values.
        n_draws : int
            The number of continuations.
        seed : int
            The same seed gives the same result.

        Returns
        -------
        list of Dataset
            ``time_course`` (time, state), the states' probabilities, and ``x`` (draw, time, channel),
            simulated continuations in prepared units.
        """
        sizes = (require_int("n_samples", n_samples), require_int("n_draws", n_draws))
        fitted, samples = self._meet(data)
        with isolated(seed):
            centre = fitted.posterior.centre()
            found = forecast.forecasts(
                self._labeller.on(fitted.example), centre, samples, covariates, *sizes
            )
        notes = forecast.look_ahead_note(self._preparation)
        return [dataset.assign_attrs(notes) for dataset in found]

    @known_options
    def transitions(self, at: object = None, n_draws: int = 200, seed: int = 0) -> xr.Dataset:
        """Posterior draws of an HMM's transition matrix and stationary distribution, for some cases.

        Parameters
        ----------
        at : DataFrame or dict, optional
            A table or dictionary of covariates, with a row for each case. Numbers that are left out
            are at their means. By default: each level of the dynamics' one covariate, with the
            population for ``Markov(by=)``; or else the average.
        n_draws : int
            From the posterior.
        seed : int
            The same seed gives the same result.

        Returns
        -------
        Dataset
            ``transition`` (draw, case, state, state_2), per prepared sample, and ``stationary``
            (draw, case, state), if the case's covariates never changed. See `analysis.contrast`.
        """
        with isolated(seed):
            draws = [self._posterior.draw() for _ in range(require_int("n_draws", n_draws))]
            return transitions.transitions(self._labeller, draws, at)

    @known_options
    def population_summary(
        self, data: object = None, credible: float = 0.9, client: object = None
    ) -> xr.Dataset:
        """The mean over recordings of `analysis.summarize`'s statistics, with bootstrap intervals.

        It needs a fit with ``guide=pyrodyn.Bootstrap()``. Each draw decodes the likeliest path with
        its own parameters, and averages with its own weights. That takes a pass over the data.
        The draws of times and rates are scaled to correct the bias that the refits reveal.

        Parameters
        ----------
        data : Dataset, optional
            The training data, which a loaded fit needs again.
        credible : float
            The mass of the central interval, between 0 and 1.
        client : dask.distributed.Client, optional
            Spreads the recordings over a cluster.

        Returns
        -------
        xarray.Dataset
            ``fractional_occupancy``, ``mean_lifetime``, ``mean_interval`` and ``switching_rate``,
            each (state,), with ``*_lower`` and ``*_upper`` bounds and (draw, state) ``*_draws``.
        """
        return population.population_summary(self._fitted, self._record, data, credible, client)

    @known_options
    def fisher_scores(
        self, data: object = None, normalize: bool = True, client: object = None
    ) -> xr.Dataset:
        """The gradient of each recording's log likelihood at `parameters`: features for prediction.

        Their inner products are the linear Fisher kernel of Ahrends, Woolrich and Vidaurre (2025).
        The states must sum out.

        Parameters
        ----------
        data : Dataset, optional
            Unprepared, in any form that `pyrodyn.read` takes. By default the training data.
        normalize : bool
            Give each recording's scores unit length together.
        client : dask.distributed.Client, optional
            Spreads the recordings over a cluster.

        Returns
        -------
        xarray.Dataset
            A (recording, ...) variable for each site, as `analysis.predict_trait` takes them. As
            in the paper, the gradient for the site ``precision`` is taken in the covariances. Each
            variable's ``gradient_in`` attribute says what it is taken in.
        """
        fitted, samples = self._meet(data, client)
        if fitted is not self._fitted:  # features must have the same entries for everybody
            warn_about_fit(
                "New people's Fisher scores are taken at the population's values, so they are larger "
                "than those of the people who were trained on. Fit everybody, or fit a pooled model."
            )
            samples = self._fitted.prepare(data, client)
        return fisher.fisher_scores(self._labeller, self._posterior.centre(), samples, normalize)

    def state_count(self) -> xr.DataArray:
        """The posterior of the number of states that hold over 1% of the training samples.

        It needs a fit by Gibbs or NUTS. Only `dynamics.StickyHDP` has a prior that empties the
        states that are not needed, so with other dynamics this is no way to choose their number.

        Returns
        -------
        DataArray (n_states,)
            Probabilities, for one state up to all the model's.
        """
        return state_count(self._record)

    def prepared(self, data: object = None) -> list[xr.DataArray]:
        """The samples that the model sees.

        Parameters
        ----------
        data : Dataset, optional
            Unprepared, in any form that `pyrodyn.read` takes. By default the training data.

        Returns
        -------
        list of DataArray (time, channel)
            One per recording, on its original time axis, with NaN in gaps.
        """
        return self._preparation.labelled(self._fitted.conform(data))

    def channel_means(self) -> xr.DataArray:
        """Each state's mean less the data's, mapped back to the original channels.

        Returns
        -------
        DataArray (state, channel)
            Units are as for `channel_covariances`.
        """
        return in_channels.means(self._fitted, self.means.values, self.means.state)

    def channel_covariances(self, lagged: bool = False) -> xr.DataArray:
        """`covariances`, mapped back through alignment, PCA and embedding.

        Parameters
        ----------
        lagged : bool
            Add a ``lag`` dimension, in samples: cov(channel at t + lag, channel_2 at t).

        Returns
        -------
        DataArray (state, channel, channel_2)
            Units are those after any per-recording standardising that came before PCA, squared.
        """
        matrices, rate = self.covariances, self._labeller.rate
        return in_channels.covariances(self._fitted, matrices.values, matrices.state, rate, lagged)

    @known_options
    def personal_networks(
        self, data: object = None, lagged: bool = False, client: object = None
    ) -> xr.Dataset:
        """Each person's own states, mapped back to the channels.

        It needs `observations.Individual` or `observations.HierarchicalGaussian`.

        Parameters
        ----------
        data : Dataset, optional
            Unprepared. Its people may be new. By default, the people of the training data.
        lagged : bool
            As for `channel_covariances`.
        client : dask.distributed.Client, optional
            Spreads the recordings over a cluster.

        Returns
        -------
        xarray.Dataset
            ``mean`` (subject, state, channel) and ``covariance`` (subject, state, channel,
            channel_2), in the units of `channel_covariances`. With an embedding, also ``embedding``
            and its posterior standard deviation ``embedding_sd``, each (subject, direction). The
            first dimension is named as the observation model's ``by``.
        """
        fitted = self._fitted if data is None else self._meet(data, client)[0]
        dataset = None if data is None else self._fitted.conform(data)
        return in_channels.of_people(fitted, self._record, dataset, self._labeller.rate, lagged)

    def _export(
        self, data: object = None, n_draws: int | None = None, seed: int = 0
    ) -> dict[str, xr.Dataset]:
        default = data is None and n_draws is None and not seed
        if default and self._exported:
            return self._exported
        n_draws = None if n_draws is None else require_int("n_draws", n_draws)
        sample_stats = self._record.facts["sample_stats"]
        with isolated(seed):
            drawn = arviz_groups.draws_from(self._posterior, sample_stats, n_draws)
        given = self._fitted.conform(data)
        step = (given.sampling_frequency or 1) / (
            self._labeller.rate or given.sampling_frequency or 1
        )
        starts = spans.bounds(np.array([recording.n_samples / step for recording in given]))[:-1]
        needed = starts < 2 * arviz_groups.sample_limit(self._labeller, len(drawn.values))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they were given when the data were first prepared
            needs_all = self.model.site_roles.grouping == "all"
            samples = self._fitted.prepare(given if needs_all else given[needed])
        require_suitable(self._fitted, samples, scoring=True)
        is_training = samples.fingerprint == self._record.facts["fingerprint"]
        n_samples = round(given.n_samples / step)
        with isolated(seed + 1):
            tree = arviz_groups.groups(self._labeller, drawn, samples, n_samples, is_training)
        if caveat := self._record.width_caveat:
            tree["posterior"].attrs["caveat"] = caveat
        if default:
            self._exported = tree
        return tree

    @known_options
    def to_inference_data(
        self, data: object = None, n_draws: int | None = None, seed: int = 0
    ) -> Any:
        """Export to ArviZ, at a bounded size.

        Parameters
        ----------
        data : Dataset, optional
            Unprepared, in any form that `pyrodyn.read` takes. By default the training data.
        n_draws : int, optional
            In each chain. A sampler's draws are thinned to this number.
        seed : int
            The same seed gives the same result.

        Returns
        -------
        InferenceData or DataTree
            For ArviZ 0.x or 1.x, with (chain, draw, ...) variables. Point estimates are in the
            group point_estimate, and the posterior then holds latent states only.
        """
        tree = {name: group.copy() for name, group in self._export(data, n_draws, seed).items()}
        if (caveat := self._record.width_caveat) and not self._posterior.is_point:
            warn_about_fit(caveat)
        return arviz_groups.for_arviz(tree)

    def save(self, path: str | Path, overwrite: bool = True) -> None:
        """Write one netCDF file, which `pyrodyn.load`, ArviZ and xarray can open.

        An earlier file of that name is replaced only once the new one is complete.

        Parameters
        ----------
        path : path
            Usually ending in .nc.
        overwrite : bool
            With False, an existing file is an error.
        """
        if not overwrite and user_path(path).exists():
            raise InputError(f"{path} exists. Choose another name, or pass overwrite=True.")
        # This needs the training data, which are not saved. Counts, for instance, have no signal.
        with suppress(InputError):
            signal_model(self._fitted, self._record)
        saving.save(user_path(path), self._shown, self._fitted, self._export())

    def relabelled(self, order: np.ndarray) -> "Fit":
        """Provisional: what `analysis.relabel` returns for a fit."""
        from pyrodyn.results.relabelling import in_order  # which subclasses Fit

        return in_order(self, order)

    def __repr__(self) -> str:
        size = f"{self._summary.n_samples} samples x {self._summary.n_channels} channels"
        model = f"{type(self.model).__name__} with {self.model.n_states} states"
        if not self._summary.n_samples:
            return f"<Fit of {model} of {self._summary.n_channels} channels, imported>"
        error = f" +/- {self.elbo_error:.2g}" if self.elbo_error > 0 else ""
        return f"<Fit of {model} to {size}: ELBO {self.elbo:.1f}{error}>"


def load(path: str | Path, **parts: object) -> Fit:
    """Open a saved fit. No code in the file is run.

    Parameters
    ----------
    path : path
        A file from `Fit.save`.
    **parts : dict
        A fit with custom parts needs them again: ``observation=``, ``dynamics=``, ``priors=``,
        ``prior_network=`` or ``encoder=``, or else the whole ``model=``.

    Returns
    -------
    Fit
        It holds no training data, so pass them to methods that need them.

    Examples
    --------
    >>> pyrodyn.fit(pyrodyn.HMM(2), pyrodyn.simulate.markov(200, 2, 3).data).save("hmm.nc")
    >>> pyrodyn.load("hmm.nc").covariances.shape
    (2, 3, 3)
    """
    from pyrodyn.results.relabelling import as_saved  # which subclasses Fit

    record = Record.read(path)
    return as_saved(record, saving.revive(record, user_path(path), parts))


def fitted_model_of(fit: Fit) -> FittedModel:
    """A fit's model, posterior and preparation."""
    return fit._fitted


def some_residuals(fit: Fit, data: Dataset) -> xr.DataArray:
    """Pseudo-residuals of part of the first recording."""
    return forecast.first_residuals(*fit._meet(data[:1]))
