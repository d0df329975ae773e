"""Paths of discrete states that are coherent in time, for models with a recurrent prior.

The particle smoother is a filter that keeps its particles' histories, and looks ahead through a
Markov chain that is fitted to the same samples (Guarniero, Johansen and Lee 2017, JASA 112:1636). The chain
only steers the particles: their weights correct for it, so the draws tend to the model's own posterior.
"""

import numpy as np
import torch
from torch import Tensor

from pyrodyn._utils.progress import progress_bar
from pyrodyn.distributions.recurrent import RecurrentCategorical
from pyrodyn.kernels import chain
from pyrodyn.latents.particle_filter import Children, ParticleFilters

_ROWS = 4096  # particles in flight
_HISTORY = 2**27  # particles times samples
_EM_STEPS = 40
_PRIOR_MOVES = 9  # spread evenly over a transition matrix
_SETTLED = 0.05  # the largest change in a log probability at which EM stops


def free_lattice(
    table: np.ndarray, log_transition: np.ndarray, bounds: np.ndarray
) -> chain.Lattice:
    """The kernel's input for a Markov chain with a uniform initial distribution."""
    n_states = table.shape[1]
    log_initial = np.full((len(bounds) - 1, n_states), -np.log(n_states))
    moves = np.ascontiguousarray(log_transition[None])
    conditions = np.zeros(len(table), int)
    return chain.Lattice(
        np.ascontiguousarray(table), log_initial, moves, conditions, np.arange(n_states), bounds
    )


