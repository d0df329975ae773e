"""Paths of discrete states that are coherent in time, for models with a recurrent prior.

The particle smoother is a filter that keeps its particles' histories, and looks ahead through a
Markov chain that is fitted to the same samples (Guarniero, Johansen and Lee 2017, JASA 112:1636). The chain
only steers the particles: their weights correct for it, so the draws tend to the model's own posterior.
"""

import numpy as np
import torch

from pyrodyn._utils.progress import progress_bar
from pyrodyn.distributions.recurrent import NetworkState, RecurrentCategorical
from pyrodyn.kernels import chain
from pyrodyn.kernels.resample import resample
from pyrodyn.latents.particle_filter import select

_ROWS = 4096  # particles in flight
_HISTORY = 2**27  # particles times samples
_EM_STEPS = 40
_PRIOR_MOVES = 9  # spread evenly over a transition matrix
_SETTLED = 0.05  # the largest change in a log probability at which EM stops


def free_lattice(
    table: np.ndarray, log_transition: np.ndarray, bounds: np.ndarray
) -> chain.Lattice:
    """A chain that starts anywhere."""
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


def _look_ahead(table: np.ndarray, log_transition: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """log p(later samples | state) under the chain, up to a constant: it is run backwards."""
    backwards = free_lattice(table[::-1], log_transition.T, bounds[-1] - bounds[::-1])
    ahead = chain.predict(backwards, torch.get_num_threads())[::-1]
    return ahead - ahead.max(axis=1, keepdims=True)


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
                filters = _Filters(prior, len(rows[own]), n_particles)
                for now in rows[own].T:
                    total += filters.step(table[now], ahead[now])
                    bar.update(len(now))
                paths[owners[own, None], rows[own]] = filters.traced_back()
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
                filters = _Filters(prior, len(rows), n_particles, keeps_history=False)
                for now in rows.cpu().numpy().T:
                    filters.step(table[now], np.zeros_like(table[now]))
                    predicted[now] = filters.predicted
                    bar.update(len(now))
    return predicted


class _Filters:
    """Particle filters side by side, and the child that each particle chose at each step.

    Without that history, `predicted` has each filter's probabilities of the latest sample's state,
    from before it was seen.
    """

    def __init__(
        self, prior: RecurrentCategorical, count: int, n_particles: int, keeps_history: bool = True
    ) -> None:
        self._keeps_history = keeps_history
        self._network = prior.network
        self._n_states = n_states = prior.event_shape[1]
        self._edges = np.array([0, n_particles])
        self._log_weights = np.full((count, n_particles), -np.log(n_particles))
        self._promised = np.zeros((count, n_particles, 1))  # the look-ahead already in the weights
        self._one_hot = torch.eye(n_states, device=prior.batch.data.mean.device)[:, None]
        self._inputs = self._one_hot.new_zeros(count * n_particles, 1, n_states)
        self._state: NetworkState = None
        self._history: list[np.ndarray] = []

    def step(self, log_likelihood: np.ndarray, ahead: np.ndarray) -> float:
        """Take in a sample of each sequence, and return what it adds to the log likelihood."""
        count, n_particles = self._log_weights.shape
        outputs, state = self._network(self._inputs, self._state)
        log_prior = outputs.log_softmax(-1).view(count, n_particles, -1).cpu().numpy()
        if not self._keeps_history:
            self.predicted = np.exp(log_prior + self._log_weights[..., None]).sum(axis=1)
        children = log_prior + (log_likelihood + ahead)[:, None] - self._promised
        uniforms = torch.rand(count, 1, dtype=torch.float64).numpy()
        increments, chosen = resample(children, self._log_weights, self._edges, uniforms)
        parents, states = np.divmod(chosen, self._n_states)
        self._promised = ahead[parents // n_particles, states].reshape(count, -1, 1)
        self._inputs = self._one_hot[torch.from_numpy(states)]
        self._state = select(state, torch.from_numpy(parents).to(outputs.device))
        if self._keeps_history:
            self._history.append(chosen.astype(np.int32))
        return float(increments.sum())

    def traced_back(self) -> np.ndarray:
        """The (filter, time) history of one particle of each filter, drawn by its weight."""
        count, n_particles = self._log_weights.shape
        last = torch.multinomial(torch.from_numpy(self._log_weights).softmax(1), 1).numpy()
        particles, states = n_particles * np.arange(count) + last[:, 0], []
        for chosen in reversed(self._history):
            particles, now = np.divmod(chosen[particles], self._n_states)
            states.append(now)
        return np.column_stack(states[::-1])
