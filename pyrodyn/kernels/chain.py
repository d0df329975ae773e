"""Exact recursions for a hidden Markov chain, in float64 and linear time."""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from pyrodyn.kernels import threads
from pyrodyn.kernels.compiling import announce, cached

_kernel = cached(fastmath={"reassoc", "contract"})
_inlined: Any = njit(forceinline=True, error_model="numpy", fastmath={"contract"})

_SMALLEST = np.log(1e-30)  # with rarer transitions than this, scaling could drop a live path
_BLOCK = 16_384


class Lattice(NamedTuple):
    """Samples under a chain, whose probabilities need not be normalised.

    Attributes
    ----------
    log_likelihood : (time, state)
    log_initial : (segment, hidden)
        For each segment's first sample.
    log_transition : (matrix, hidden, hidden)
        From row to column.
    conditions : (time,)
        The matrix that leads into each sample.
    emits : (hidden,)
        The state that each hidden state shows.
    bounds : (segment + 1,)
    """

    log_likelihood: np.ndarray
    log_initial: np.ndarray
    log_transition: np.ndarray
    conditions: np.ndarray
    emits: np.ndarray
    bounds: np.ndarray


class Smoothed(NamedTuple):
    """log p(x_t | earlier x), and the posterior expectations that are also the gradient."""

    pointwise: np.ndarray
    marginals: np.ndarray
    first: np.ndarray
    transitions: np.ndarray


@_inlined
def _product(a: np.ndarray, row: int, matrices: np.ndarray, which: int, out: np.ndarray) -> None:
    """out = a[row] @ matrices[which], four columns at a time, since short loops are slow."""
    for j in range(0, len(out), 4):
        s0 = s1 = s2 = s3 = 0.0
        k0, k1, k2, k3 = np.uint64(j), np.uint64(j + 1), np.uint64(j + 2), np.uint64(j + 3)
        for i in range(matrices.shape[1]):
            entry = a[row, i]
            s0, s1 = s0 + entry * matrices[which, i, k0], s1 + entry * matrices[which, i, k1]
            s2, s3 = s2 + entry * matrices[which, i, k2], s3 + entry * matrices[which, i, k3]
        out[k0], out[k1], out[k2], out[k3] = s0, s1, s2, s3


@_inlined
def relative_density(log_likelihood: np.ndarray, row: int, out: np.ndarray) -> float:
    """Fill `out` with a sample's likelihoods over their largest, and return that one's logarithm."""
    top = -np.inf
    for k in range(len(out)):
        top = max(top, log_likelihood[row, k])
    for k in range(len(out)):
        gap = log_likelihood[row, k] - top
        out[k] = 0.0 if gap < -250 else np.exp(gap)  # denormals are slow
    return top


@_kernel
def _scaled(
    lattice: Lattice, moves: np.ndarray, smooth: bool, out: Smoothed, predicted: np.ndarray
) -> None:
    """`moves` are the transition probabilities, padded to a multiple of four hidden states.

    Unless it is empty, `predicted` is filled with p(hidden state t | earlier x).
    """
    log_likelihood, log_initial, _, conditions, emits, bounds = lattice
    pointwise, marginals, first, transitions = out
    n, size, longest = len(emits), moves.shape[1], np.diff(bounds).max()
    backwards = moves.transpose(0, 2, 1)
    prior, behind, density = np.empty(size), np.empty(size), np.empty(log_likelihood.shape[1])
    alpha, ahead = np.zeros((longest, size)), np.zeros((longest, size))
    for s in range(len(bounds) - 1):
        start, length = bounds[s], bounds[s + 1] - bounds[s]
        prior[:n] = np.exp(log_initial[s])
        for t in range(length):
            if t:
                _product(alpha, t - 1, moves, conditions[start + t], prior)
            for j in range(n if len(predicted) else 0):
                predicted[start + t, j] = prior[j]
            top = relative_density(log_likelihood, start + t, density)
            total = 0.0
            for j in range(n):
                total += prior[j] * density[emits[j]]
            scale = 1 / total
            for j in range(n):
                ahead[t, j] = density[emits[j]] * scale
                alpha[t, j] = prior[j] * ahead[t, j]
            pointwise[start + t] = np.log(total) + top
        if not smooth:
            continue

        behind[:] = 1.0
        for t in range(length - 1, -1, -1):
            for j in range(n):
                marginals[start + t, emits[j]] += alpha[t, j] * behind[j]
                ahead[t, j] *= behind[j]
                if t == 0:
                    first[s, j] = alpha[t, j] * behind[j]
            _product(ahead, t, backwards, conditions[start + t], behind)

        if len(moves) == 1:
            for t in range(1, length, 128):  # a matrix product, in blocks that stay in the cache
                stop = min(t + 128, length)
                before, after = alpha[t - 1 : stop - 1].T, ahead[t:stop].reshape(1, -1, size)
                for i in range(n):
                    _product(before, i, after, 0, prior)
                    for j in range(n):
                        transitions[0, i, j] += prior[j] * moves[0, i, j]
        else:
            for t in range(1, length):
                c = conditions[start + t]
                for i in range(n):
                    for j in range(n):
                        transitions[c, i, j] += alpha[t - 1, i] * moves[c, i, j] * ahead[t, j]


