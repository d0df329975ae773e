"""The DyNeMo and DyNeSte papers' simulations, with default settings, over five seeds.

Arguments such as "semi_markov DyNeSte" choose among the cases.
"""

import sys
from functools import partial

import numpy as np
from common import in_parallel, show, timed
from scipy import stats

import pyrodyn
from pyrodyn import analysis, simulate

SIMULATIONS = {
    "semi_markov": simulate.semi_markov,
    "soft_mixing": simulate.soft_mixing,
    "small_mixing": partial(simulate.soft_mixing, 12_800, 6, 40),
}


def run(simulation, kind, seed):
    truth = SIMULATIONS[simulation](seed=seed)
    model = getattr(pyrodyn, kind)(len(truth.covariances))
    fit, seconds = timed(pyrodyn.fit, model, truth.data, seed=seed, progress=False)
    if simulation != "semi_markov":
        actual = truth.time_courses[0][::37].dot(truth.covariances)
        found = fit.time_courses()[0][::37].dot(fit.covariances)
        order = analysis.match_states(truth.time_courses, fit.time_courses())
        courses = analysis.relabel(fit.time_courses(), order)
        error = abs(courses[0] - truth.time_courses[0]).values
        within = error < 1.645 * analysis.relabel(fit.time_course_spread(), order)[0].values
        return {
            "correlations": np.diag(analysis.correlate(truth.time_courses[0], courses)),
            "flagged": len(fit.diagnostics.get("weak_modes", ())),
            "spread_covers": within.mean(),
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
    cases += [("small_mixing", "DyNeMo")]
    cases += [("semi_markov", kind) for kind in ("DyNeMo", "DyNeSte", "HMM")]
    cases = [case for case in cases if " ".join(case) in sys.argv[1:] or not sys.argv[1:]]
    results = in_parallel(run, [(*case, seed) for case in cases for seed in range(10, 15)])
    for case in cases:
        rows = [next(results) for _ in range(5)]
        show(", ".join(case), **{name: np.array([row[name] for row in rows]) for name in rows[0]})
