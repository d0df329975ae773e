"""First guesses at the states, by k-means on short windows."""

import math
import warnings
from collections.abc import Iterator

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from pyrodyn.data import spans
from pyrodyn.data.batch import Batch, Context
from pyrodyn.training.starts.problem import StartProblem

MOST_FEATURES = 100  # whitened channels that enter the windows' covariances
_N_SCALES = 3
_LONGEST_STRETCH = 100


def whitening(covariance: np.ndarray) -> np.ndarray:
    """The symmetric (ZCA) whitening matrix. Unlike PCA's, it is stable for data that are already white."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    keep = values > 1e-10 * values[-1]
    inverse_root = vectors[:, keep] / np.sqrt(values[keep]) @ vectors[:, keep].T
    return (inverse_root / scale[:, None])[:, :MOST_FEATURES]


def _shapes(scatter: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Features of whitened scatter matrices: their shape at unit power, and their log power."""
    size = scatter.shape[1]
    power = np.trace(scatter, axis1=1, axis2=2) / size + 1e-6
    rows, columns = np.triu_indices(size)
    level = np.sqrt(size / 2) * np.clip(np.log(power / counts), -4, 3)
    return np.column_stack([scatter[:, rows, columns] / power[:, None], level])


def cluster(
    features: np.ndarray, n_states: int, rng: np.random.Generator, tries: int
) -> np.ndarray:
    """Labels by k-means, after reducing many features to a few."""
    from sklearn.cluster import KMeans
    from sklearn.utils.extmath import randomized_svd

    if len(features) <= n_states or n_states == 1:
        return np.arange(len(features)) % n_states
    seed, features = int(rng.integers(2**31)), (features - features.mean(axis=0)).astype(np.float32)
    if min(features.shape) > max(60, 2 * n_states):
        left, values, _ = randomized_svd(features, 2 * n_states, n_iter=3, random_state=seed)
        features = left * values
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Number of distinct clusters")
        return KMeans(n_states, n_init=tries, max_iter=30, random_state=seed).fit_predict(features)


def _weights(labels: np.ndarray, n_states: int, like: Tensor) -> Tensor:
    return torch.as_tensor(np.eye(n_states)[labels], device=like.device)


def in_order_of_time(labels: np.ndarray, n_states: int, batch: Batch) -> Tensor:
    """One-hot states, numbered in the order in which they tend to come, for left-to-right priors."""
    position = spans.offsets(np.diff(batch.bounds))
    sizes = np.maximum(np.bincount(labels, minlength=n_states), 1)
    when = np.bincount(labels, position, n_states) / sizes
    return _weights(when.argsort().argsort()[labels], n_states, batch.observed)


def _dealt(problem: StartProblem, length: int) -> Tensor:
    """Stretches of this length, dealt out to the states at random in equal shares."""
    count, n_states = len(problem.batch.observed), problem.n_states
    labels = problem.rng.permutation(math.ceil(count / length)) % n_states
    return _weights(labels.repeat(length)[:count], n_states, problem.batch.observed)


def at_random(problem: StartProblem) -> Iterator[Tensor]:
    """One guess that deals out short stretches to the states at random."""
    count = len(problem.batch.observed)
    yield _dealt(problem, max(1, min(25, count // (8 * problem.n_states))))


def at_random_scales(problem: StartProblem) -> Iterator[Tensor]:
    """Guesses that deal out stretches of a short, a middling and a long random length.

    The length decides which optima can be reached: long stretches lead to states that last.
    """
    longest = np.clip(len(problem.batch.observed) // problem.n_states, 1, _LONGEST_STRETCH)
    for exponent in (np.arange(_N_SCALES) + problem.rng.random(_N_SCALES)) / _N_SCALES:
        yield _dealt(problem, round(longest**exponent))


def on_scatter_matrices(problem: StartProblem) -> Iterator[Tensor]:
    """One guess for a batch of scatter matrices."""
    batch, n_states, rng = problem.batch, problem.n_states, problem.rng
    scatter, counts = batch.observed.cpu().numpy(), batch.extras["dof"].cpu().numpy()
    whiten = whitening(scatter.sum(axis=0) / counts.sum())
    labels = cluster(_shapes(whiten.T @ scatter @ whiten, counts), n_states, rng, 1)
    yield _weights(labels, n_states, batch.observed)


def centred_and_white(batch: Batch) -> tuple[np.ndarray, np.ndarray]:
    """The samples, with a little of their past if the model uses it: centred, and also whitened."""
    x = batch.observed.double()
    if batch.history.shape[1]:
        x = torch.cat([x, Context(batch, batch.x).lagged[:, :3].flatten(1)], 1)
    samples = (x - x.mean(0)).cpu().numpy()
    return samples, samples @ whitening(samples.T @ samples / len(samples))


def window_features(white: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """The shape, power and mean of whitened samples in each window."""
    white, size = white.clip(-8, 8).astype(np.float32), white.shape[1]
    features = np.empty((len(windows), size * (size + 3) // 2 + 1), np.float32)
    for which, rows in spans.by_length(windows):
        for part in np.array_split(np.arange(len(which)), 1 + len(which) // 256):
            block = white[rows[part]]
            shapes = _shapes(block.transpose(0, 2, 1) @ block, np.full(len(part), rows.shape[1]))
            features[which[part]] = np.column_stack([shapes, block.mean(axis=1)])
    return features


def on_samples(problem: StartProblem) -> Iterator[Tensor]:
    """Guesses from windows of three lengths, from single samples, and from random windows."""
    batch, n_states, rng = problem.batch, problem.n_states, problem.rng
    (samples, white), segments = centred_and_white(batch), spans.from_bounds(batch.bounds)
    most = max(1, len(white) // (4 * n_states))
    usual = min(int(np.clip(white.shape[1], 20, 50)), most)
    lengths = dict.fromkeys((usual, max(1, usual // 3), min(20 * usual, most), 1))
    for length in lengths:
        windows = spans.cut(segments, length)
        if length == 1:
            standardised = samples / (samples.std(axis=0) + 1e-300)
            labels = cluster(standardised.clip(-8, 8), n_states, rng, 2)
        else:
            labels = cluster(window_features(white, windows), n_states, rng, 4)
        yield in_order_of_time(np.repeat(labels, spans.lengths(windows)), n_states, batch)
        if n_states == 1:
            return
    yield from at_random(problem)


def agreeing_with(known: np.ndarray, guesses: Iterator[Tensor]) -> Iterator[Tensor]:
    """The guesses, renumbered and corrected to suit the (time,) known states; -1 is unknown.

    If every state has known samples, those alone make the first guess.
    """
    rows = np.flatnonzero(known >= 0)
    for index, guess in enumerate(guesses):
        certain = _weights(known[rows], guess.shape[1], guess)
        if index == 0 and certain.sum(0).all():
            known_rows = torch.as_tensor(rows).to(guess.device)
            yield torch.zeros_like(guess).index_copy(0, known_rows, certain)
        guess = guess[:, linear_sum_assignment(-(certain.T @ guess[rows]).cpu().numpy())[1]]
        guess[rows] = certain
        yield guess
