"""The Wishart mixture's guide. Equations are numbered as in Nielsen et al. (2017)."""

from collections.abc import Mapping

from pyrodyn.core import Guide
from pyrodyn.distributions import Dirichlet, InverseGamma, Wishart
from pyrodyn.provisional import Conjugate, Statistics


class WishartMixtureGuide(Guide):
    """q = q(weights) q(eta) q(precision) q(states), with each factor in its prior's family.

    Window l is in state k with probability r_lk, where

        log r_lk = E[log weights[k]] + dof_l E[log det precision[k]] / 2
                   - trace(E[precision[k]] C_l) / 2 + a constant.                  (5)

    That is the program's own log joint at the expected statistics, so it is read from the trace.
    """

    @staticmethod
    def updates(
        prior: Mapping[str, Conjugate], q: Mapping[str, Conjugate], statistics: Statistics
    ) -> Mapping[str, Conjugate]:
        """The paper's coordinate ascent, given the assignments r."""
        n_windows = statistics.assignments  # sum_l r_lk
        n_samples = statistics.counts  # sum_l r_lk dof_l
        scatter = statistics.scatter  # sum_l r_lk C_l

        # (3) The prior's rate is E[1 / eta] I.
        precision = Wishart(prior["precision"].df + n_samples, prior["precision"].rate + scatter)
        # (6)
        weights = Dirichlet(prior["weights"].concentration + n_windows)
        new: dict[str, Conjugate] = {"precision": precision, "weights": weights}

        if "eta" in q:
            # (4)
            size = scatter.shape[-1]
            traces = precision.mean.diagonal(dim1=-2, dim2=-1).sum()
            new["eta"] = InverseGamma(
                prior["eta"].concentration + size * prior["precision"].df.sum() / 2,
                prior["eta"].rate + traces / 2,
            )
        return new
