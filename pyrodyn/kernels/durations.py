"""Exact recursions for a chain with explicit durations, in O(time x states x (ages + states)).

A hidden state is a state and the *age* of its visit, numbered state * n_ages + age. From there the
visit either ends or grows one older; the last age never grows. So a step is a shift, not a product
with a matrix. The forward probabilities are kept only every so often, and redone on the way back.

The functions are those of `chain`. All the probabilities must be well above zero, but for the
diagonal of the jumps: `is_dense` says whether they are.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from pyrodyn.kernels import threads
from pyrodyn.kernels.chain import choose, relative_density, segment_blocks
from pyrodyn.kernels.compiling import announce, cached

_kernel = cached(fastmath={"reassoc", "contract"})
_inlined: Any = njit(forceinline=True, error_model="numpy", fastmath={"reassoc", "contract"})

_STRETCH = 32  # samples between kept forward probabilities
_NEGLIGIBLE = 1e-150  # smaller probabilities become zero, since denormal numbers are slow
_ONE = np.uint64(1)  # unsigned indices need no check for wrapping round, and so vectorise
_RAREST = np.log(1e-30)


class DurationLattice(NamedTuple):
    """Samples under such a chain.

    Attributes
    ----------
    log_likelihood : (time, state)
    log_initial : (segment, state * age)
    log_stay, log_leave : (state, age)
    log_jump : (state, state)
        To the next state, given that a visit ends.
    bounds : (segment + 1,)
    """

    log_likelihood: np.ndarray
    log_initial: np.ndarray
    log_stay: np.ndarray
    log_leave: np.ndarray
    log_jump: np.ndarray
    bounds: np.ndarray


class DurationPosterior(NamedTuple):
    """log p(x_t | earlier x), and the expected counts of what each part of a `DurationLattice` describes."""

    pointwise: np.ndarray
    marginals: np.ndarray
    first: np.ndarray
    stays: np.ndarray
    leaves: np.ndarray
    jumps: np.ndarray


class _Chain(NamedTuple):
    stay: np.ndarray
    leave: np.ndarray
    jump: np.ndarray


def is_dense(
    log_initial: np.ndarray, log_stay: np.ndarray, log_leave: np.ndarray, log_jump: np.ndarray
) -> bool:
    """Whether every move is likely enough for scaled arithmetic."""
    jumps = log_jump[~np.eye(len(log_jump), dtype=bool)]
    rarest = min(part.min(initial=0) for part in (log_initial, log_stay, log_leave, jumps))
    return bool(rarest > _RAREST and log_stay.sum(axis=1).min() > 3 * _RAREST)


@_inlined
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    """Several times faster than numba's assignment to a slice."""
    for k in range(len(source)):
        for age in range(source.shape[1]):
            target[k, age] = source[k, age]


@_inlined
def _advance(
    prior: np.ndarray, row: int, weights: np.ndarray, chain: _Chain, ends: np.ndarray
) -> None:
    """Fill prior[row + 1] from prior[row], whose states' evidence is `weights`.

    After the ages comes a spare column, with which the loop has a length that vectors divide. The
    last column counts the *live* ages: all beyond are zero, as in a state that the data rule out.
    """
    stay, leave, jump = chain
    n_states, n_ages = stay.shape
    for k in range(n_states):
        live, stale = int(prior[row, k, -1]), int(prior[row + 1, k, -1])
        weight, total = weights[k], 0.0
        for age in range(np.uint64(live)):
            total += prior[row, k, age] * leave[k, age]
            moved = prior[row, k, age] * stay[k, age] * weight
            prior[row + 1, k, age + _ONE] = moved if moved > _NEGLIGIBLE else 0.0
        ends[k] = total * weight
        for age in range(live + 1, stale):
            prior[row + 1, k, age] = 0.0
        if live == n_ages:  # the last age follows itself
            prior[row + 1, k, n_ages - 1] += prior[row + 1, k, n_ages]
        live = min(live + 1, n_ages)
        while live > 1 and prior[row + 1, k, live - 1] == 0:
            live -= 1
        prior[row + 1, k, -1] = live
    for j in range(n_states):
        total = 0.0
        for k in range(n_states):
            total += ends[k] * jump[k, j]
        prior[row + 1, j, 0] = total


