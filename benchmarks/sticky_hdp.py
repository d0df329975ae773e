"""How often the sticky HDP's most probable number of states is the true one.

python benchmarks/sticky_hdp.py [first seed]
"""

import sys
import time

import numpy as np
from common import in_parallel, show

N_SAMPLES = 5000
QUICK = (30, 30, 2)  # Gibbs's draws, warm-up and chains
LONGER = (100, 50, 2)


def fox(n_states, seed):
    """The three Gaussians of Fox et al. (2011), on one channel."""
    from pyrodyn import simulate

    means, variances = np.array([[50.0], [0], [-50]]), np.array([50.0, 10, 50])[:, None, None]
    return simulate.markov(
        1000, 3, 1, stay=0.97, means=means, covariances=variances, seed=seed
    ).data


def distinct(n_states, seed):
    """Zero-mean states on ten channels, with random covariances."""
    from pyrodyn import simulate

    return simulate.markov(N_SAMPLES, n_states, 10, seed=seed).data


def overlapping(n_states, seed):
    """Those states, with each covariance moved halfway to the mean of all."""
    from pyrodyn import simulate

    own = np.asarray(simulate.markov(100, n_states, 10, seed=seed).covariances)
    halfway = (own + own.mean(0)) / 2
    return simulate.markov(N_SAMPLES, n_states, 10, covariances=halfway, seed=seed).data


def autoregressions(n_states, seed):
    """A first-order autoregression on six channels, whose matrix and noise switch."""
    from pyrodyn import simulate

    truth, rng = simulate.markov(N_SAMPLES, n_states, 6, seed=seed), np.random.default_rng(seed)
    turns = np.linalg.qr(np.eye(6) + 0.3 * rng.normal(size=(n_states, 6, 6)))[0]
    x = np.array(truth.data[0].values, float)
    for t, state in enumerate(truth.state_paths[0].values[1:], 1):
        x[t] += 0.8 * turns[state] @ x[t - 1]
    return x


# The data, their true counts, Gibbs's settings, the states' order of autoregression, and fixed sites.
CASES = {
    "Fox's simulation": (fox, [3] * 5, LONGER, 0, None),
    "Fox's simulation without stickiness": (fox, [3] * 2, LONGER, 0, {"rho": 0.0}),
    "One state": (distinct, [1, 1], QUICK, 0, None),
    "Distinct states": (distinct, [2, 3, 4, 5, 6], QUICK, 0, None),
    "Overlapping states": (overlapping, [2, 3, 4, 5, 6], QUICK, 0, None),
    "Autoregressions, autoregressive states": (autoregressions, [1, 2, 4, 6], QUICK, 1, None),
    "Autoregressions, Gaussian states": (autoregressions, [1, 2, 4], QUICK, 0, None),
}


def trial(case, n_states, seed):
    """The most probable count, the true count's probability, two warnings, and the CPU seconds."""
    import pyrodyn
    from pyrodyn import dynamics, observations

    make, _, settings, order, priors = CASES[case]
    observation = observations.Autoregressive(order) if order else None
    model = pyrodyn.HMM(20, observation, priors, dynamics.StickyHDP())
    data, began = make(n_states, seed), time.process_time()
    fit = pyrodyn.fit(model, data, guide=pyrodyn.Gibbs(*settings), seed=seed, progress=False)
    count, notes = fit.state_count(), " ".join(fit.diagnostics["warnings"])
    return {
        "found": int(count.idxmax()),
        "probability_of_truth": float(count.sel(n_states=n_states)),
        "chains_disagree": int("The chains" in notes),
        "dependence_warning": int("predicts the next" in notes),
        "seconds": time.process_time() - began,
    }


if __name__ == "__main__":
    first = int(sys.argv[1]) if sys.argv[1:] else 100
    jobs = [(case, k, first + i) for case in CASES for i, k in enumerate(CASES[case][1])]
    results = list(in_parallel(trial, jobs))
    for case, (_, counts, *_) in CASES.items():
        own = [result for job, result in zip(jobs, results) if job[0] == case]
        show(case, true=counts, **{name: [result[name] for result in own] for name in own[0]})
