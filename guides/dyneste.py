"""DyNeSte's guide: categorical marginals, drawn by Gumbel-Softmax while training."""

from typing import cast

import pyro

from pyrodyn.core import Batch
from pyrodyn.core.guide import Factors, Guide
from pyrodyn.core.tracing import Values
from pyrodyn.distributions import RelaxedMarginals
from pyrodyn.nn.encoder import Encoder, likelihood_gap

_LARGEST_GAP = 40  # nats: a state this far behind is ruled out already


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

    def sample_latents(self, batch: Batch, values: Values) -> None:
        encoder = cast(Encoder, pyro.module("encoder", self.model.networks["encoder"]))
        # Unlike the paper's, this encoder corrects each state's own likelihood of the sample.
        log_likelihood = self.evidence(batch, values)

        # (4)
        gap = likelihood_gap(log_likelihood).clamp(max=_LARGEST_GAP)
        logits = encoder(batch, log_likelihood) - encoder.gain * gap
        # (5) The temperature falls geometrically.
        start, end = self.model.temperatures  # type: ignore[attr-defined]
        temperature = start * (end / start) ** encoder.progress if encoder.training else 0.0
        pyro.sample(self.latent_name, RelaxedMarginals(logits, temperature, batch))  # "states"
