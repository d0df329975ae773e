"""The HMM's guide, and its coordinate ascent."""

from collections.abc import Mapping, Sequence

import pyro
import torch
from torch import Tensor

from pyrodyn.core.guide import Factors, Guide
from pyrodyn.distributions.conjugate import Conjugate, Dirichlet, Normal, Wishart


class HMMGuide(Guide):
    """q = q(initial) q(transition) q(precision) q(mean) q(states).

    Each global factor is in its prior's family. q(states) is never drawn: it is the chain whose
    parameters are exp E[log initial], exp E[log transition] and exp E[log p(x_t | state)], and
    the forward-backward recursion gives its marginals

        gamma_tk = q(s_t = k),    xi_tij = q(s_t-1 = i, s_t = j).
    """

    def sample_parameters(self, q: Factors) -> None:
        # A site is absent if a prior has fixed it, or if another part has replaced it.
        if "initial" in q:
            pyro.sample("initial", q["initial"])  # Dirichlet
        if "transition" in q:
            pyro.sample("transition", q["transition"])  # a Dirichlet for each row
        if "precision" in q:
            pyro.sample("precision", q["precision"])  # a Wishart for each state
        if "mean" in q:
            pyro.sample("mean", q["mean"])  # a Normal for each state

    @staticmethod
    def updates(
        prior: Mapping[str, Conjugate], q: Mapping[str, Conjugate], statistics: Sequence[Tensor]
    ) -> Mapping[str, Conjugate]:
        """Each factor is its prior plus the expected statistics of the data."""
        first, moves, square_slope, total, _, count = statistics
        # first[k] = sum over segments of gamma_1k      count[k] = sum_t gamma_tk
        # moves[i, j] = sum_t xi_tij                    total[k] = sum_t gamma_tk x_t
        scatter = -(
            square_slope + square_slope.transpose(1, 2)
        )  # scatter[k] = sum_t gamma_tk x_t x_t'

        new: dict[str, Conjugate] = {
            "initial": Dirichlet(prior["initial"].concentration + first),
            "transition": Dirichlet(prior["transition"].concentration + moves),
        }

        if "mean" in q:
            # The prior's mean and the samples', weighted by their precisions.
            expected_precision = q["precision"].mean
            certainty = prior["mean"].precision + count[:, None, None] * expected_precision
            pull = prior["mean"].precision @ prior["mean"].loc[..., None]
            pull = pull + expected_precision @ total[..., None]
            root = torch.linalg.cholesky(certainty)
            loc = torch.cholesky_solve(pull, root)
            new["mean"] = Normal(loc[..., 0], certainty)

            # The scatter about that mean, which is itself uncertain.
            cross = total[..., None] @ loc.mT
            expected_square = torch.cholesky_inverse(root) + loc @ loc.mT
            scatter = scatter - (cross + cross.mT) + count[:, None, None] * expected_square

        new["precision"] = Wishart(prior["precision"].df + count, prior["precision"].rate + scatter)
        return new
