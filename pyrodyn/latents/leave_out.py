"""The density of each block of a hidden chain's samples, given all the other blocks.

That is log p(all) - log p(all but the block). Let b(h) be the density of the later samples given
the hidden state h at the block's last row. Then

    p(block | the rest) = p(block | earlier) E[b | earlier, block] / E[b | earlier]

So three passes serve every block: one forwards, one backwards, and one forwards in which the chain
crosses each block without seeing its samples.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.special import logsumexp

from pyrodyn.distributions.chains.hidden import HiddenChain
from pyrodyn.distributions.chains.markov import as_array
from pyrodyn.distributions.chains.reference import VaryingChain
from pyrodyn.distributions.expected import LOG_ZERO
from pyrodyn.kernels import chain as kernel
from pyrodyn.kernels.compiling import announce, cached
from pyrodyn.kernels.durations import DurationLattice
from pyrodyn.latents.marginalisation import States, shared_out

_RAREST = np.log(1e-30)  # with rarer moves than this, scaled arithmetic could drop a live path
_NEGLIGIBLE = 1e-150  # smaller probabilities become zero, since denormal numbers are slow
_ONE = np.uint64(1)  # unsigned indices need no check for wrapping round, and so vectorise
_compiled = cached(fastmath={"reassoc", "contract"})
_inlined = cached(fastmath={"reassoc", "contract"}, forceinline=True)


class _VisitChain(NamedTuple):
    """The probabilities of a chain over (state, age). In a Markov chain every visit has one age.

    `stay` and `leave` are (state, age), and `jump` is (matrix, state, state).
    """

    stay: np.ndarray
    leave: np.ndarray
    jump: np.ndarray


def given_other_blocks(states: States, edges: np.ndarray) -> np.ndarray | None:
    """The log density of each block that starts at one of the `edges`, given the other blocks.

    It is None unless the states follow a chain whose samples can be left out.
    """
    lattice = _lattice(states)
    if lattice is None:
        return None
    # Sequences are independent, so a block that spans several is the sum of its pieces.
    cuts = np.union1d(edges, lattice.bounds)
    totals = np.add.reduceat(_pieces(lattice, cuts), np.searchsorted(cuts, edges))
    return totals + np.add.reduceat(as_array(shared_out(states.others, states.trace)), edges)


def _lattice(states: States) -> kernel.Lattice | DurationLattice | None:
    """The states' chain with its samples, in the kernels' form."""
    chain, bounds = getattr(states, "chain", None), states.trace.batch.bounds
    if isinstance(chain, HiddenChain) and states.own[0].mask is None:
        first_rows = chain.log_initial.expand(len(bounds) - 1, -1)
        return chain.moves.lattice(chain.emission.log_prob(states.own[0].value), first_rows, bounds)
    if not isinstance(chain, VaryingChain) or len(chain.log_moves) != bounds[-1]:
        return None
    moves = as_array(chain.log_moves.clamp(min=LOG_ZERO))
    if not np.allclose(np.exp(moves).sum(axis=2), 1, atol=1e-4):
        return None  # the moves include samples that depend on the previous state
    table, rows = as_array(chain.log_likelihood), np.arange(len(moves))
    # The moves themselves start each sequence afresh, so the batch is one segment.
    whole = np.array([0, len(moves)])
    return kernel.Lattice(table, moves[:1, 0].copy(), moves, rows, np.arange(table.shape[1]), whole)


def _pieces(lattice: kernel.Lattice | DurationLattice, cuts: np.ndarray) -> np.ndarray:
    """The log density of the rows between each two `cuts`, given the rest of their segment."""
    if isinstance(lattice, DurationLattice):
        table, conditions = lattice.log_likelihood, np.zeros(cuts[-1], int)
        visits = _VisitChain(
            *map(np.exp, (lattice.log_stay, lattice.log_leave, lattice.log_jump[None]))
        )
    else:
        table, conditions = lattice.log_likelihood.take(lattice.emits, axis=1), lattice.conditions
        if min(lattice.log_transition.min(), lattice.log_initial.min()) < _RAREST:
            hidden = np.arange(len(lattice.emits))
            return _in_logarithms(lattice._replace(log_likelihood=table, emits=hidden), cuts)
        always = np.ones((len(lattice.emits), 1))
        visits = _VisitChain(1 - always, always, np.exp(lattice.log_transition))
    initial = np.exp(lattice.log_initial).reshape(-1, *visits.stay.shape)
    announce(_scaled, "leave-one-block-out")
    return _scaled(table, initial, visits, conditions, cuts, np.searchsorted(cuts, lattice.bounds))


def _in_logarithms(lattice: kernel.Lattice, cuts: np.ndarray) -> np.ndarray:
    """`_pieces` for a chain with forbidden moves, whose hidden states are the states."""
    table, n_threads, last = lattice.log_likelihood, torch.get_num_threads(), cuts[1:] - 1
    predicted = kernel.predict(lattice, n_threads)
    given_earlier = logsumexp(predicted + table, axis=1)
    seen = predicted[last] + table[last] - given_earlier[last, None]

    blind = lattice._replace(
        log_likelihood=np.zeros_like(table), log_initial=predicted[cuts[:-1]], bounds=cuts
    )
    unseen = kernel.predict(blind, n_threads)[last]

    # The reversed chain's predictions are the densities of the later samples, up to a constant.
    backwards = lattice._replace(
        log_likelihood=table[::-1].copy(),
        log_initial=np.zeros_like(lattice.log_initial),
        log_transition=lattice.log_transition.transpose(0, 2, 1).copy(),
        conditions=np.roll(lattice.conditions[::-1], 1),
        bounds=lattice.bounds[-1] - lattice.bounds[::-1],
    )
    later = kernel.predict(backwards, n_threads)[::-1][last]
    gain = logsumexp(seen + later, axis=1) - logsumexp(unseen + later, axis=1)
    return np.add.reduceat(given_earlier, cuts[:-1]) + gain


@_inlined
def _advance(
    now: np.ndarray, weights: np.ndarray, visits: _VisitChain, matrix: int, out: np.ndarray
) -> None:
    """Fill `out` with the next row's probabilities, after weighting each state of `now`."""
    stay, leave, jump = visits
    n_states, oldest = len(stay), stay.shape[1] - 1
    for k in range(n_states):
        out[k, 0] = 0.0
    for k in range(n_states):
        ends = now[k, oldest] * leave[k, oldest]
        for age in range(np.uint64(oldest)):
            ends += now[k, age] * leave[k, age]
            older = now[k, age] * stay[k, age] * weights[k]
            out[k, age + _ONE] = older if older > _NEGLIGIBLE else 0.0
        out[k, oldest] += now[k, oldest] * stay[k, oldest] * weights[k]  # it follows itself
        for j in range(n_states):
            out[j, 0] += ends * weights[k] * jump[matrix, k, j]


