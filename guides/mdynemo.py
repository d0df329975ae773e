"""M-DyNeMo's guide: DyNeMo's, with one network for both sets of logits."""

from pyrodyn.guides import DyNeMoGuide


class MDyNeMoGuide(DyNeMoGuide):
    """q = q(scale) q(mean) q(shape) prod_t q(theta_t | x) q(eta_t | x).

        q(theta_t, eta_t | x) = Normal(m_t, softplus(raw_t)),
            with (m_t, raw_t) = linear(layer_norm(BiLSTM(x)))

    The encoder is given each sample's log likelihood under each power mode, maximised over the
    correlation modes, and under each correlation mode, maximised over the power modes. The
    objective is DyNeMo's. Its one KL term is the sum of the paper's two.
    """
