"""How a model's latent states give its results."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np
from torch import Tensor

from pyrodyn._utils.errors import InputError
from pyrodyn.data.batch import Batch
from pyrodyn.latents.marginalisation import Moments, Stepper, states_of
from pyrodyn.tracing.program import Program
from pyrodyn.tracing.trace import ModelTrace, TracedSite, Values

Weigh = Callable[[np.ndarray], np.ndarray]
SomeModel = TypeVar("SomeModel", bound="LatentModel")


class LatentModel(Program, Protocol):
    """A program with a guide and `Latents`. `pyrodyn.Model` provides this."""

    latents: "Latents"

    def trace_guide(self, values: Values, batch: Batch) -> dict[str, TracedSite]:
        """The guide's sites for the latent sequences, each with a draw."""


class Latents:
    """What results ask of a model. Subclass `Discrete` or `Amortised` to change an answer.

    Other Parameters
    ----------------
    model : Model
        Bound to the data.
    values : dict
        ``{global site: its value}``.
    batch : core.Batch
        Whole segments.
    trace : ModelTrace
        A run of the program.
    n_paths, n_particles : int
        How many to draw.

    Attributes
    ----------
    mixes : bool
        Whether time courses are mixing coefficients rather than probabilities.
    is_exact : bool
        Whether `pointwise` is free of Monte Carlo error.
    export_samples : int
        The most samples on which the ArviZ export evaluates the likelihood.
    kinds : tuple of str
        Names for two sets of time courses. `decode` then gives the second after the path.
    """

    mixes = False
    is_exact = True
    export_samples = 50_000
    kinds: tuple[str, ...] = ()
    is_amortised = False  # provisional: whether the guide draws a latent sequence

    def equivalent(self, model: SomeModel) -> SomeModel:
        """A model with the same density from which results come faster.

        Returns
        -------
        Model
            Usually the model itself.
        """
        return model

    def trace(self, model: LatentModel, values: Values, batch: Batch) -> ModelTrace:
        """Run the model that `equivalent` returns.

        Returns
        -------
        ModelTrace
            With every site.
        """
        return ModelTrace(self.equivalent(model), batch, values)

    def log_likelihood(self, model: LatentModel, trace: ModelTrace) -> Tensor:
        """The scaled log density of a trace's data sites, with discrete states summed out.

        Returns
        -------
        () tensor
            In nats.
        """
        return states_of(trace).log_likelihood()

    def evidence(self, model: LatentModel, values: Values, batch: Batch) -> Tensor:
        """The log likelihood of each sample under each state alone, for a guide.

        Returns
        -------
        (time, state) tensor
            In nats.
        """
        raise NotImplementedError

    def decode(self, model: LatentModel, values: Values, batch: Batch) -> tuple[np.ndarray, ...]:
        """Find the states.

        Returns
        -------
        tuple
            The (time, state) time courses and the (time,) path.
        """
        raise NotImplementedError

    def estimate(self, model: LatentModel, values: Values, batch: Batch) -> Values:
        """The latent sites' most probable values, for sites that are derived from them.

        Returns
        -------
        dict
            ``{site: (time, ...) value}``.
        """
        raise NotImplementedError

    def spread(self, model: LatentModel, values: Values, batch: Batch, weigh: Weigh) -> np.ndarray:
        """The posterior standard deviation of ``weigh(time courses)``.

        The default is for one-hot states, which weighting and renormalising leave unchanged.

        Parameters
        ----------
        weigh : callable
            From (time, state) time courses to weighted ones.

        Returns
        -------
        (time, state) array
            On the time courses' scale.
        """
        probabilities = self.decode(model, values, batch)[0].clip(0, 1)
        return np.sqrt(probabilities * (1 - probabilities))

    def sample_paths(
        self, model: LatentModel, values: Values, batch: Batch, n_paths: int
    ) -> np.ndarray:
        """Draw from the posterior over paths.

        Returns
        -------
        (path, time) array
            The state, or the largest mode.
        """
        raise NotImplementedError

    def stepper(self, model: LatentModel, values: Values, batch: Batch) -> Stepper:
        """The states in the form that filters, forecasts and residuals need.

        Returns
        -------
        Stepper
            The (time, state) log likelihoods, and functions that predict and continue the states.
        """
        raise InputError(
            f"{type(model).__name__} has no filter, forecast or residuals: they need each sample to be "
            "in one state, which is predicted from the samples before it. Use the HMM or DyNeSte."
        )

    def score_method(
        self, model: LatentModel, values: Values, batch: Batch, n_particles: int
    ) -> str:
        """How `pointwise` works.

        Returns
        -------
        str
            A few words.
        """
        return "exact"

    def pointwise(
        self, model: LatentModel, values: Values, batch: Batch, n_particles: int
    ) -> np.ndarray:
        """The log density of each sample given the past.

        Returns
        -------
        (estimate, time) array
            In nats. There is one row if they are exact. Otherwise four more follow, each from a
            quarter of the particles.
        """
        raise NotImplementedError

    def predictive(
        self, model: LatentModel, posterior: object
    ) -> Callable[[Batch], np.ndarray] | None:
        """`pointwise` with the parameters integrated out, if that has a closed form.

        Parameters
        ----------
        posterior : object
            Of the global sites.

        Returns
        -------
        callable or None
            From a batch to (1, time) log densities, in nats.
        """
        return None

    def conditional(
        self, model: LatentModel, values: Values, batch: Batch
    ) -> tuple[np.ndarray, Values]:
        """Each sample's log likelihood, for ArviZ.

        Returns
        -------
        tuple
            The (time,) values in nats, and any draw of the latent sequence that they condition on.
        """
        return self.pointwise(model, values, batch, 0)[0], {}

    def simulate(self, model: LatentModel, values: Values, batch: Batch) -> tuple[Tensor, Tensor]:
        """Draw data for an unobserved batch.

        Returns
        -------
        tuple
            The (time, channel) samples and the (time, state) time courses.
        """
        raise NotImplementedError

    def moments(self, model: LatentModel, values: Values, batch: Batch) -> Moments | None:
        """Each state's mean and covariance. Here `batch` is small, and already collated.

        Returns
        -------
        tuple or None
            (state, channel) and (state, channel, channel); None to take them from the samples that
            each state explains.
        """
        raise NotImplementedError