@_inlined
def _retreat(
    later: np.ndarray, weights: np.ndarray, visits: _VisitChain, matrix: int, out: np.ndarray
) -> None:
    """The transpose of `_advance`: fill `out` for the row before `later`, whose states are weighted."""
    stay, leave, jump = visits
    n_states, oldest = len(stay), stay.shape[1] - 1
    for k in range(n_states):
        after_leaving = 0.0
        for j in range(n_states):
            after_leaving += jump[matrix, k, j] * weights[j] * later[j, 0]
        for age in range(np.uint64(oldest)):
            staying = stay[k, age] * weights[k] * later[k, age + _ONE]
            out[k, age] = staying + leave[k, age] * after_leaving
        staying = stay[k, oldest] * weights[k] * later[k, oldest]
        out[k, oldest] = staying + leave[k, oldest] * after_leaving


@_inlined
def _weigh(probabilities: np.ndarray, density: np.ndarray, t: int, weights: np.ndarray) -> float:
    """Fill `weights` with row t's densities over their mean under `probabilities`; return that mean."""
    mean = 0.0
    for k in range(len(weights)):
        for age in range(probabilities.shape[1]):
            mean += probabilities[k, age] * density[t, k]
    for k in range(len(weights)):
        weights[k] = density[t, k] / mean
    return mean


@_compiled
def _scaled(
    table: np.ndarray,
    initial: np.ndarray,
    visits: _VisitChain,
    conditions: np.ndarray,
    cuts: np.ndarray,
    firsts: np.ndarray,
) -> np.ndarray:
    """`_pieces` for a chain with no rare moves. Segment s has the pieces from `firsts[s]` on."""
    shape, totals = visits.stay.shape, np.zeros(len(cuts) - 1)
    density, tops = np.empty_like(table), np.empty(len(table))
    for t in range(len(table)):
        tops[t] = kernel.relative_density(table, t, density[t])
    weights, ones, spare = np.empty(shape[0]), np.ones(shape[0]), np.empty(shape)
    for segment in range(len(firsts) - 1):
        first, stop = firsts[segment], firsts[segment + 1]
        # For each piece, the density of the later samples given the hidden state at its last row.
        later, ahead = np.ones(shape), [np.ones(shape)]
        for piece in range(stop - 1, first, -1):
            for t in range(cuts[piece + 1] - 1, cuts[piece] - 1, -1):
                _weigh(later, density, t, weights)
                _retreat(later, weights, visits, conditions[t], spare)
                later, spare = spare, later
            ahead.append(later.copy())

        seen = initial[segment].copy()
        for piece in range(first, stop):
            unseen, last = seen.copy(), cuts[piece + 1] - 1
            for t in range(cuts[piece], last):
                totals[piece] += tops[t] + np.log(_weigh(seen, density, t, weights))
                _advance(seen, weights, visits, conditions[t + 1], spare)
                seen, spare = spare, seen
                _advance(unseen, ones, visits, conditions[t + 1], spare)
                unseen, spare = spare, unseen
            later = ahead.pop()
            with_piece = _weigh(seen * later, density, last, weights)
            totals[piece] += tops[last] + np.log(with_piece / (unseen * later).sum())
            if piece + 1 < stop:
                _weigh(seen, density, last, weights)
                _advance(seen, weights, visits, conditions[last + 1], spare)
                seen, spare = spare, seen
    return totals
