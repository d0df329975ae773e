"""Lifetimes where states overlap: the long-range simulation, blended halfway to the mean covariance.

Arguments name the models to run; by default all of them. "times" compares DyNeSte's training times.
"""

import sys

import numpy as np
from common import in_parallel, show, timed
from scipy import stats

import pyrodyn
from pyrodyn import analysis, observations, simulate

ZERO_MEAN = observations.Gaussian(learn_mean=False)
MODELS = {
    "HMM": lambda: pyrodyn.HMM(3, ZERO_MEAN),
    "SemiMarkov": lambda: pyrodyn.HMM(3, ZERO_MEAN, dynamics=pyrodyn.dynamics.SemiMarkov()),
    "DyNeSte": lambda: pyrodyn.DyNeSte(3, ZERO_MEAN),
    "relaxed": lambda: pyrodyn.DyNeSte(3, ZERO_MEAN, smoother=False),
    "DyNeMo": lambda: pyrodyn.DyNeMo(3, ZERO_MEAN),
}


def half_overlap(seed):
    """Eight recordings to train on, 25,600 samples in all, and as many to test on."""
    covariances = simulate.random_covariances(3, 11, seed)
    covariances = (covariances + covariances.mean(axis=0)) / 2
    return simulate.semi_markov(
        3200, 3, 11, covariances=covariances, n_recordings=16, seed=seed + 1
    )


def coverage(fit, data, true_paths):
    """The share of recordings and states whose mean lifetime lies in its 90% interval."""
    order = analysis.match_states(true_paths, fit.state_paths(data))
    found = analysis.relabel(analysis.summarize(fit.sample_paths(data, n_paths=40)), order)
    actual = analysis.summarize(true_paths)["mean_lifetime"].values
    lower, upper = found["mean_lifetime_lower"].values, found["mean_lifetime_upper"].values
    return np.mean((lower <= actual) & (actual <= upper))


def run(name, seed):
    truth = half_overlap(seed)
    train, test = truth.data[list(range(8))], truth.data[list(range(8, 16))]
    fit, seconds = timed(pyrodyn.fit, MODELS[name](), train, seed=seed, progress=False)
    lifetimes = analysis.visits(fit.sample(50_000, seed)["time_course"].argmax("state"))["lifetime"]
    hmm = pyrodyn.fit(MODELS["HMM"](), train, seed=seed, progress=False)
    found = {
        "ks_distance": stats.kstest(lifetimes, stats.gamma(5, scale=10).cdf).statistic,
        "dice": analysis.dice(truth.state_paths[:8], fit.state_paths()),
        "seconds": seconds,
    }
    if name != "DyNeMo":
        found["gain_over_hmm"] = fit.score(test).total - hmm.score(test).total
    if name != "relaxed":
        found["coverage"] = coverage(fit, train, truth.state_paths[:8])
    return found


def training_times():
    """DyNeSte's two ways of training, one after the other, with nothing beside them."""
    train = half_overlap(10).data[list(range(8))]
    pyrodyn.fit(MODELS["DyNeSte"](), train, n_epochs=1, progress=False)  # loads the kernels
    seconds = [
        timed(pyrodyn.fit, MODELS[name](), train, progress=False)[1]
        for name in ("DyNeSte", "relaxed")
    ]
    show("Training alone", seconds=np.array(seconds), ratio=seconds[0] / seconds[1])


if __name__ == "__main__" and sys.argv[1:] == ["times"]:
    training_times()
elif __name__ == "__main__":
    names = sys.argv[1:] or list(MODELS)
    results = in_parallel(run, [(name, seed) for name in names for seed in range(10, 15)])
    for name in names:
        rows = [next(results) for _ in range(5)]
        show(name, **{figure: np.array([row[figure] for row in rows]) for figure in rows[0]})
