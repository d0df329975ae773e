"""Bridge sampling from several chains that need not be in the same mode.

Chain c has a proposal q_c. With Q the sum of all the proposals, the evidence splits into strata,

    Z = sum over c of the integral of p q_c / Q

Each stratum is bridged to its own proposal (Meng and Wong 1996), and the ratio of the two densities
is p / Q in all of them. Its posterior draws are those of every chain, weighted by q_c / Q. So chains
in one mode share it, and different modes add up, however many chains each of them has.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_expit, logsumexp, softmax


@dataclass(frozen=True)
class Densities:
    """Log densities at the same number of points from each chain.

    Attributes
    ----------
    joint : (chain, point) array
        Of the parameters and the data.
    proposals : (proposal, chain, point) array
        Under each chain's proposal.
    """

    joint: np.ndarray
    proposals: np.ndarray

    def without(self, chain: int) -> "Densities":
        """The same, had that chain not been run."""
        proposals = np.delete(np.delete(self.proposals, chain, 0), chain, 1)
        return Densities(np.delete(self.joint, chain, 0), proposals)

    def log_ratios(self) -> np.ndarray:
        """log p / Q as (chain, point). It is minus infinity where p is zero."""
        total = logsumexp(self.proposals, axis=0)
        return np.where(self.joint > -np.inf, self.joint - total, -np.inf)


def _bridge(
    posterior: np.ndarray, log_weights: np.ndarray, proposed: np.ndarray
) -> tuple[float, float]:
    """A log normalising constant and its variance, from the log ratios at two sets of draws.

    At the solution, as many posterior draws are mistaken for proposed ones as the other way round.
    """
    log_count, finite = logsumexp(log_weights), proposed[proposed > -np.inf]
    if not len(finite):
        return -math.inf, 0.0
    log_odds = log_count - math.log(len(proposed))

    def mistaken(log_constant: float) -> tuple[float, float]:
        as_proposed = logsumexp(log_weights + log_expit(log_constant - log_odds - posterior))
        return as_proposed, logsumexp(log_expit(finite + log_odds - log_constant))

    both, margin = np.concatenate([posterior, finite]), 50 + abs(log_odds)
    low, high = both.min() - margin, both.max() + margin
    found = brentq(lambda y: np.subtract(*mistaken(y)), low, high, maxiter=2000)

    # For independent draws, the variance follows from how many could have come from either side.
    gaps = both + log_odds - found
    every_weight = np.concatenate([log_weights, np.zeros(len(finite))])
    log_overlap = logsumexp(every_weight + log_expit(gaps) + log_expit(-gaps))
    if log_overlap < 0:  # with no overlap, the constant could lie anywhere between the two sides
        return found, (1 - log_overlap) ** 2
    return found, max(0.0, math.exp(-log_overlap) - math.exp(-log_count) - 1 / len(proposed))


def strata(posterior: Densities, proposed: Densities) -> tuple[np.ndarray, np.ndarray]:
    """The log evidence in each chain's stratum, and its variance if the draws were independent."""
    at_draws, at_proposed = posterior.log_ratios().ravel(), proposed.log_ratios()
    log_weights = posterior.proposals - logsumexp(posterior.proposals, axis=0)
    found = [
        _bridge(at_draws, own.ravel(), ratios) for own, ratios in zip(log_weights, at_proposed)
    ]
    log_masses, variances = np.transpose(found)
    return log_masses, variances


def log_evidence(posterior: Densities, proposed: Densities) -> tuple[float, float]:
    """The log evidence and its standard error.

    The error comes from a jackknife over whole chains, so it includes their autocorrelation. If
    each chain covers only a part of the posterior, the estimate falls whichever is left out. That
    is the jackknife's bias, and it is counted too.
    """
    log_masses, variances = strata(posterior, proposed)
    estimate, count = float(logsumexp(log_masses)), len(log_masses)
    others = (strata(posterior.without(c), proposed.without(c))[0] for c in range(count))
    left_out = np.array([logsumexp(masses) for masses in others])
    # The jackknife has few degrees of freedom, so the variance for independent draws is its floor.
    variance = max((count - 1) * left_out.var(), softmax(log_masses) ** 2 @ variances)
    bias = (count - 1) * (left_out.mean() - estimate)
    return estimate, math.sqrt(variance + bias**2)
