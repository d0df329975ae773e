"""How each of a fit's states changes the innovations: a regression on the recent past.

The regressions are estimated from the training data, weighted by the fit's time courses. They are
shrunk towards each other by as much as cross-validation on the training data asks. If no amount of
shrinkage lets them beat one state there, they are replaced by one state.
"""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import solve, solve_triangular

from pyrodyn.data import spans
from pyrodyn.latents.smoothing import markov_pointwise

_SLOPE_WEIGHTS = (0.3, 3, 30)  # times the number of regressors, in samples
_SPREAD_WEIGHTS = (1, 30)  # times the number of components, in samples
_MOST_JUDGED = 20_000  # training samples that choose among those
_NEGLIGIBLE = 0.01  # a probability of a state
_BLOCKS = 4  # of each run of rows, which alternate between the two folds


class WeightedRows(NamedTuple):
    """Consecutive (time, value) rows that end in their innovation, and their (time, state) weights."""

    rows: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class SignalStates:
    """Gaussian densities of an innovation given the past, and a Markov chain among them.

    Attributes
    ----------
    whiteners
        (state, component, value) matrices that map a row to its residual, of unit covariance.
    log_transition, log_occupancy
        Counted in the training time courses. They serve fits whose own dynamics cannot be used.
    """

    whiteners: np.ndarray
    log_transition: np.ndarray
    log_occupancy: np.ndarray

    def table(self, rows: np.ndarray) -> np.ndarray:
        """The (time, state) log density of each row's innovation."""
        return _table(self.whiteners, rows)

    @classmethod
    def learn(cls, runs: Iterable[WeightedRows], size: int, n_samples: int) -> Self:
        """Estimate the states from about `n_samples` rows, whose last `size` values are innovations."""
        scatters, moves = np.zeros(()), np.zeros(())
        judged: list[list[np.ndarray]] = [[], []]
        share = min(1.0, _MOST_JUDGED / max(1, n_samples))
        for index, (rows, weights) in enumerate(runs):
            hard = np.eye(weights.shape[1])[weights.argmax(1)] * weights.any(axis=1, keepdims=True)
            moves = moves + hard[:-1].T @ hard[1:]
            for block, own in enumerate(np.array_split(np.arange(len(rows)), _BLOCKS)):
                fold = (index + block) % 2
                scatter = _weighted_scatters(rows[own], weights[own])
                scatters = scatters + np.eye(2)[fold, :, None, None, None] * scatter
                judged[fold].append(rows[own[: round(share * len(own))]])
        counts = moves + 1 / len(moves)
        log_transition = np.log(counts / counts.sum(axis=1, keepdims=True))
        total = scatters.sum(axis=0)
        occupancy = (total[:, 0, 0] + 1) / np.sum(total[:, 0, 0] + 1)

        shrinkage = _best_shrinkage(scatters, judged, log_transition, size)
        if shrinkage is None:
            return cls.of_one_state(total.shape[-1], size)
        return cls(_whiteners(total, size, *shrinkage), log_transition, np.log(occupancy))

    @classmethod
    def of_one_state(cls, width: int, size: int) -> Self:
        """The innovations as they are, for rows of this width."""
        return cls(np.eye(width)[None, -size:], np.zeros((1, 1)), np.zeros(1))


def _table(whiteners: np.ndarray, rows: np.ndarray) -> np.ndarray:
    n_states, size, width = whiteners.shape
    residuals = (rows @ whiteners.reshape(-1, width).T).reshape(len(rows), n_states, size)
    log_volumes = np.log(whiteners[..., -size:].diagonal(axis1=1, axis2=2)).sum(axis=1)
    return (
        log_volumes
        - (np.einsum("tkc,tkc->tk", residuals, residuals) + size * np.log(2 * np.pi)) / 2
    )


def _weighted_scatters(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each state's weighted sum of the rows' outer products."""
    scatters = []
    for own in weights.T:
        present = own > _NEGLIGIBLE
        scaled = rows[present] * np.sqrt(own[present, None])
        scatters.append(scaled.T @ scaled)
    return np.array(scatters)


def _whiteners(
    scatters: np.ndarray, size: int, slope_weight: float, spread_weight: float
) -> np.ndarray:
    """Each state's regression, shrunk towards one whose slopes and covariance all states share.

    The shared slopes count as `slope_weight` samples in each state. The shared covariance and the
    overall mean count as `spread_weight` samples.
    """
    counts, sums = scatters[:, 0, 0], scatters[:, 0, 1:]
    own_means = sums / np.maximum(counts, 1e-12)[:, None]
    within = scatters[:, 1:, 1:] - sums[:, :, None] * own_means[:, None]
    pooled = within.sum(axis=0) / counts.sum() + 1e-9 * np.eye(len(within[0]))
    overall = sums.sum(axis=0) / counts.sum()

    whiteners = []
    for count, total, scatter in zip(counts, sums, within):
        shrunk = scatter + slope_weight * pooled
        slopes = solve(shrunk[:-size, :-size], shrunk[:-size, -size:], assume_a="pos")
        to_residual = np.hstack([-slopes.T, np.eye(size)])
        # In its own samples a regression looks better than it is, by twice its degrees of freedom.
        optimism = 1 + 2 * len(slopes) / (count + slope_weight + len(slopes))
        spread = to_residual @ (optimism * scatter + spread_weight * pooled) @ to_residual.T
        root = np.linalg.cholesky(spread / (count + spread_weight))
        mean = (total + spread_weight * overall) / (count + spread_weight)
        with_intercept = np.column_stack([-to_residual @ mean, to_residual])
        whiteners.append(solve_triangular(root, with_intercept, lower=True))
    return np.array(whiteners)


def _best_shrinkage(
    scatters: np.ndarray, judged: list[list[np.ndarray]], log_transition: np.ndarray, size: int
) -> tuple[float, float] | None:
    """The weights with which each fold's states best predict the other; None if one state does."""
    width = scatters.shape[-1]
    if scatters[:, :, 0, 0].sum(axis=1).min() < 2:
        return None
    options = [
        (slope * (width - size), spread * size)
        for slope, spread in itertools.product(_SLOPE_WEIGHTS, _SPREAD_WEIGHTS)
    ]
    gains = np.zeros(len(options))
    for scatter, blocks in zip(scatters[::-1], judged):
        rows = np.concatenate(blocks)
        bounds = np.unique(spans.bounds(np.array([len(block) for block in blocks])))
        # One state gets the same treatment, since the other fold has had a part in the innovations.
        pooled = scatter.sum(axis=0, keepdims=True)
        for index, option in enumerate(options):
            table = _table(_whiteners(scatter, size, *option), rows)
            gains[index] += markov_pointwise(table, log_transition, bounds).sum()
            if index == 0:
                gains -= _table(_whiteners(pooled, size, *option), rows).sum()
    return options[int(gains.argmax())] if gains.max() > 0 else None
