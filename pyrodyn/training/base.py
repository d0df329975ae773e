"""How a model trains: its starts and its schedules."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from pyrodyn.data.batch import Batch
from pyrodyn.latents.base import LatentModel
from pyrodyn.tracing.trace import ModelTrace, Values
from pyrodyn.training.starts import kmeans, split_merge
from pyrodyn.training.starts.problem import StartProblem

_MOST_STATES_TO_REGROUP = 64


@dataclass(frozen=True)
class Schedule:
    """A model's defaults for gradient training.

    Parameters
    ----------
    n_epochs, kl_annealing : int
        Passes over the data, and those over which the KL term comes in.
    batch_size, sequence_length : int
        Sequences in a minibatch, and their length in samples.
    learning_rate, learning_rate_decay, gradient_clip : float
        As for `pyrodyn.fit`.
    """

    n_epochs: int
    batch_size: int
    sequence_length: int
    learning_rate: float
    kl_annealing: int = 0
    learning_rate_decay: float = 0.03
    gradient_clip: float = 10.0


def epochs_for(n_steps: int, per_step: int, total: int) -> int:
    """The passes over `total` items that take `n_steps` steps, and at least five."""
    return max(5, math.ceil(n_steps * min(per_step, total) / total))


class Training:
    """The defaults for a model of samples whose states can be summed out.

    Other Parameters
    ----------------
    model : Model
        Bound to the data.
    batch : core.Batch
        A subset of the data, to start on.
    values : dict
        ``{global site: its value}``.
    rng : numpy.random.Generator
        The fit's own source of random numbers.

    Attributes
    ----------
    default_guide : "conjugate" or "point"
        For the global sites, where ``fit`` is given no ``guide=``.
    refine_start : bool
        Whether guesses at the states are improved by short runs before training.
    """

    default_guide = "conjugate"
    refine_start = True

    def schedule(self, model: LatentModel, n_samples: int) -> Schedule:
        """The defaults for gradient training.

        Parameters
        ----------
        n_samples : int
            The samples in all the training data.

        Returns
        -------
        Schedule
            `pyrodyn.fit`'s own arguments replace its fields.
        """
        length = min(n_samples, 5000)
        batch_size = min(4, math.ceil(n_samples / length))
        return Schedule(epochs_for(500, batch_size * length, n_samples), batch_size, length, 0.02)

    def anneal(self, model: LatentModel, schedule: Schedule, progress: float) -> None:
        """Called before each gradient step.

        Parameters
        ----------
        schedule : Schedule
            The one in force.
        progress : float
            It runs from 0 to 1 over the first half of training.
        """

    def stages(self, model: LatentModel, trace: ModelTrace) -> Sequence[tuple[float, type]]:
        """Guides that take over from the model's own, each from some share of gradient training on.

        Parameters
        ----------
        trace : ModelTrace
            A run of the program on a small batch.

        Returns
        -------
        list of tuple
            Each has a share from 0 to 1, and a subclass of `Guide`.
        """
        return ()

    def guesses(
        self, model: LatentModel, batch: Batch, rng: np.random.Generator
    ) -> Iterator[Tensor]:
        """Guesses at the states, to start from.

        Returns
        -------
        iterator of (unit, state) tensors
            Probabilities.
        """
        return kmeans.on_samples(StartProblem.of(model, batch, rng))

    def first_values(
        self, model: LatentModel, batch: Batch, rng: np.random.Generator, at_random: bool
    ) -> Values | None:
        """Values for the global sites to start from, in place of a short fit to `guesses`.

        Parameters
        ----------
        at_random : bool
            Whether ``init="random"`` was asked for.

        Returns
        -------
        dict or None
            ``{global site: its value}``; None to use the guesses.
        """
        return None

    def split_merge(
        self, model: LatentModel, values: Values, batch: Batch, rng: np.random.Generator
    ) -> Tensor | None:
        """A guess that may lead out of the local optimum at `values`, if there is one.

        Returns
        -------
        (unit, state) tensor or None
            Probabilities.
        """
        if not 2 < model.n_states <= _MOST_STATES_TO_REGROUP:
            return None
        path = model.latents.decode(model, values, batch)[1]
        return next(
            split_merge.from_path(replace(StartProblem.of(model, batch, rng), path=path)), None
        )

    def warm_start(self, model: LatentModel) -> LatentModel:
        """The model whose short fit gives this one its start. Its states must sum out.

        Returns
        -------
        Model
            Not yet bound to data.
        """
        return model.latents.equivalent(model)

    def static(self, model: LatentModel) -> LatentModel | None:
        """The one-state model for Bayes factors, if independent samples will not do.

        Returns
        -------
        Model or None
            None for independent samples.
        """
        return None
