"""DyNeSte's guides: the paper's relaxed one, and two whose paths are coherent in time."""

from collections.abc import Callable
from typing import cast

import numpy as np
import pyro
import torch
from torch import Tensor

from pyrodyn.core import Batch
from pyrodyn.core.guide import Factors, Guide
from pyrodyn.distributions import RecurrentCategorical, RelaxedMarginals
from pyrodyn.distributions.recurrent import DrawnPaths
from pyrodyn.latents import smoothing
from pyrodyn.nn.durations import DurationCounts
from pyrodyn.nn.encoder import Encoder, likelihood_gap
from pyrodyn.tracing.trace import ModelTrace, Values

_LARGEST_GAP = 40  # nats: a state this far behind is ruled out already
_N_PARTICLES = 16

DrawnPath = tuple[np.ndarray, Callable[[float], float]]


class DyNeSteGuide(Guide):
    """q = q(precision) q(mean) prod_t q(s_t | x).

        q(s_t | x) = Categorical(softmax(l_t)), with l_t = linear(layer_norm(BiLSTM(x)))   (4)
        y_t = softmax((l_t + Gumbel noise) / temperature)                                  (5)

    There are no closed-form updates. Adam raises sum_tk y_tk log p(x_t | k), less the sum over time
    of KL(q(s_t | x) || p(s_t | the drawn past)). Outside training, draws are one-hot.
    """

    def sample_parameters(self, q: Factors) -> None:
        # Points, as in the paper; with guide="conjugate", a Wishart and a Normal for each state.
        if "precision" in q:
            pyro.sample("precision", q["precision"])
        if "mean" in q:
            pyro.sample("mean", q["mean"])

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
        pyro.sample(
            self.latent_name, self.marginals(batch, self.evidence(batch, values))
        )  # "states"


class SmootherGuide(DyNeSteGuide):
    """q(states) is the model's own posterior over whole paths, drawn by a particle smoother.

    Independent draws flicker wherever states overlap, and a prior that is trained on them learns
    to flicker too. These do not. The encoder learns to give their marginals.
    """

    def draw(self, table: np.ndarray, prior: RecurrentCategorical) -> DrawnPath:
        """A path given the (time, state) log likelihoods, and its log q as a function of its log p."""
        (path,), log_evidence = smoothing.particle_paths(table, prior, 1, _N_PARTICLES)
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

    It gives the smoother its start. The first paths are full of brief visits that the data can
    hardly refute. Exact updates shed those within some dozens of steps, and an LSTM takes thousands.
    """

    def draw(self, table: np.ndarray, prior: RecurrentCategorical) -> DrawnPath:
        chain = cast(DurationCounts, self.model.networks["durations"])
        path, log_q = chain.draw(table, prior.batch)
        return path, lambda log_p: log_q
