"""Metropolis-Hastings moves that split a state in two or merge two states.

Gibbs sweeps alone seldom change the number of states: an empty slot's parameters come from the
prior and attract no samples, and two copies of a state trade their samples slowly. A move changes
the path, two slots' shares of the chain's weights, and their parameters together. The rows of the
transition matrix are integrated out, so they must be drawn afresh afterwards.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pyrodyn.data.batch import Batch, Context
from pyrodyn.distributions.chains.franchise import Counts, Franchise
from pyrodyn.inference.mcmc.slots.allocation import Allocation
from pyrodyn.tracing.trace import Values
from pyrodyn.training.starts.kmeans import whitening

_SPLITS = 0.2  # the share of the moves; merges are cheaper, and have more pairs to try


class Weighable(Protocol):
    """The states' own sites, as a move sees them."""

    def weigh(
        self, path: np.ndarray, pair: list[int], values: Values, rng: np.random.Generator | None
    ) -> tuple[float, Values]:
        """log p(x, values | path) / q(the pair's values | path), and the values.

        With an `rng` the pair's are drawn anew. Terms that no move of this pair can change may be left out.
        """


@dataclass(frozen=True)
class Arrangement:
    """What a move changes: the (time,) path, the chain's sites, and the states' own sites."""

    path: np.ndarray
    franchise: Franchise
    values: Values


class Regrouper:
    """Splits and merges for the samples of one batch.

    Its (time, feature) `features` end with the whitened samples. The `n_given` before those are
    what a state may predict them from: a one if it has a mean, and any past samples.
    """

    def __init__(self, batch: Batch, n_states: int, learn_mean: bool) -> None:
        self._bounds, self._n_states = batch.bounds, n_states
        self._opens = np.isin(np.arange(batch.n_samples), batch.bounds)
        parts = [batch.observed]
        if batch.history.shape[1]:
            parts.insert(0, Context(batch, batch.x).lagged.flatten(1))
        white = [_whitened(part.double().cpu().numpy(), learn_mean) for part in parts]
        self.features = np.hstack([np.ones((batch.n_samples, int(learn_mean))), *white])
        self.n_given = self.features.shape[1] - white[-1].shape[1]

    def move(self, now: Arrangement, states: Weighable, rng: np.random.Generator) -> Arrangement:
        """Propose one split or merge, and return where the chain is afterwards."""
        sizes = np.bincount(now.path, minlength=self._n_states)
        used, empty = np.flatnonzero(sizes), np.flatnonzero(sizes == 0)
        if rng.random() < _SPLITS:
            if not len(empty):
                return now
            return self._split(now, [rng.choice(used), rng.choice(empty)], len(used), states, rng)
        if len(used) < 2:
            return now
        return self._merge(now, list(rng.permutation(used)[:2]), len(used) - 1, states, rng)

    def _log_odds_of_choice(self, n_merged: int) -> float:
        """The log chance of choosing a merge, over that of choosing the split that it undoes."""
        merge = (1 - _SPLITS) / ((n_merged + 1) * n_merged)
        return math.log(merge / (_SPLITS / (n_merged * (self._n_states - n_merged))))

    def _proposed(
        self,
        now: Arrangement,
        path: np.ndarray,
        pair: list[int],
        states: Weighable,
        rng: np.random.Generator,
    ) -> tuple[float, Arrangement]:
        """An arrangement with this path, and the log acceptance ratio but for the choice of the path."""
        before, after = (Counts.of(p, self._bounds, self._n_states) for p in (now.path, path))
        of_chain, franchise = now.franchise.weigh(after, pair, rng)
        of_states, values = states.weigh(path, pair, now.values, rng)
        gain = of_chain - now.franchise.weigh(before, pair, None)[0]
        gain += of_states - states.weigh(now.path, pair, now.values, None)[0]
        return gain, Arrangement(path, franchise, values)

    def _split(
        self,
        now: Arrangement,
        pair: list[int],
        n_merged: int,
        states: Weighable,
        rng: np.random.Generator,
    ) -> Arrangement:
        rows = np.flatnonzero(now.path == pair[0])
        allocation = Allocation(self.features, self.n_given, rows, self._opens, rng)
        labels = allocation.draw()
        if labels.min() == labels.max():
            return now
        path = now.path.copy()
        path[rows[labels == 1]] = pair[1]
        gain, split = self._proposed(now, path, pair, states, rng)
        margin = gain + self._log_odds_of_choice(n_merged) + rng.standard_exponential()
        # The bound comes first because it is cheap, and it settles most cases.
        if margin > allocation.least_log_prob(labels) and margin > allocation.log_prob(labels):
            return split
        return now

    def _merge(
        self,
        now: Arrangement,
        pair: list[int],
        n_merged: int,
        states: Weighable,
        rng: np.random.Generator,
    ) -> Arrangement:
        path = np.where(now.path == pair[1], pair[0], now.path)
        gain, merged = self._proposed(now, path, pair, states, rng)
        margin = gain - self._log_odds_of_choice(n_merged) + rng.standard_exponential()
        if not margin > 0:  # even if the split back were certain
            return now
        rows = np.flatnonzero(path == pair[0])
        allocation = Allocation(self.features, self.n_given, rows, self._opens, rng)
        labels = (now.path[rows] == pair[1]).astype(int)
        if margin > -allocation.least_log_prob(labels) or margin > -allocation.log_prob(labels):
            return merged
        return now


def _whitened(x: np.ndarray, centred: bool) -> np.ndarray:
    x = x - x.mean(0) if centred else x
    return x @ whitening(x.T @ x / len(x))
