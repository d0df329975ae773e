"""The proposal that deals the samples of one state out to two, and its probability.

It is a mixture. Usually a two-state Gaussian HMM is fitted to the samples from a random start, and
a path is drawn from it, which finds real differences. Otherwise the path ignores the samples. That
gives a fair probability to any division of a state between two copies, so that copies can merge.
Neither part looks at how the samples are divided at present, and any observation model may use them.
"""

import math
from functools import cached_property

import numpy as np
from scipy import special

from pyrodyn.distributions.chains.franchise import Counts, log_dirichlet
from pyrodyn.kernels import chain as kernel

_BLIND = 0.1  # the share of proposals that ignore the samples
_JEFFREYS = 0.5  # their Beta prior on each of the chain's probabilities
_EM_STEPS = 5
_WINDOWS = (4, 100)  # the shortest and longest from which the second state starts
_RIDGE = 1e-3  # for whitened samples


class Allocation:
    """Labels of 0 and 1 for the `rows` of whitened (time, feature) samples.

    The first `n_given` features are conditioned on. `opens` marks each segment's first row.
    """

    def __init__(
        self,
        features: np.ndarray,
        n_given: int,
        rows: np.ndarray,
        opens: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self._features, self._n_given, self._rows, self._rng = features, n_given, rows, rng
        begins_visit = opens[rows] | (np.diff(rows, prepend=-2) > 1)
        self._bounds = np.append(np.flatnonzero(begins_visit), len(rows))

    def _lattice(
        self, table: np.ndarray, log_initial: np.ndarray, log_transition: np.ndarray
    ) -> kernel.Lattice:
        first_rows = np.tile(log_initial, (len(self._bounds) - 1, 1))
        conditions = np.zeros(len(table), int)
        return kernel.Lattice(
            table, first_rows, log_transition[None], conditions, np.arange(2), self._bounds
        )

    @cached_property
    def _fitted(self) -> kernel.Lattice:
        """A two-state HMM after some steps of EM, begun with one random window against the rest."""
        x = self._features.take(self._rows, 0)
        n_rows, size = x.shape
        whole = x.T @ x
        pooled = size * (whole + _RIDGE * np.eye(size)) / n_rows  # as a prior of `size` samples
        length = min(round(math.exp(self._rng.uniform(*np.log(_WINDOWS)))), (n_rows + 1) // 2)
        start = self._rng.integers(n_rows - length + 1)
        second = np.zeros(n_rows)
        second[start : start + length] = 1
        first, moves = np.ones(2), np.array([[19.0, 1.0], [1.0, 19.0]])
        for step in range(_EM_STEPS + 1):
            scatter, count = (x.T * second) @ x, second.sum()
            moments = np.stack([whole - scatter, scatter]) + pooled
            moments /= np.array([n_rows - count, count])[:, None, None] + size
            chain = np.log(first / first.sum()), np.log(moves / moves.sum(1, keepdims=True))
            lattice = self._lattice(_log_densities(x, moments, self._n_given), *chain)
            if step < _EM_STEPS:
                found = kernel.forward_backward(lattice, True, 1)
                second = found.marginals[:, 1]
                first, moves = 1 + found.first.sum(0), _JEFFREYS + found.transitions[0]
        return lattice

    def draw(self) -> np.ndarray:
        """A label for each of the rows."""
        rng, n_rows = self._rng, len(self._rows)
        if rng.random() < _BLIND:
            logs = log_dirichlet(np.full((3, 2), _JEFFREYS), rng)
            lattice = self._lattice(np.zeros((n_rows, 2)), logs[0], logs[1:])
        else:
            lattice = self._fitted
        labels = kernel.sample_paths(lattice, rng.random((1, n_rows)), 1)[0][0]
        return labels ^ rng.integers(2)  # either state may be the new one

    def least_log_prob(self, labels: np.ndarray) -> float:
        """A lower bound on `log_prob` that needs no fit: the term that ignores the samples."""
        counts = np.vstack(Counts.of(labels, self._bounds, 2))
        terms = special.betaln(*(counts.T + _JEFFREYS)) - special.betaln(_JEFFREYS, _JEFFREYS)
        return math.log(_BLIND) + float(terms.sum())

    def log_prob(self, labels: np.ndarray) -> float:
        """The log probability that `draw` gives these labels."""
        lattice = self._fitted
        evidence = kernel.forward_backward(lattice, False, 1).pointwise.sum()
        terms = [self.least_log_prob(labels)]
        for path in (labels, 1 - labels):
            first, moves = Counts.of(path, self._bounds, 2)
            joint = lattice.log_likelihood[np.arange(len(path)), path].sum()
            joint += first @ lattice.log_initial[0] + np.sum(moves * lattice.log_transition[0])
            terms.append(math.log((1 - _BLIND) / 2) + joint - evidence)
        return float(np.logaddexp.reduce(terms))


def _log_densities(x: np.ndarray, moments: np.ndarray, n_given: int) -> np.ndarray:
    """(time, state) Gaussian log densities of the later features given the first, less a constant.

    The later rows of a second moment's inverse Cholesky factor whiten that regression's residuals.
    """
    table = np.empty((len(x), len(moments)))
    for state, root in enumerate(np.linalg.inv(np.linalg.cholesky(moments))):
        white = x @ root[n_given:].T
        log_scale = np.log(root.diagonal()[n_given:]).sum()
        table[:, state] = log_scale - np.einsum("tc,tc->t", white, white) / 2
    return table
