"""How a model trains: its starts and its schedules."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from pyrodyn._utils.parts import changed
from pyrodyn.data.batch import Batch
from pyrodyn.nn import Encoder
from pyrodyn.observations import Observation
from pyrodyn.tracing.trace import ModelTrace, Values
from pyrodyn.training.starts import growing_modes, kmeans

if TYPE_CHECKING:
    from pyrodyn.core.guide import Guide
    from pyrodyn.core.model import Model

_MOST_STATES_TO_REGROUP = 64
_LARGE_STUDY = 500_000  # samples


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

    def schedule(self, model: "Model", n_samples: int) -> Schedule:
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

    def anneal(self, model: "Model", schedule: Schedule, progress: float) -> None:
        """Called before each gradient step.

        Parameters
        ----------
        schedule : Schedule
            The one in force.
        progress : float
            It runs from 0 to 1 over the first half of training.
        """

    def stages(self, model: "Model", trace: ModelTrace) -> "Sequence[tuple[float, type[Guide]]]":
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

    def guesses(self, model: "Model", batch: Batch, rng: np.random.Generator) -> Iterator[Tensor]:
        """Guesses at the states, to start from.

        Returns
        -------
        iterator of (unit, state) tensors
            Probabilities.
        """
        return kmeans.for_samples(batch, model.n_states, rng)

    def first_values(
        self, model: "Model", batch: Batch, rng: np.random.Generator, at_random: bool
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
        self, model: "Model", values: Values, batch: Batch, rng: np.random.Generator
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
        return kmeans.regrouped(batch, path, model.n_states, rng)

    def warm_start(self, model: "Model") -> "Model":
        """The model whose short fit gives this one its start. Its states must sum out.

        Returns
        -------
        Model
            Not yet bound to data.
        """
        return model.latents.equivalent(model)

    def static(self, model: "Model") -> "Model | None":
        """The one-state model for Bayes factors, if independent samples will not do.

        Returns
        -------
        Model or None
            None for independent samples.
        """
        return None


class AmortisedTraining(Training):
    """Minibatches of short sequences, from the states of a simpler model.

    Parameters
    ----------
    simpler : subclass of Model
        Such as `pyrodyn.HMM`. It is made from ``n_states`` and the observation model.
    n_steps : int
        Roughly how many steps to take on small data. A large study gets ten passes.
    learning_rate : float
    mixtures : bool
        Start from the purest moments of modes that mix, rather than from fitted states.
    """

    default_guide = "point"

    def __init__(
        self,
        simpler: Callable[[int, Observation], "Model"],
        n_steps: int = 800,
        learning_rate: float = 0.01,
        mixtures: bool = False,
    ) -> None:
        self.simpler = simpler
        self.n_steps = n_steps
        self.learning_rate = learning_rate
        self.mixtures = mixtures
        self.refine_start = not mixtures  # passes of an HMM would make states of the modes

    def schedule(self, model: "Model", n_samples: int) -> Schedule:
        length = int(np.clip(n_samples // 16, min(n_samples, 50), 200))
        batch_size = int(np.clip(n_samples // (8 * length), 4, 16))
        if n_samples >= _LARGE_STUDY:
            batch_size = 32
        steps_per_epoch = max(1, n_samples // (batch_size * length))
        n_epochs = int(np.clip(self.n_steps // steps_per_epoch, 10, 200))
        return Schedule(n_epochs, batch_size, length, self.learning_rate, n_epochs // 3)

    def anneal(self, model: "Model", schedule: Schedule, progress: float) -> None:
        for network in model.networks.modules():
            if isinstance(network, Encoder):
                network.window.fill_(schedule.sequence_length)
                network.progress = progress

    def guesses(self, model: "Model", batch: Batch, rng: np.random.Generator) -> Iterator[Tensor]:
        if not self.mixtures:
            return super().guesses(model, batch, rng)
        with_means = getattr(model.observation, "learn_mean", True)
        return growing_modes.for_mixtures(batch, model.n_states, rng, with_means)

    def warm_start(self, model: "Model") -> "Model":
        return changed(self.simpler(model.n_states, model.observation), priors=model.priors)
