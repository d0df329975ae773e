"""The starts and schedules of models whose guide draws a latent sequence."""

from collections.abc import Callable, Iterator
from typing import cast

import numpy as np
from torch import Tensor, nn

from pyrodyn._utils.parts import changed
from pyrodyn.data.batch import Batch
from pyrodyn.latents.base import LatentModel
from pyrodyn.latents.factorial import PowerAndCorrelation
from pyrodyn.nn.encoder import encoders_in
from pyrodyn.observations import Observation
from pyrodyn.tracing.program import PARTS
from pyrodyn.tracing.trace import Values
from pyrodyn.training.base import Schedule, Training
from pyrodyn.training.starts import factorial_em, growing_modes
from pyrodyn.training.starts.problem import StartProblem

_LARGE_STUDY = 500_000  # samples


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
        simpler: Callable[[int, Observation], LatentModel],
        n_steps: int = 800,
        learning_rate: float = 0.01,
        mixtures: bool = False,
    ) -> None:
        self.simpler = simpler
        self.n_steps = n_steps
        self.learning_rate = learning_rate
        self.mixtures = mixtures
        self.refine_start = not mixtures  # passes of an HMM would make states of the modes

    def schedule(self, model: LatentModel, n_samples: int) -> Schedule:
        length = int(np.clip(n_samples // 16, min(n_samples, 50), 200))
        batch_size = int(np.clip(n_samples // (8 * length), 4, 16))
        if n_samples >= _LARGE_STUDY:
            batch_size = 32
        steps_per_epoch = max(1, n_samples // (batch_size * length))
        n_epochs = int(np.clip(self.n_steps // steps_per_epoch, 10, 200))
        return Schedule(n_epochs, batch_size, length, self.learning_rate, n_epochs // 3)

    def anneal(self, model: LatentModel, schedule: Schedule, progress: float) -> None:
        for encoder in encoders_in(model.networks):
            encoder.window.fill_(schedule.sequence_length)
            encoder.progress = progress

    def guesses(
        self, model: LatentModel, batch: Batch, rng: np.random.Generator
    ) -> Iterator[Tensor]:
        if not self.mixtures:
            return super().guesses(model, batch, rng)
        return growing_modes.purest_moments(StartProblem.of(model, batch, rng))

    def warm_start(self, model: LatentModel) -> LatentModel:
        of_parts = {name: net for name, net in model.networks.items() if name.startswith(PARTS)}
        simpler = self.simpler(model.n_states, model.observation)
        return changed(simpler, priors=model.priors, networks=nn.ModuleDict(of_parts))


class FactorialTraining(AmortisedTraining):
    """Starts from two Markov chains side by side, fitted by EM."""

    def __init__(self, n_steps: int, learning_rate: float) -> None:
        self.n_steps = n_steps
        self.learning_rate = learning_rate

    def first_values(
        self, model: LatentModel, batch: Batch, rng: np.random.Generator, at_random: bool
    ) -> Values:
        latents = cast(PowerAndCorrelation, model.latents)
        projection = latents.projection(model, batch)
        start = factorial_em.TwoChains(latents.n_correlation_modes, at_random, projection)
        return next(start(StartProblem.of(model, batch, rng)))
