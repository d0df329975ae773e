"""DyNeMo's guide. Equations are numbered as in Gohil et al. (2022), NeuroImage 263:119595."""

from typing import cast

import pyro

from pyrodyn.core import Batch, Guide
from pyrodyn.distributions import NormalMarginals
from pyrodyn.nn import Encoder
from pyrodyn.provisional import Values, log_evidence

_FIRST_RAW_SCALE = -1  # so that the logits' spread starts at softplus(-1) = 0.3


class DyNeMoGuide(Guide):
    """q = q(precision) q(mean) prod_t q(logits_t | x).

        q(logits_t | x) = Normal(m_t, s_t)                                          (5)
        (m_t, raw_t) = linear(layer_norm(BiLSTM(x))), and s_t = softplus(raw_t)     (6)

    The modes are point estimates, as in the paper, unless ``fit(guide="conjugate")`` gives each a
    Wishart and a Normal.

    There are no closed-form updates. Adam lowers the free energy, F = -LL + KL (8), from one draw
    logits_t = m_t + s_t noise_t (12). LL is the log likelihood at that draw (9), and KL is the
    sum over time of KL(q(logits_t | x) || p(logits_t | the drawn past)) (10).
    """

    def sample_latents(self, batch: Batch, values: Values) -> None:
        encoder = cast(Encoder, pyro.module("encoder", self.model.networks["encoder"]))
        # Unlike the paper's, this encoder is told how well each mode alone explains each sample.
        log_likelihood = self.evidence(batch, values)

        # (6)
        loc, raw_scale = encoder(batch, log_likelihood).chunk(2, dim=1)
        loc = loc + encoder.gain * log_evidence(log_likelihood)
        # (5)
        q_logits = NormalMarginals(loc, raw_scale + _FIRST_RAW_SCALE, batch)
        pyro.sample(self.latent_name, q_logits)  # "logits"