@_kernel
def _log_dot(a: np.ndarray, b: np.ndarray) -> float:
    top, total = -np.inf, 0.0
    for i in range(len(a)):
        top = max(top, a[i] + b[i])
    for i in range(len(a)):
        total += np.exp(a[i] + b[i] - top) if a[i] + b[i] > top - 50 else 0.0
    return np.log(total) + top


@_kernel
def _logarithmic(
    lattice: Lattice, arrivals: np.ndarray, smooth: bool, out: Smoothed, predicted: np.ndarray
) -> None:
    """The same as `_scaled` on logarithms: slower, and exact with zeros among the transitions.

    `arrivals` are the matrices of log transition probabilities, transposed.
    """
    log_likelihood, log_initial, log_transition, conditions, emits, bounds = lattice
    pointwise, marginals, first, transitions = out
    n = len(emits)
    alpha, zeros, ahead = np.empty((np.diff(bounds).max(), n)), np.zeros(n), np.empty(n)
    for s in range(len(bounds) - 1):
        start, length = bounds[s], bounds[s + 1] - bounds[s]
        for t in range(length):
            c = conditions[start + t]
            for j in range(n):
                prior = _log_dot(alpha[t - 1], arrivals[c, j]) if t else log_initial[s, j]
                alpha[t, j] = prior + log_likelihood[start + t, emits[j]]
                if len(predicted):
                    predicted[start + t, j] = prior
            pointwise[start + t] = _log_dot(alpha[t], zeros)
            for j in range(n):
                alpha[t, j] -= pointwise[start + t]

        behind = np.zeros(n)
        for t in range(length - 1 if smooth else -1, -1, -1):
            c = conditions[start + t]
            for j in range(n):
                first[s, j] = np.exp(alpha[t, j] + behind[j])
                marginals[start + t, emits[j]] += first[s, j]
                ahead[j] = log_likelihood[start + t, emits[j]] + behind[j] - pointwise[start + t]
            for i in range(n if t else 0):
                behind[i] = _log_dot(log_transition[c, i], ahead)
                for j in range(n):
                    pair = alpha[t - 1, i] + log_transition[c, i, j] + ahead[j]
                    transitions[c, i, j] += np.exp(pair)


