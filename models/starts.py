"""First guesses at the states, by k-means on short windows."""

import warnings
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from pyrodyn.data import spans
from pyrodyn.data.batch import Batch, Context

_MOST_FEATURES = 100  # channels, or principal components, that enter the windows' covariances


def _whitening(covariance: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    keep = np.flatnonzero(values > 1e-10 * values[-1])[-_MOST_FEATURES:]
    return vectors[:, keep] / np.sqrt(values[keep]) / scale[:, None]


def _shapes(scatter: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Features of whitened scatter matrices: their shape at unit power, and their log power."""
    size = scatter.shape[1]
    power = np.trace(scatter, axis1=1, axis2=2) / size + 1e-6
    rows, columns = np.triu_indices(size)
    level = np.sqrt(size / 2) * np.clip(np.log(power / counts), -4, 3)
    return np.column_stack([scatter[:, rows, columns] / power[:, None], level])


def _cluster(features: np.ndarray, n_states: int, rng: np.random.Generator, tries: int) -> np.ndarray:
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


def for_windows(batch: Batch, n_states: int, rng: np.random.Generator) -> Iterator[Tensor]:
    """One guess for a batch of scatter matrices."""
    scatter, counts = batch.observed.cpu().numpy(), batch.extras["dof"].cpu().numpy()
    whiten = _whitening(scatter.sum(axis=0) / counts.sum())
    labels = _cluster(_shapes(whiten.T @ scatter @ whiten, counts), n_states, rng, 1)
    yield _weights(labels, n_states, batch.observed)


def for_samples(batch: Batch, n_states: int, rng: np.random.Generator) -> Iterator[Tensor]:
    """Guesses from long windows, short windows, single samples and random windows.

    States are numbered in the order in which they tend to come, which suits left-to-right priors.
    """
    x = batch.observed.double()
    if batch.history.shape[1]:  # so that windows differ by their dynamics too
        x = torch.cat([x, Context(batch, batch.x).lagged[:, :3].flatten(1)], 1)
    samples = (x - x.mean(0)).cpu().numpy()
    white = (samples @ _whitening(samples.T @ samples / len(samples))).clip(-8, 8).astype(np.float32)
    segments, size = spans.from_bounds(batch.bounds), white.shape[1]
    position = spans.offsets(spans.lengths(segments))
    longest = max(1, min(int(np.clip(size, 20, 50)), len(white) // (4 * n_states)))
    for length, random in ((longest, False), (max(1, longest // 3), False), (1, False), (longest, True)):
        windows = spans.cut(segments, length)
        if random:
            labels = rng.permutation(len(windows)) % n_states
        elif length == 1:
            labels = _cluster((samples / (samples.std(axis=0) + 1e-300)).clip(-8, 8), n_states, rng, 2)
        else:
            features = np.empty((len(windows), size * (size + 3) // 2 + 1), np.float32)
            for which, rows in spans.by_length(windows):
                for part in np.array_split(np.arange(len(which)), 1 + len(which) // 256):
                    block = white[rows[part]]
                    shapes = _shapes(block.transpose(0, 2, 1) @ block, np.full(len(part), rows.shape[1]))
                    features[which[part]] = np.column_stack([shapes, block.mean(axis=1)])
            labels = _cluster(features, n_states, rng, 4)
        labels = np.repeat(labels, spans.lengths(windows))
        when = np.bincount(labels, position, n_states) / np.maximum(np.bincount(labels, minlength=n_states), 1)
        yield _weights(when.argsort().argsort()[labels], n_states, x)
        if n_states == 1:
            return
