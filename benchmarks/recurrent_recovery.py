"""The DyNeMo and DyNeSte papers' simulations, with default settings, over five seeds."""

import numpy as np
from common import in_parallel, show, timed
from scipy import stats

import pyrodyn
from pyrodyn import analysis, simulate


def run(simulation, kind, seed):
    truth = getattr(simulate, simulation)(seed=seed)
    model = getattr(pyrodyn, kind)(len(truth.covariances))
    fit, seconds = timed(pyrodyn.fit, model, truth.data, seed=seed, progress=False)
    if simulation == "soft_mixing":
        actual = truth.time_courses[0][::37].dot(truth.covariances)
        found = fit.time_courses()[0][::37].dot(fit.covariances)
        return {
            "riemannian_distance": float(analysis.riemannian_distance(actual, found).mean()),
            "seconds": seconds,
        }
    lifetimes = analysis.visits(fit.sample(50_000, seed)["time_course"].argmax("state"))["lifetime"]
    return {
        "dice": analysis.dice(truth.state_paths, fit.state_paths()),
        "ks_distance": stats.kstest(lifetimes, stats.gamma(5, scale=10).cdf).statistic,
        "seconds": seconds,
    }


if __name__ == "__main__":
    cases = [("soft_mixing", kind) for kind in ("DyNeMo", "HMM")]
    cases += [("semi_markov", kind) for kind in ("DyNeMo", "DyNeSte", "HMM")]
    results = in_parallel(run, [(*case, seed) for case in cases for seed in range(10, 15)])
    for case in cases:
        rows = [next(results) for _ in range(5)]
        show(", ".join(case), **{name: np.array([row[name] for row in rows]) for name in rows[0]})
