"""The HMM's guide, and its coordinate ascent."""

from collections.abc import Mapping

import torch

from pyrodyn.core import Guide
from pyrodyn.distributions import Dirichlet, PrecisionNormal, Wishart
from pyrodyn.provisional import Conjugate, GaussianHMMSweeps, Statistics


class HMMGuide(Guide):
    """q = q(initial) q(transition) q(precision) q(mean) q(states).

    Each global factor is in its prior's family: a Dirichlet for initial and for each row of
    transition, and a Wishart and a Normal for each state. `Guide` draws from them.

    q(states) is never drawn. It is the chain whose
    parameters are exp E[log initial], exp E[log transition] and exp E[log p(x_t | state)], and
    the forward-backward recursion gives its marginals

        gamma_tk = q(s_t = k),    xi_tij = q(s_t-1 = i, s_t = j).
    """

    compiled_gibbs = GaussianHMMSweeps

    @staticmethod
    def updates(
        prior: Mapping[str, Conjugate], q: Mapping[str, Conjugate], statistics: Statistics
    ) -> Mapping[str, Conjugate]:
        """Each factor is its prior plus the expected statistics of the data.

        initial_counts[k] = sum over segments of gamma_1k       counts[k] = sum_t gamma_tk
        transition_counts[i, j] = sum_t xi_tij                  sums[k] = sum_t gamma_tk x_t
        scatter[k] = sum_t gamma_tk x_t x_t'
        """
        counts, sums, scatter = statistics.counts, statistics.sums, statistics.scatter
        initial = Dirichlet(prior["initial"].concentration + statistics.initial_counts)
        transition = Dirichlet(prior["transition"].concentration + statistics.transition_counts)
        new: dict[str, Conjugate] = {"initial": initial, "transition": transition}

        if "mean" in q:
            # The prior's mean and the samples', weighted by their precisions.
            expected_precision = q["precision"].mean
            certainty = prior["mean"].precision + counts[:, None, None] * expected_precision
            pull = prior["mean"].precision @ prior["mean"].loc[..., None]
            pull = pull + expected_precision @ sums[..., None]
            root = torch.linalg.cholesky(certainty)
            loc = torch.cholesky_solve(pull, root)
            new["mean"] = PrecisionNormal(loc[..., 0], certainty)

            # The scatter about that mean, which is itself uncertain.
            cross = sums[..., None] @ loc.mT
            expected_square = torch.cholesky_inverse(root) + loc @ loc.mT
            scatter = scatter - (cross + cross.mT) + counts[:, None, None] * expected_square

        df, rate = prior["precision"].df + counts, prior["precision"].rate + scatter
        new["precision"] = Wishart(df, rate)
        return new
