"""DyNeSte's guides: the paper's relaxed one, and two whose paths are coherent in time."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import pyro
import torch
from torch import Tensor

from pyrodyn.core import AmortisedTraining, Batch, Guide, Model, ModelTrace, Schedule
from pyrodyn.distributions import RecurrentCategorical, RelaxedMarginals
from pyrodyn.nn import Encoder
from pyrodyn.observations import Observation
from pyrodyn.provisional import (
    DrawnPaths,
    DurationCounts,
    LatentModel,
    Values,
    guide_class,
    likelihood_gap,
    particle_paths,
    smoothable_prior,
)

_LARGEST_GAP = 40  # nats: a state this far behind is ruled out already
_N_PARTICLES = 16
_SEMI_MARKOV_SHARE = 0.85  # of training, after which the particle smoother takes over

DrawnPath = tuple[np.ndarray, Callable[[float], float]]


class DyNeSteGuide(Guide):
    """q = q(precision) q(mean) prod_t q(s_t | x).

        q(s_t | x) = Categorical(softmax(l_t)), with l_t = linear(layer_norm(BiLSTM(x)))   (4)
        y_t = softmax((l_t + Gumbel noise) / temperature)                                  (5)

    There are no closed-form updates. Adam raises sum_tk y_tk log p(x_t | k), less the sum over time
    of KL(q(s_t | x) || p(s_t | the drawn past)). Outside training, draws are one-hot.
    """

    def marginals(self, batch: Batch, log_likelihood: Tensor) -> RelaxedMarginals:
        """q(s_t | x).

        Parameters
        ----------
        batch : core.Batch
            The sequences of prepared samples.
        log_likelihood : (time, state) tensor
            Of each sample under each state, in nats.

        Returns
        -------
        RelaxedMarginals
            Over (time, state) rows.
        """
        encoder = cast(Encoder, pyro.module("encoder", self.model.networks["encoder"]))
        # (4) Unlike the paper's, this encoder corrects each state's own likelihood of the sample.
        gap = likelihood_gap(log_likelihood).clamp(max=_LARGEST_GAP)
        logits = encoder(batch, log_likelihood) - encoder.gain * gap
        # (5) The temperature falls geometrically.
        start, end = self.model.temperatures  # type: ignore[attr-defined]
        temperature = start * (end / start) ** encoder.progress if encoder.training else 0.0
        return RelaxedMarginals(logits, temperature, batch)

    def sample_latents(self, batch: Batch, values: Values) -> None:
        q_states = self.marginals(batch, self.evidence(batch, values))
        pyro.sample(self.latent_name, q_states)  # "states"


class SmootherGuide(DyNeSteGuide):
    """q(states) is the model's own posterior over whole paths, drawn by a particle smoother.

    Independent draws flicker wherever states overlap, and a prior that is trained on them learns
    to flicker too. Whole paths do not flicker. The encoder learns to give their marginals.
    """

    def draw(self, table: np.ndarray, prior: RecurrentCategorical) -> DrawnPath:
        """A path given the (time, state) log likelihoods, and its log q as a function of its log p."""
        (path,), log_evidence = particle_paths(table, prior, 1, _N_PARTICLES)
        # By Bayes' rule, q(path) = p(path) p(x | path) / p(x).
        log_likelihood = table[np.arange(len(path)), path].sum()
        return path, lambda log_p: log_p + log_likelihood - log_evidence

    def sample_latents(self, batch: Batch, values: Values) -> None:
        log_likelihood = self.evidence(batch, values)
        with torch.no_grad():
            prior = ModelTrace(self.model, batch, values).sites[self.latent_name].distribution
        path, log_q = self.draw(log_likelihood.cpu().numpy(), cast(RecurrentCategorical, prior))
        one_hot = torch.eye(self.model.n_states, device=log_likelihood.device)[path.astype(int)]
        marginals = self.marginals(batch, log_likelihood)
        pyro.sample(self.latent_name, DrawnPaths(one_hot, log_q, marginals))


class DurationGuide(SmootherGuide):
    """q(states) is the posterior under a semi-Markov chain, which is fitted along the way.

    It is used before the particle smoother. The first paths are full of brief visits that the data
    can hardly refute. The chain's exact updates remove those within some dozens of steps, whereas
    an LSTM takes thousands.
    """

    def draw(self, table: np.ndarray, prior: RecurrentCategorical) -> DrawnPath:
        chain = cast(DurationCounts, self.model.networks["durations"])
        path, log_q = chain.draw(table, prior.batch)
        return path, lambda log_p: log_q


class StagedTraining(AmortisedTraining):
    """Provisional: DyNeSte's default, which trains mostly on the semi-Markov chain's paths.

    `DurationGuide` draws the paths at first, and `SmootherGuide` at the end. An edited program that
    does not suit a smoother keeps the relaxed guide. `program` is the unedited one.
    """

    def __init__(
        self,
        simpler: Callable[[int, Observation], Model],
        program: Callable[..., None],
        n_steps: int,
        learning_rate: float,
    ) -> None:
        super().__init__(simpler, n_steps, learning_rate)
        self.program = program

    def _is_wanted(self, model: LatentModel) -> bool:
        has_chain = model.n_states > 1 and "durations" in model.networks
        has_own_guide = guide_class(model) is DyNeSteGuide
        return getattr(model, "smoother", False) and has_chain and has_own_guide

    def stages(self, model: LatentModel, trace: ModelTrace) -> Sequence[tuple[float, type[Guide]]]:
        if self._is_wanted(model) and smoothable_prior(model, trace) is not None:
            return [(0.0, DurationGuide), (_SEMI_MARKOV_SHARE, SmootherGuide)]
        return ()

    def schedule(self, model: LatentModel, n_samples: int) -> Schedule:
        if not self._is_wanted(model) or getattr(type(model), "model", None) is not self.program:
            return super().schedule(model, n_samples)
        # These paths are good from the start, so the prior may learn at once, and faster.
        longer = AmortisedTraining(self.simpler, n_steps=900, learning_rate=0.025)
        return replace(longer.schedule(model, n_samples), kl_annealing=0)