def segment_blocks(bounds: np.ndarray) -> list[tuple[int, int]]:
    """Runs of segments that are each worth a thread."""
    cuts = [*np.unique(bounds[:-1] // _BLOCK, return_index=True)[1], len(bounds) - 1]
    return list(zip(cuts[:-1], cuts[1:]))


def _run(
    lattice: Lattice, smooth: bool, predict: bool, n_threads: int
) -> tuple[Smoothed, np.ndarray]:
    """The sums, and if asked the log probability of each hidden state given the earlier samples."""
    log_likelihood, log_initial, log_transition, _, emits, bounds = lattice
    is_dense = min(log_transition.min(), log_initial.min()) > _SMALLEST
    if is_dense:
        recursion, moves = _scaled, np.exp(log_transition)
        if spare := -len(emits) % 4:
            moves = np.pad(moves, [(0, 0), (0, spare), (0, spare)])
    else:
        recursion, moves = _logarithmic, np.ascontiguousarray(log_transition.transpose(0, 2, 1))
    announce(recursion, "hidden chain")

    pointwise, first = np.empty(len(log_likelihood)), np.zeros_like(log_initial)
    marginals = np.zeros(log_likelihood.shape if smooth else (0, 0))
    predicted = np.empty((len(log_likelihood) if predict else 0, len(emits)))
    shape = log_transition.shape if smooth else (0, 0, 0)
    # With a matrix for each sample, no two threads add to the same counts.
    is_per_sample = len(log_transition) == len(pointwise) and np.all(
        np.diff(lattice.conditions) > 0
    )
    shared = np.zeros(shape) if is_per_sample else None

    def task(a: int, b: int) -> np.ndarray:
        counts = np.zeros(shape) if shared is None else shared
        part = lattice._replace(log_initial=log_initial[a:b], bounds=bounds[a : b + 1])
        recursion(
            part, moves, smooth, Smoothed(pointwise, marginals, first[a:b], counts), predicted
        )
        return counts

    counts = threads.run(task, segment_blocks(bounds), n_threads)
    found = Smoothed(pointwise, marginals, first, np.sum(counts, 0) if shared is None else shared)
    return found, np.log(predicted) if is_dense else predicted


def forward_backward(lattice: Lattice, smooth: bool, n_threads: int) -> Smoothed:
    """Sum the states out; with `smooth`, also find their posterior marginals."""
    return _run(lattice, smooth, False, n_threads)[0]


def predict(lattice: Lattice, n_threads: int) -> np.ndarray:
    """log p(state t | earlier x), as (time, state)."""
    hidden = _run(lattice, False, True, n_threads)[1]
    states = range(lattice.log_likelihood.shape[1])
    columns = [np.logaddexp.reduce(hidden[:, lattice.emits == k], axis=1) for k in states]
    return np.column_stack(columns)


@_kernel
def viterbi(lattice: Lattice) -> np.ndarray:
    """The most probable path of hidden states."""
    log_likelihood, log_initial, log_transition, conditions, emits, bounds = lattice
    n, path = len(emits), np.empty(len(log_likelihood), np.int64)
    best, following = np.empty(n), np.empty(n)
    for s in range(len(bounds) - 1):
        start, length = bounds[s], bounds[s + 1] - bounds[s]
        origin, state = np.zeros((length, n), np.int32), 0
        for t in range(length):
            state, c = 0, conditions[start + t]
            for j in range(n):
                top = -np.inf if t else log_initial[s, j]
                for i in range(n if t else 0):
                    if best[i] + log_transition[c, i, j] > top:
                        top, origin[t, j] = best[i] + log_transition[c, i, j], i
                following[j] = top + log_likelihood[start + t, emits[j]]
                state = j if following[j] > following[state] else state
            for j in range(n):
                best[j] = following[j] - following[state]
        for t in range(length - 1, -1, -1):
            path[start + t] = state
            state = origin[t, state]
    return path


@_inlined
def choose(weights: np.ndarray, uniform: float) -> int:
    """Draw an index with probability proportional to its weight."""
    remaining, last = 0.0, 0
    for i in range(len(weights)):
        remaining += weights[i] * uniform
    for i in range(len(weights)):
        last = i if weights[i] > 0 else last
        remaining -= weights[i]
        if remaining < 0:
            break
    return last


@_kernel
def _sample_backwards(lattice: Lattice, predicted: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    log_likelihood, _, log_transition, conditions, emits, bounds = lattice
    n, paths = len(emits), np.empty(uniforms.shape, np.int64)
    weights = np.empty(n)
    for s in range(len(bounds) - 1):
        start, stop = bounds[s], bounds[s + 1]
        for d in range(len(uniforms)):
            for t in range(stop - 1, start - 1, -1):
                top = -np.inf
                for i in range(n):
                    weights[i] = predicted[t, i] + log_likelihood[t, emits[i]]
                    if t < stop - 1:
                        weights[i] += log_transition[conditions[t + 1], i, paths[d, t + 1]]
                    top = max(top, weights[i])
                for i in range(n):
                    weights[i] = np.exp(weights[i] - top) if weights[i] > top - 40 else 0.0
                paths[d, t] = choose(weights, uniforms[d, t])
    return paths


def sample_paths(
    lattice: Lattice, uniforms: np.ndarray, n_threads: int
) -> tuple[np.ndarray, np.ndarray]:
    """A path of hidden states for each row of `uniforms`, and log p(x_t | earlier x).

    It filters forwards, and samples backwards.
    """
    found, predicted = _run(lattice, False, True, n_threads)
    return _sample_backwards(lattice, predicted, uniforms), found.pointwise


def count_moves(lattice: Lattice, path: np.ndarray) -> list[np.ndarray]:
    """How often a path of hidden states takes each transition."""
    shape = lattice.log_transition.shape
    moves = np.ravel_multi_index((lattice.conditions[1:], path[:-1], path[1:]), shape)
    within_segments = np.delete(moves, lattice.bounds[1:-1] - 1)
    return [np.bincount(within_segments, minlength=np.prod(shape)).reshape(shape).astype(float)]