@_kernel
def _forward(
    lattice: DurationLattice, chain: _Chain, s: int, pointwise: np.ndarray, predicted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Filter segment s. Returns the scaled likelihoods, and the priors at each stretch's start."""
    (n_states, n_ages), start = chain.stay.shape, lattice.bounds[s]
    length = lattice.bounds[s + 1] - start
    weights, kept = (
        np.empty((length, n_states)),
        np.empty((-(-length // _STRETCH), n_states, n_ages + 2)),
    )
    prior, ends = np.zeros((_STRETCH + 1, n_states, n_ages + 2)), np.empty(n_states)
    density = np.empty(n_states)
    prior[_STRETCH, :, :n_ages] = np.exp(lattice.log_initial[s]).reshape(n_states, n_ages)
    prior[_STRETCH, :, -1] = n_ages
    for t in range(length):
        row = t % _STRETCH
        if row == 0:
            _copy(prior[_STRETCH], prior[0])
            _copy(prior[0], kept[t // _STRETCH])
        top, total = relative_density(lattice.log_likelihood, start + t, density), 0.0
        for k in range(n_states):
            mass = 0.0
            for age in range(np.uint64(prior[row, k, -1])):
                mass += prior[row, k, age]
            predicted[start + t, k] = mass
            total += mass * density[k]
        for k in range(n_states):
            density[k] /= total
            weights[t, k] = density[k]
        pointwise[start + t] = np.log(total) + top
        _advance(prior, row, density, chain, ends)
    return weights, kept


@_kernel
def _redo(
    kept: np.ndarray,
    weights: np.ndarray,
    stretch: int,
    chain: _Chain,
    prior: np.ndarray,
    ends: np.ndarray,
) -> None:
    """The priors of one stretch again, with the (sample, state) probabilities that visits end."""
    _copy(kept[stretch], prior[0])
    for row in range(min(_STRETCH, len(weights) - stretch * _STRETCH)):
        _advance(prior, row, weights[stretch * _STRETCH + row], chain, ends[row])


@_kernel
def _smooth(
    lattice: DurationLattice, chain: _Chain, predicted: np.ndarray, out: DurationPosterior
) -> None:
    """The counts of moves are left without their own probabilities, which the caller puts in."""
    stay, leave, jump = chain
    pointwise, marginals, first, stays, leaves, jumps = out
    n_states, n_ages = stay.shape
    prior, ends = np.zeros((_STRETCH + 1, n_states, n_ages + 2)), np.empty((_STRETCH, n_states))
    # later[t % 2] is the scaled probability of the samples from t on, given the hidden state at t.
    later, after_leaving = np.zeros((2, n_states, n_ages + 1)), np.empty(n_states)
    for s in range(len(lattice.bounds) - 1):
        weights, kept = _forward(lattice, chain, s, pointwise, predicted)
        start, last = lattice.bounds[s], len(weights) - 1
        for t in range(last, -1, -1):
            row, now, then = t % _STRETCH, t % 2, 1 - t % 2
            if t == last or row == _STRETCH - 1:
                _redo(kept, weights, t // _STRETCH, chain, prior, ends)
            if t == last:
                for k in range(n_states):
                    later[now, k] = weights[t, k]
                    marginals[start + t, k] = predicted[start + t, k] * weights[t, k]
                continue
            for k in range(n_states):
                after_leaving[k] = 0.0
                for j in range(n_states):
                    after_leaving[k] += jump[k, j] * later[then, j, 0]
                    jumps[k, j] += ends[row, k] * later[then, j, 0]
            for k in range(n_states):
                weight, total = weights[t, k], 0.0
                leaving = weight * after_leaving[k]
                live = int(prior[row, k, -1])
                for age in range(int(prior[row + 1, k, -1]), min(live + 1, n_ages)):
                    later[then, k, age] = 0.0  # not live at t + 1, and so not computed
                later[then, k, n_ages] = later[then, k, n_ages - 1]  # the last age follows itself
                ages = np.uint64(live)
                for age in range(
                    ages
                ):  # three loops, since one with three outputs is not vectorised
                    stays[k, age] += prior[row, k, age] * weight * later[then, k, age + _ONE]
                for age in range(ages):
                    leaves[k, age] += prior[row, k, age] * leaving
                for age in range(ages):
                    both = (
                        weight * stay[k, age] * later[then, k, age + _ONE] + leaving * leave[k, age]
                    )
                    later[now, k, age] = both if both > _NEGLIGIBLE else 0.0
                    total += prior[row, k, age] * both
                marginals[start + t, k] = total
        for k in range(n_states):
            for age in range(n_ages):
                first[s, k * n_ages + age] = kept[0, k, age] * later[0, k, age]


def _chain(lattice: DurationLattice) -> _Chain:
    announce(_forward, "semi-Markov")
    return _Chain(np.exp(lattice.log_stay), np.exp(lattice.log_leave), np.exp(lattice.log_jump))


def _filter(lattice: DurationLattice, n_threads: int) -> tuple[np.ndarray, np.ndarray]:
    chain, table = _chain(lattice), lattice.log_likelihood
    pointwise, predicted = np.empty(len(table)), np.empty_like(table)

    def task(a: int, b: int) -> None:
        for s in range(a, b):
            _forward(lattice, chain, s, pointwise, predicted)

    threads.run(task, segment_blocks(lattice.bounds), n_threads)
    return pointwise, predicted


def forward_backward(lattice: DurationLattice, smooth: bool, n_threads: int) -> DurationPosterior:
    """Sum the states out; with `smooth`, also find their posterior marginals."""
    if not smooth:
        return DurationPosterior(_filter(lattice, n_threads)[0], *[np.zeros(0)] * 5)
    chain, table = _chain(lattice), lattice.log_likelihood
    pointwise, predicted, marginals = (
        np.empty(len(table)),
        np.empty_like(table),
        np.empty_like(table),
    )
    first = np.empty_like(lattice.log_initial)

    def task(a: int, b: int) -> list[np.ndarray]:
        counts = [np.zeros_like(part) for part in chain]
        own = lattice._replace(
            log_initial=lattice.log_initial[a:b], bounds=lattice.bounds[a : b + 1]
        )
        _smooth(own, chain, predicted, DurationPosterior(pointwise, marginals, first[a:b], *counts))
        return [count * probability for count, probability in zip(counts, chain)]

    parts = threads.run(task, segment_blocks(lattice.bounds), n_threads)
    return DurationPosterior(
        pointwise, marginals, first, *(np.sum(part, axis=0) for part in zip(*parts))
    )


def predict(lattice: DurationLattice, n_threads: int) -> np.ndarray:
    """log p(state t | earlier x), as (time, state)."""
    return np.log(_filter(lattice, n_threads)[1])


@_kernel
def _sample(
    lattice: DurationLattice, chain: _Chain, uniforms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    stay, leave, jump = chain
    (n_states, n_ages), table = stay.shape, lattice.log_likelihood
    paths, pointwise = np.empty(uniforms.shape, np.int64), np.empty(len(table))
    prior, ends = np.zeros((_STRETCH + 1, n_states, n_ages + 2)), np.empty((_STRETCH, n_states))
    options, predicted = np.empty(n_states * n_ages), np.empty_like(table)
    for s in range(len(lattice.bounds) - 1):
        weights, kept = _forward(lattice, chain, s, pointwise, predicted)
        start, last = lattice.bounds[s], len(weights) - 1
        for t in range(last, -1, -1):
            row = t % _STRETCH
            if t == last or row == _STRETCH - 1:
                _redo(kept, weights, t // _STRETCH, chain, prior, ends)
            for d in range(len(uniforms)):
                following = 0 if t == last else paths[d, start + t + 1]
                j, next_age = following // n_ages, following % n_ages
                if next_age:  # the same visit: one younger, or at the last age already
                    younger = prior[row, j, next_age - 1] * stay[j, next_age - 1]
                    same = prior[row, j, next_age] * stay[j, next_age] * (next_age == n_ages - 1)
                    is_same = uniforms[d, start + t] * (younger + same) < same
                    paths[d, start + t] = following if is_same else following - 1
                    continue
                for k in range(n_states):
                    for age in range(n_ages):
                        move = 1.0 if t == last else leave[k, age] * jump[k, j]
                        options[k * n_ages + age] = prior[row, k, age] * weights[t, k] * move
                paths[d, start + t] = choose(options, uniforms[d, start + t])
    return paths, pointwise


def sample_paths(
    lattice: DurationLattice, uniforms: np.ndarray, n_threads: int
) -> tuple[np.ndarray, np.ndarray]:
    """A path of hidden states for each row of `uniforms`, and log p(x_t | earlier x)."""
    return _sample(lattice, _chain(lattice), uniforms)


@_kernel
def viterbi(lattice: DurationLattice) -> np.ndarray:
    """The most probable path of hidden states."""
    table, log_initial, log_stay, log_leave, log_jump, bounds = lattice
    n_states, n_ages = log_stay.shape
    path, ends = np.empty(len(table), np.int64), np.empty(n_states)
    for s in range(len(bounds) - 1):
        start, length = bounds[s], bounds[s + 1] - bounds[s]
        best = log_initial[s].copy().reshape(n_states, n_ages)
        # Only a visit's first age and its last have a choice of what came before.
        entered_from = np.zeros((length, n_states), np.int64)
        was_oldest, end_ages = np.zeros((length, n_states), np.bool_), np.zeros(n_states, np.int64)
        for t in range(length):
            for k in range(n_states if t else 0):
                ends[k] = -np.inf
                for age in range(n_ages):
                    if best[k, age] + log_leave[k, age] > ends[k]:
                        ends[k], end_ages[k] = best[k, age] + log_leave[k, age], age
                oldest = best[k, -1] + log_stay[k, -1]
                for age in range(n_ages - 1, 0, -1):
                    best[k, age] = best[k, age - 1] + log_stay[k, age - 1]
                was_oldest[t, k] = oldest > best[k, -1]
                best[k, -1] = max(best[k, -1], oldest)
            for j in range(n_states if t else 0):
                best[j, 0] = -np.inf
                for k in range(n_states):
                    if ends[k] + log_jump[k, j] > best[j, 0]:
                        best[j, 0] = ends[k] + log_jump[k, j]
                        entered_from[t, j] = k * n_ages + end_ages[k]
            for k in range(n_states):
                for age in range(n_ages):
                    best[k, age] += table[start + t, k]
        hidden = best.argmax()
        for t in range(length - 1, -1, -1):
            path[start + t] = hidden
            k, age = hidden // n_ages, hidden % n_ages
            if age == 0:
                hidden = entered_from[t, k]
            elif not (age == n_ages - 1 and was_oldest[t, k]):
                hidden -= 1
    return path


def count_moves(lattice: DurationLattice, path: np.ndarray) -> list[np.ndarray]:
    """How often a path of hidden states stays, leaves and jumps."""
    (n_states, n_ages), within = lattice.log_stay.shape, lattice.bounds[1:-1] - 1
    before, after = np.delete(path[:-1], within), np.delete(path[1:], within)
    ends = after % n_ages == 0
    jumps = before[ends] // n_ages * n_states + after[ends] // n_ages
    counted = ((before[~ends], n_ages), (before[ends], n_ages), (jumps, n_states))
    return [
        np.bincount(moves, minlength=n_states * width).reshape(-1, width).astype(float)
        for moves, width in counted
    ]
