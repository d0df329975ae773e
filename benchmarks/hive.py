"""`Individual` with an embedding, against osl-dynamics' HIVE on HIVE's own simulation.

The arguments are a seed, and "alone" to leave out the peer. The simulation follows Huang, Gohil and
Woolrich (2026): 100 recordings of 3,000 samples in 40 channels, with five states in a ring. Each
recording's Cholesky factors deviate linearly with its point in one of three clusters.
"""

import sys

import numpy as np
from common import peer, show, timed
from scipy.optimize import linear_sum_assignment
from sklearn.cluster import KMeans
from sklearn.linear_model import LinearRegression
from sklearn.metrics import adjusted_rand_score
from studies import markov_path

import pyrodyn
from pyrodyn import analysis, observations

N_STATES, NOISE, N_EMBEDDING = 5, 0.2, 10  # the last is HIVE's own number of dimensions


def unit_rows(rng, n_rows, n_columns):
    matrix = rng.normal(size=(n_rows, n_columns))
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)


def simulated(seed, n_recordings=100, n_samples=3000, size=40):
    """Standardised recordings, their paths, their (recording, state) covariances, clusters and points."""
    rng, lower = np.random.default_rng(seed), np.tril_indices(size)
    weights = rng.normal(0, 0.1, (N_STATES, size, size))
    for own in weights:
        own[rng.integers(size, size=2 * size // N_STATES)] += 1 / size
    group = np.linalg.cholesky(weights @ weights.transpose(0, 2, 1) + 1e-6 * np.eye(size))[
        :, *lower
    ]
    clusters = rng.integers(3, size=n_recordings)
    points = rng.normal(0, 0.2, (3, 2))[clusters] + rng.normal(0, 0.002**0.5, (n_recordings, 2))
    of_states, change = group @ unit_rows(rng, 2, len(lower[0])).T, unit_rows(rng, len(lower[0]), 4)
    factors = np.zeros((n_recordings, N_STATES, size, size))
    factors[:, :, *lower] = (
        group + (points @ change[:, :2].T)[:, None] + of_states @ change[:, 2:].T
    )
    covariances = factors @ factors.swapaxes(2, 3) + NOISE**2 * np.eye(size)
    ring = 0.9 * np.eye(N_STATES) + 0.1 * np.roll(np.eye(N_STATES), 1, axis=1)
    paths, recordings = [markov_path(n_samples, ring, rng) for _ in clusters], []
    for path, own in zip(paths, covariances):
        x = np.einsum(
            "tab,tb->ta", np.linalg.cholesky(own)[path], rng.normal(size=(n_samples, size))
        )
        own /= np.outer(x.std(axis=0), x.std(axis=0))
        recordings.append(((x - x.mean(axis=0)) / x.std(axis=0)).astype(np.float32))
    return recordings, paths, covariances, (clusters, points)


def closeness(found, truth):
    """After matching the states: the mean correlation off the diagonal, and the mean distances."""
    gaps = np.linalg.norm(truth.mean(0)[:, None] - found.mean(0), axis=(2, 3))
    found, upper = found[:, linear_sum_assignment(gaps)[1]], np.triu_indices(truth.shape[2], 1)
    pairs = list(zip(found.reshape(-1, *found.shape[2:]), truth.reshape(-1, *truth.shape[2:])))
    ratios = [np.linalg.eigvals(np.linalg.solve(b, a)).real for a, b in pairs]
    return {
        "correlation": np.mean([np.corrcoef(a[upper], b[upper])[0, 1] for a, b in pairs]),
        "relative_error": np.mean([np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs]),
        "riemannian": np.mean(np.linalg.norm(np.log(ratios), axis=1)),
    }


def recovered(points, people):
    """The adjusted Rand index of three k-means clusters, and how often a nearest neighbour is kin.

    Also the share of the true points' variance that a linear map of these points explains.
    """
    clusters, true_points = people
    gaps = np.linalg.norm(points[:, None] - points, axis=2) + np.diag(np.full(len(points), np.inf))
    return {
        "rand": adjusted_rand_score(
            clusters, KMeans(3, n_init=10, random_state=0).fit_predict(points)
        ),
        "explained": LinearRegression().fit(points, true_points).score(points, true_points),
        "neighbours": np.mean(clusters[gaps.argmin(axis=1)] == clusters),
    }


if __name__ == "__main__":
    seed = next((int(word) for word in sys.argv[1:] if word.isdigit()), 0)
    recordings, paths, truth, people = simulated(seed)
    show("The true points", **recovered(people[1], people))
    pyrodyn.fit(pyrodyn.HMM(2), recordings[:50], n_epochs=1, progress=False)  # loads the kernels
    for n_embedding in (2, N_EMBEDDING):
        model = pyrodyn.HMM(N_STATES, observations.Individual("recording", False, n_embedding))
        fit, seconds = timed(pyrodyn.fit, model, recordings, progress=False)
        own = fit.personal_networks()
        figures = closeness(own["covariance"].values, truth) | recovered(
            own["embedding"].values, people
        )
        dice = analysis.dice(paths, fit.state_paths())
        show(
            f"Individual, {n_embedding} directions",
            seconds=seconds,
            passes=len(fit.history),
            dice=dice,
            **figures,
        )
    dual = analysis.dual_estimate(recordings, fit.time_courses())["covariance"].values
    show("Dual estimates from its time courses", **closeness(dual, truth))
    if "alone" not in sys.argv:
        found = peer("osl", "hive", x=recordings, n_states=N_STATES, n_embedding=N_EMBEDDING)
        figures = closeness(found["covariance"].astype(float), truth) | recovered(
            found["embedding"], people
        )
        show(
            "HIVE",
            seconds=found["seconds"],
            dice=analysis.dice(paths, list(found["path"])),
            **figures,
        )
