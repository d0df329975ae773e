"""Exact recursions for a hidden Markov chain, in float64 and linear time.

`log_likelihood` is (time, state). `bounds` holds the segments' edges, and `log_initial` has a row
per segment, which applies to its first sample. `log_transition[i, j]` is from i to j. Neither need
be normalised. The chain may have more hidden states than there are states: `emits` maps one to
the other.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from pyrodyn.kernels import threads

_kernel: Any = njit(nogil=True, cache=True, error_model="numpy", fastmath={"reassoc", "contract"})
_inlined: Any = njit(forceinline=True, error_model="numpy", fastmath={"contract"})
_SMALLEST = np.log(1e-30)  # with rarer transitions than this, scaling could drop a live path
_BLOCK = 16_384


class Smoothed(NamedTuple):
    """log p(x_t | earlier x), and the posterior expectations that are also the gradient."""

    pointwise: np.ndarray
    marginals: np.ndarray
    first: np.ndarray
    transitions: np.ndarray


@_inlined
def _product(a: np.ndarray, row: int, matrix: np.ndarray, out: np.ndarray) -> None:
    """out = a[row] @ matrix, four columns at a time, since short loops are slow."""
    for j in range(0, len(out), 4):
        s0 = s1 = s2 = s3 = 0.0
        k0, k1, k2, k3 = np.uint64(j), np.uint64(j + 1), np.uint64(j + 2), np.uint64(j + 3)
        for i in range(len(matrix)):
            entry = a[row, i]
            s0, s1 = s0 + entry * matrix[i, k0], s1 + entry * matrix[i, k1]
            s2, s3 = s2 + entry * matrix[i, k2], s3 + entry * matrix[i, k3]
        out[k0], out[k1], out[k2], out[k3] = s0, s1, s2, s3


@_kernel
def _scaled(
    log_likelihood: np.ndarray,
    log_initial: np.ndarray,
    log_transition: np.ndarray,
    emits: np.ndarray,
    bounds: np.ndarray,
    smooth: bool,
    out: Smoothed,
) -> None:
    pointwise, marginals, first, transitions = out
    n, n_states = len(emits), log_likelihood.shape[1]
    size, longest = 4 * -(-n // 4), np.diff(bounds).max()
    forwards, backwards = np.zeros((n, size)), np.zeros((n, size))
    forwards[:, :n], backwards[:, :n] = np.exp(log_transition), np.exp(log_transition.T)
    prior, behind, density = np.empty(size), np.empty(size), np.empty(n_states)
    alpha, ahead = np.empty((longest, n)), np.zeros((longest, size))
    for s in range(len(bounds) - 1):
        start, length = bounds[s], bounds[s + 1] - bounds[s]
        prior[:n] = np.exp(log_initial[s])
        for t in range(length):
            top = -np.inf
            for k in range(n_states):
                top = max(top, log_likelihood[start + t, k])
            for k in range(n_states):
                gap = log_likelihood[start + t, k] - top
                density[k] = 0.0 if gap < -250 else np.exp(gap)  # denormals are slow
            total = 0.0
            for j in range(n):
                total += prior[j] * density[emits[j]]
            scale = 1 / total
            for j in range(n):
                ahead[t, j] = density[emits[j]] * scale
                alpha[t, j] = prior[j] * ahead[t, j]
            pointwise[start + t] = np.log(total) + top
            _product(alpha, t, forwards, prior)
        behind[:] = 1.0
        for t in range(length - 1 if smooth else -1, -1, -1):
            for j in range(n):
                marginals[start + t, emits[j]] += alpha[t, j] * behind[j]
                ahead[t, j] *= behind[j]
                if t == 0:
                    first[s, j] = alpha[t, j] * behind[j]
            _product(ahead, t, backwards, behind)
        for t in range(1, length if smooth else 0, 128):  # in blocks that stay in the cache
            stop = min(t + 128, length)
            for i in range(n):
                _product(alpha[t - 1 : stop - 1].T, i, ahead[t:stop], prior)
                for j in range(n):
                    transitions[i, j] += prior[j] * forwards[i, j]


@_kernel
def _log_dot(a: np.ndarray, b: np.ndarray) -> float:
    top, total = -np.inf, 0.0
    for i in range(len(a)):
        top = max(top, a[i] + b[i])
    for i in range(len(a)):
        total += np.exp(a[i] + b[i] - top) if a[i] + b[i] > top - 50 else 0.0
    return np.log(total) + top


@_kernel
def _log_filter(
    log_likelihood: np.ndarray,
    log_initial: np.ndarray,
    log_transition: np.ndarray,
    emits: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """log p(state_t | x up to t) and log p(x_t | earlier x) for one segment."""
    length, n = len(log_likelihood), len(emits)
    alpha, pointwise, zeros = np.empty((length, n)), np.empty(length), np.zeros(n)
    backwards = np.ascontiguousarray(log_transition.T)
    for t in range(length):
        for j in range(n):
            prior = _log_dot(alpha[t - 1], backwards[j]) if t else log_initial[j]
            alpha[t, j] = prior + log_likelihood[t, emits[j]]
        pointwise[t] = _log_dot(alpha[t], zeros)
        for j in range(n):
            alpha[t, j] -= pointwise[t]
    return alpha, pointwise


@_kernel
def _logarithmic(
    log_likelihood: np.ndarray,
    log_initial: np.ndarray,
    log_transition: np.ndarray,
    emits: np.ndarray,
    bounds: np.ndarray,
    smooth: bool,
    out: Smoothed,
) -> None:
    """The same as `_scaled` on logarithms: slower, and exact with zeros among the transitions."""
    pointwise, marginals, first, transitions = out
    n = len(emits)
    for s in range(len(bounds) - 1):
        start, stop = bounds[s], bounds[s + 1]
        alpha, steps = _log_filter(
            log_likelihood[start:stop], log_initial[s], log_transition, emits
        )
        ahead, behind = np.empty(n), np.zeros(n)
        for t in range(stop - start - 1, -1, -1):
            pointwise[start + t] = steps[t]
            for j in range(n if smooth else 0):
                first[s, j] = np.exp(alpha[t, j] + behind[j])
                marginals[start + t, emits[j]] += first[s, j]
                ahead[j] = log_likelihood[start + t, emits[j]] + behind[j] - steps[t]
            for i in range(n if t and smooth else 0):
                behind[i] = _log_dot(log_transition[i], ahead)
                for j in range(n):
                    transitions[i, j] += np.exp(alpha[t - 1, i] + log_transition[i, j] + ahead[j])


def forward_backward(
    log_likelihood: np.ndarray,
    log_initial: np.ndarray,
    log_transition: np.ndarray,
    emits: np.ndarray,
    bounds: np.ndarray,
    smooth: bool,
    n_threads: int,
) -> Smoothed:
    """Sum the states out; with `smooth`, also find their posterior marginals."""
    dense = min(log_transition.min(), log_initial.min()) > _SMALLEST
    recursion = _scaled if dense else _logarithmic
    threads.announce(recursion, "hidden chain")
    pointwise, first = np.empty(len(log_likelihood)), np.zeros_like(log_initial)
    marginals = np.zeros(log_likelihood.shape if smooth else (0, 0))

    def task(a: int, b: int) -> np.ndarray:
        out = Smoothed(pointwise, marginals, first[a:b], np.zeros_like(log_transition))
        edges = bounds[a : b + 1]
        recursion(log_likelihood, log_initial[a:b], log_transition, emits, edges, smooth, out)
        return out.transitions

    cuts = [*np.unique(bounds[:-1] // _BLOCK, return_index=True)[1], len(bounds) - 1]
    pairs = threads.run(task, list(zip(cuts[:-1], cuts[1:])), n_threads)
    return Smoothed(pointwise, marginals, first, np.sum(pairs, axis=0))


@_kernel
def viterbi(
    log_likelihood: np.ndarray,
    log_initial: np.ndarray,
    log_transition: np.ndarray,
    emits: np.ndarray,
    bounds: np.ndarray,
) -> np.ndarray:
    """The most probable path of hidden states."""
    n, path = len(emits), np.empty(len(log_likelihood), np.int64)
    best, following = np.empty(n), np.empty(n)
    for s in range(len(bounds) - 1):
        start, length = bounds[s], bounds[s + 1] - bounds[s]
        origin, state = np.zeros((length, n), np.int32), 0
        for t in range(length):
            state = 0
            for j in range(n):
                top = -np.inf if t else log_initial[s, j]
                for i in range(n if t else 0):
                    if best[i] + log_transition[i, j] > top:
                        top, origin[t, j] = best[i] + log_transition[i, j], i
                following[j] = top + log_likelihood[start + t, emits[j]]
                state = j if following[j] > following[state] else state
            for j in range(n):
                best[j] = following[j] - following[state]
        for t in range(length - 1, -1, -1):
            path[start + t] = state
            state = origin[t, state]
    return path


@_kernel
def _choose(a: np.ndarray, b: np.ndarray, uniform: float) -> int:
    """Draw an index with probability proportional to exp(a + b)."""
    total, last = _log_dot(a, b), 0
    for i in range(len(a)):
        share = np.exp(a[i] + b[i] - total)
        last = i if share > 0 else last
        uniform -= share
        if uniform < 0:
            break
    return last


@_kernel
def sample_paths(
    log_likelihood: np.ndarray,
    log_initial: np.ndarray,
    log_transition: np.ndarray,
    emits: np.ndarray,
    bounds: np.ndarray,
    uniforms: np.ndarray,
) -> np.ndarray:
    """Draw paths of hidden states, one per row of `uniforms`: filter forwards, sample backwards."""
    paths, zeros = np.empty(uniforms.shape, np.int64), np.zeros(len(emits))
    backwards = np.ascontiguousarray(log_transition.T)
    for s in range(len(bounds) - 1):
        start, stop = bounds[s], bounds[s + 1]
        alpha, _ = _log_filter(log_likelihood[start:stop], log_initial[s], log_transition, emits)
        for d in range(len(uniforms)):
            for t in range(stop - 1, start - 1, -1):
                following = backwards[paths[d, t + 1]] if t < stop - 1 else zeros
                paths[d, t] = _choose(alpha[t - start], following, uniforms[d, t])
    return paths
