"""Whole Gibbs sweeps for the Gaussian HMM, for data so small that tracing the program is the cost.

The full conditionals are those of `HMMGuide.updates`, with draws in place of expectations.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from pyrodyn.kernels.chain import choose, relative_density
from pyrodyn.kernels.compiling import cached


class Priors(NamedTuple):
    """Two Dirichlets' concentrations; each state's Wishart; and each state's Normal, or empty arrays."""

    initial: np.ndarray
    transition: np.ndarray
    df: np.ndarray
    rate: np.ndarray
    loc: np.ndarray
    certainty: np.ndarray


class Draw(NamedTuple):
    """The parameters, which sweeps change in place."""

    initial: np.ndarray
    transition: np.ndarray
    precision: np.ndarray
    mean: np.ndarray


@njit(error_model="numpy")
def _cholesky(matrix: np.ndarray) -> np.ndarray:
    lower = np.zeros_like(matrix)
    for i in range(len(matrix)):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= lower[i, k] * lower[j, k]
            lower[i, j] = np.sqrt(rest) if i == j else rest / lower[j, j]
    return lower


@njit(error_model="numpy")
def _solve_transposed(lower: np.ndarray, vector: np.ndarray) -> None:
    """Replace the vector by inverse(lower') @ vector."""
    for i in range(len(vector) - 1, -1, -1):
        for k in range(i + 1, len(vector)):
            vector[i] -= lower[k, i] * vector[k]
        vector[i] /= lower[i, i]


@njit(error_model="numpy")
def _log_densities(x: np.ndarray, draw: Draw, out: np.ndarray) -> None:
    size = x.shape[1]
    for k in range(len(draw.mean)):
        root, constant = _cholesky(draw.precision[k]), -size / 2 * np.log(2 * np.pi)
        for a in range(size):
            constant += np.log(root[a, a])
        for t in range(len(x)):
            distance = 0.0
            for a in range(size):
                white = 0.0
                for b in range(a, size):
                    white += root[b, a] * (x[t, b] - draw.mean[k, b])
                distance += white * white
            out[t, k] = constant - distance / 2


@njit(error_model="numpy")
def _draw_path(
    table: np.ndarray, draw: Draw, opens: np.ndarray, rng: np.random.Generator, path: np.ndarray
) -> float:
    """Filter forwards and sample backwards. Returns log p(x), and leaves the filter in `table`."""
    n_states, log_likelihood = table.shape[1], 0.0
    weights = np.empty(n_states)
    for t in range(len(table)):
        top, total = relative_density(table, t, weights), 0.0
        for j in range(n_states):
            prior = draw.initial[j] if opens[t] else 0.0
            for i in range(0 if opens[t] else n_states):
                prior += table[t - 1, i] * draw.transition[i, j]
            weights[j] *= prior
            total += weights[j]
        for j in range(n_states):
            table[t, j] = weights[j] / total
        log_likelihood += np.log(total) + top
    for t in range(len(table) - 1, -1, -1):
        is_last = t == len(table) - 1 or opens[t + 1]
        for i in range(n_states):
            weights[i] = table[t, i] * (1.0 if is_last else draw.transition[i, path[t + 1]])
        path[t] = choose(weights, rng.random())
    return log_likelihood


@njit(error_model="numpy")
def _draw_dirichlet(concentration: np.ndarray, rng: np.random.Generator, out: np.ndarray) -> None:
    total = 0.0
    for i in range(len(out)):
        out[i] = rng.standard_gamma(concentration[i])
        total += out[i]
    for i in range(len(out)):
        out[i] /= total


@njit(error_model="numpy")
def _draw_mean(
    x: np.ndarray, path: np.ndarray, k: int, priors: Priors, draw: Draw, rng: np.random.Generator
) -> None:
    size = x.shape[1]
    count, total = 0, np.zeros(size)
    for t in range(len(x)):
        if path[t] == k:
            count += 1
            for a in range(size):
                total[a] += x[t, a] - priors.loc[k, a]
    certainty, pull = priors.certainty[k].copy(), np.zeros(size)
    for a in range(size):
        for b in range(size):
            certainty[a, b] += count * draw.precision[k, a, b]
            pull[a] += draw.precision[k, a, b] * total[b]
    # With L L' the certainty, the draw is the prior's mean + inverse(L') (inverse(L) pull + noise).
    lower = _cholesky(certainty)
    for a in range(size):
        for b in range(a):
            pull[a] -= lower[a, b] * pull[b]
        pull[a] /= lower[a, a]
    for a in range(size):
        pull[a] += rng.standard_normal()
    _solve_transposed(lower, pull)
    for a in range(size):
        draw.mean[k, a] = priors.loc[k, a] + pull[a]


@njit(error_model="numpy")
def _draw_precision(
    x: np.ndarray, path: np.ndarray, k: int, priors: Priors, draw: Draw, rng: np.random.Generator
) -> None:
    size, df, rate = x.shape[1], priors.df[k], priors.rate[k].copy()
    for t in range(len(x)):
        if path[t] == k:
            df += 1
            for a in range(size):
                for b in range(a + 1):  # the factorisation reads the lower triangle alone
                    rate[a, b] += (x[t, a] - draw.mean[k, a]) * (x[t, b] - draw.mean[k, b])
    lower, column = _cholesky(rate), np.empty(size)
    draw.precision[k] = 0.0
    for c in range(size):  # Bartlett's decomposition, a column at a time
        for a in range(size):
            column[a] = rng.standard_normal() if a > c else 0.0
        column[c] = np.sqrt(2 * rng.standard_gamma((df - c) / 2))
        _solve_transposed(lower, column)
        for a in range(size):
            for b in range(size):
                draw.precision[k, a, b] += column[a] * column[b]


@cached()
def run(
    x: np.ndarray,
    opens: np.ndarray,
    priors: Priors,
    draw: Draw,
    n_sweeps: int,
    rng: np.random.Generator,
) -> float:
    """Move `draw` by some sweeps, and return log p(x) before the last.

    `opens` is true for the first sample of each segment.
    """
    n_states, log_likelihood = len(draw.initial), 0.0
    table, path = np.empty((len(x), n_states)), np.empty(len(x), np.int64)
    for _ in range(n_sweeps):
        _log_densities(x, draw, table)
        log_likelihood = _draw_path(table, draw, opens, rng, path)
        first, moves = priors.initial.copy(), priors.transition.copy()
        for t in range(len(x)):
            if opens[t]:
                first[path[t]] += 1
            else:
                moves[path[t - 1], path[t]] += 1
        _draw_dirichlet(first, rng, draw.initial)
        for k in range(n_states):
            _draw_dirichlet(moves[k], rng, draw.transition[k])
            if len(priors.loc):
                _draw_mean(x, path, k, priors, draw, rng)
            _draw_precision(x, path, k, priors, draw, rng)
    return log_likelihood
