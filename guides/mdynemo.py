"""M-DyNeMo's guide: DyNeMo's, with one network for both sets of logits."""

from pyrodyn.guides import DyNeMoGuide


class MDyNeMoGuide(DyNeMoGuide):
    """q = q(scale) q(mean) q(shape) prod_t q(theta_t | x) q(eta_t | x).

        q(theta_t, eta_t | x) = Normal(m_t, softplus(raw_t)),
            with (m_t, raw_t) = linear(layer_norm(BiLSTM(x)))

    The encoder is told how well each power mode explains each sample, whatever the correlation
    mode, and likewise for each correlation mode. The objective is DyNeMo's, whose one KL term here
    is the sum of the paper's two.
    """
