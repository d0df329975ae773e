"""A start from many quick runs of a plain Gaussian HMM, and from the states that they have in common.

Small studies have many optima, and only a long run shows how good its optimum is. These runs call
the kernels directly, so a pass costs a fraction of one through a program's trace.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrodyn.kernels import chain, gaussian
from pyrodyn.latents import smoothing
from pyrodyn.training.starts import kmeans
from pyrodyn.training.starts.problem import StartProblem

_FEWEST_RUNS, _MOST_RUNS = 3, 18
_WORK = 4e8  # runs x samples x states x channels squared
_MOST_PASSES = 50
_LEVEL = 5e-5  # nats a sample: a run stops once a pass gains less
_PRIOR_SAMPLES = 2  # of the study's own moments, which keep an empty state finite


class QuickRun(NamedTuple):
    """Where a run ended: its log likelihood up to a constant, and its (time, state) probabilities."""

    log_likelihood: float
    probabilities: np.ndarray


class QuickHMM:
    """EM for a Markov chain with Gaussian states, on a problem's whitened samples."""

    def __init__(self, problem: StartProblem) -> None:
        batch, self.learn_mean = problem.batch, problem.learn_mean
        centred = (batch.observed - batch.data.mean * self.learn_mean).cpu().numpy()
        whiten = kmeans.whitening(batch.data.second_moment(self.learn_mean).cpu().numpy())
        self.x = np.ascontiguousarray(centred @ whiten, np.float32)
        self.bounds = batch.bounds

    def log_densities(self, weights: np.ndarray) -> np.ndarray:
        """The (time, state) log densities, up to a constant, of states fitted to these weights."""
        n_states, size, n_threads = weights.shape[1], self.x.shape[1], torch.get_num_threads()
        origin, unit = np.zeros((n_states, size)), np.tile(np.eye(size), (n_states, 1, 1))
        counts, sums, scatters = gaussian.moments(self.x, weights, origin, unit, n_threads)
        counts = counts + _PRIOR_SAMPLES
        means = sums / counts[:, None] * self.learn_mean
        second_moments = (scatters + _PRIOR_SAMPLES * unit) / counts[:, None, None]
        covariances = second_moments - means[:, :, None] * means[:, None]
        factors = np.linalg.cholesky(np.linalg.inv(covariances))
        log_roots = np.log(np.einsum("kcc->kc", factors)).sum(axis=1)
        return log_roots - gaussian.distances(self.x, means, factors, n_threads) / 2

    def run(self, weights: np.ndarray) -> QuickRun:
        """Passes from (time, state) weights, until the likelihood levels off."""
        moves, reached = weights[:-1].T @ weights[1:], -np.inf
        for _ in range(_MOST_PASSES):
            log_transition = np.log((moves + 1) / (moves + 1).sum(axis=1, keepdims=True))
            table = self.log_densities(weights)
            lattice = smoothing.free_lattice(table, log_transition, self.bounds)
            found = chain.forward_backward(lattice, True, torch.get_num_threads())
            weights, moves = found.marginals, found.transitions[0]
            before, reached = reached, float(found.pointwise.sum())
            if abs(reached - before) < _LEVEL * len(self.x):
                break
        return QuickRun(reached, weights)


def from_quick_runs(problem: StartProblem) -> Iterator[Tensor]:
    """One guess: the best of some random runs, and of one more run from what they have in common.

    That last run starts from clusters of the samples that the others tend to put together. Their
    chance features average out, so it often ends higher than any of them.
    """
    hmm, n_states = QuickHMM(problem), problem.n_states
    affordable = _WORK / (hmm.x.size * hmm.x.shape[1] * n_states)
    n_runs = int(np.clip(affordable, _FEWEST_RUNS, _MOST_RUNS))
    guesses = (guess for _ in range(n_runs) for guess in kmeans.at_random_scales(problem))
    runs = [hmm.run(guess.cpu().numpy()) for guess in itertools.islice(guesses, n_runs)]
    stacked = np.hstack([run.probabilities for run in runs], dtype=np.float32)
    runs.append(hmm.run(np.eye(n_states)[kmeans.cluster(stacked, n_states, problem.rng, 3)]))
    best = max(runs, key=lambda run: run.log_likelihood)
    yield kmeans.in_order_of_time(best.probabilities.argmax(axis=1), n_states, problem.batch)