def fitted_markov(table: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """The log transition matrix that best explains (time, state) log likelihoods, by EM."""
    n_states = table.shape[1]
    log_transition = np.log(0.95 * np.eye(n_states) + 0.05 / n_states)
    for _ in range(_EM_STEPS):
        lattice = free_lattice(table, log_transition, bounds)
        found = chain.forward_backward(lattice, True, torch.get_num_threads())
        counts = found.transitions[0] + _PRIOR_MOVES / n_states**2
        before, log_transition = log_transition, np.log(counts / counts.sum(1, keepdims=True))
        if np.abs(log_transition - before).max() < _SETTLED:
            break
    return log_transition


def markov_paths(table: np.ndarray, bounds: np.ndarray, n_paths: int) -> np.ndarray:
    """(path, time) draws from the posterior of a fitted Markov chain."""
    lattice = free_lattice(table, fitted_markov(table, bounds), bounds)
    uniforms = torch.rand(n_paths, len(table), dtype=torch.float64).numpy()
    return chain.sample_paths(lattice, uniforms, torch.get_num_threads())[0]


def markov_pointwise(
    table: np.ndarray, log_transition: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    """Each sample's log density given the earlier ones, under a Markov chain that starts anywhere."""
    lattice = free_lattice(table, log_transition, bounds)
    return chain.forward_backward(lattice, False, torch.get_num_threads()).pointwise


def markov_filtered(
    table: np.ndarray, log_transition: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    """The (time, state) log probabilities given the samples so far, up to a constant in each row."""
    lattice = free_lattice(table, log_transition, bounds)
    return chain.predict(lattice, torch.get_num_threads()) + table


def every_state(table: Tensor) -> Children:
    """Proposals in which each particle has a child in every state, given the log likelihoods."""
    one_hot = torch.eye(table.shape[1], device=table.device)

    def children(rows: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
        weights = outputs.double().log_softmax(-1) + table[rows, None]
        return one_hot.expand(*outputs.shape[:2], -1, -1), weights

    return children


def _look_ahead(table: np.ndarray, log_transition: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """log p(later samples | state) under the chain, up to a constant: it is run backwards."""
    backwards = free_lattice(table[::-1], log_transition.T, bounds[-1] - bounds[::-1])
    ahead = chain.predict(backwards, torch.get_num_threads())[::-1]
    return ahead - ahead.max(axis=1, keepdims=True)


def _fresh_filters(
    prior: RecurrentCategorical, count: int, n_particles: int
) -> tuple[ParticleFilters, Tensor]:
    """Filters at the start of `count` sequences, and each particle's child in every state."""
    one_hot = torch.eye(prior.event_shape[1], device=prior.batch.data.mean.device)
    outputs, state = prior.network(one_hot.new_zeros(count, 1, len(one_hot)), None)
    filters = ParticleFilters(prior.network, outputs, state, np.array([n_particles]))
    return filters, one_hot.repeat(count, n_particles, 1, 1)


def _smooth(
    prior: RecurrentCategorical,
    table: np.ndarray,
    ahead: np.ndarray,
    rows: np.ndarray,
    n_particles: int,
) -> tuple[np.ndarray, float]:
    """A path for each of some sequences of (sequence, time) `rows`, and their log likelihood."""
    count, n_states = len(rows), table.shape[1]
    filters, every = _fresh_filters(prior, count, n_particles)
    promised = np.zeros((count, n_particles, 1))  # the look-ahead that is already in the weights
    history, log_likelihood = [], 0.0
    for now in rows.T:
        log_prior = filters.predictions(count).log_softmax(-1).cpu().numpy()
        weights = log_prior + (table[now] + ahead[now])[:, None] - promised
        increments, chosen = filters.advance(every, weights)
        chosen_states = chosen.reshape(count, -1) % n_states
        promised = np.take_along_axis(ahead[now], chosen_states, 1)[..., None]
        history.append(chosen.astype(np.int32))
        log_likelihood += float(increments.sum())

    # Draw one particle of each filter by its weight, and trace its ancestors back.
    last = torch.multinomial(torch.from_numpy(filters.log_weights).softmax(1), 1).numpy()
    particles, states = n_particles * np.arange(count) + last[:, 0], []
    for chosen in reversed(history):
        particles, state = np.divmod(chosen[particles], n_states)
        states.append(state)
    return np.column_stack(states[::-1]), log_likelihood


@torch.no_grad()
def particle_paths(
    table: np.ndarray, prior: RecurrentCategorical, n_paths: int, n_particles: int
) -> tuple[np.ndarray, float]:
    """(path, time) draws of the states, and an estimate of the log likelihood that is biased low.

    `table` has the (time, state) log likelihoods. Each path comes from a filter of its own, since
    one filter's particles soon share a single history.
    """
    batch = prior.batch
    ahead = _look_ahead(table, fitted_markov(table, batch.bounds), batch.bounds)
    paths, total = np.empty((n_paths, batch.n_samples), np.int16), 0.0
    with progress_bar(None, "Smoothing", delay=5, total=paths.size) as bar:
        for sequences in batch.by_length():
            rows = np.tile(sequences.cpu().numpy(), (n_paths, 1))
            owners = np.repeat(np.arange(n_paths), len(sequences))
            at_once = max(1, min(_ROWS, _HISTORY // rows.shape[1]) // n_particles)
            for first in range(0, len(rows), at_once):
                own = slice(first, first + at_once)
                drawn, log_likelihood = _smooth(prior, table, ahead, rows[own], n_particles)
                paths[owners[own, None], rows[own]] = drawn
                total += log_likelihood
                bar.update(rows[own].size)
    return paths, total / n_paths


@torch.no_grad()
def particle_predictions(
    table: np.ndarray, prior: RecurrentCategorical, n_particles: int
) -> np.ndarray:
    """The (time, state) probability of each state given the earlier samples, by a particle filter."""
    predicted = np.empty_like(table)
    with progress_bar(None, "Filtering", delay=5, total=len(table)) as bar:
        for sequences in prior.batch.by_length():
            for rows in sequences.split(max(1, _ROWS // n_particles)):
                filters, every = _fresh_filters(prior, len(rows), n_particles)
                for now in rows.cpu().numpy().T:
                    log_prior = filters.predictions(len(now)).log_softmax(-1).cpu().numpy()
                    predicted[now] = np.exp(log_prior + filters.log_weights[..., None]).sum(axis=1)
                    filters.advance(every, log_prior + table[now, None])
                    bar.update(len(now))
    return predicted
