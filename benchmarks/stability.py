"""Whether restarts find the best optimum, consensuses agree, and `reproducibility` knows true states.

Arguments choose among "consensus", "restarts" and "reproducibility"; by default all are run. A
number among them is the seed.
"""

import sys

import numpy as np
from common import DATA, in_parallel, show
from scipy.signal import lfilter

import pyrodyn
from pyrodyn import HMM, analysis, observations, prepare, simulate

N_RUNS, N_RESTARTS, N_RANDOM = 20, 10, 20


def children():
    data = pyrodyn.read(DATA / "cni_adhd", 0.4, transpose=True)
    steps = [prepare.Standardize(), prepare.PCA(13), prepare.Standardize()]
    return HMM(6), data, {"prepare": steps}


def song():
    with np.load(DATA / "song" / "rest.npz") as stored:
        data = [x.astype(np.float32) for run in ("rest1", "rest2") for x in stored[run]]
    return HMM(4), data, {"prepare": [prepare.Standardize()]}


def earthquakes():
    counts = np.loadtxt(DATA / "classics" / "earthquakes.csv", delimiter=",", skiprows=1)[:, 1:]
    return HMM(4, observations.Poisson()), counts, {"guide": "point", "tolerance": 1e-7}


def consensus(seed, n_runs):
    """The paths of a consensus and of a default fit, and the consensus's support."""
    model, data, options = children()
    pooled = pyrodyn.consensus(model, data, n_runs=n_runs, seed=seed, progress=False, **options)
    single = pyrodyn.fit(model, data, seed=seed, progress=False, **options)
    figures = {
        "support": np.sort(pooled.diagnostics["consensus"]["support"]),
        "elbo_above_default_fit": pooled.elbo - single.elbo,
        "seconds": pooled.diagnostics["seconds"],
    }
    show(f"consensus of {n_runs} runs, seed {seed}", **figures)
    return pooled.state_paths(), single.state_paths()


def restarts(study, init, n_restarts, seed):
    model, data, options = study()
    options |= {"init": init, "n_restarts": n_restarts, "seed": seed}
    fit = pyrodyn.fit(model, data, progress=False, **options)
    found = fit.diagnostics
    show(
        f"{study.__name__}, {n_restarts} restarts with init={init!r}",
        best=f"{fit.elbo:.2f}",
        behind_best=(fit.elbo - np.array(found["restart_elbos"])).round(2),
        agreement_of_rivals=" ".join(f"{r['agreement']:.2f}" for r in found["rival_optima"]),
        seconds=found["seconds"],
    )
    return fit.state_paths()


def reproducibility(case, n_states, seed):
    data = simulate.markov(1500, 3, 8, stay=0.97, n_recordings=4, seed=seed).data
    if case != "three true states":
        noise = np.random.default_rng(seed).normal(size=(4, 1500, 8))
        data = list(lfilter([1], [1, -0.8 * (case == "autocorrelated noise")], noise, axis=1))
    found = pyrodyn.reproducibility(
        HMM(n_states), data, n_runs=2, n_splits=1, seed=seed, progress=False
    )
    names = ["run_to_run", "split_half", "between_states", "chance"]
    names += ["covariance_split_half", "covariance_chance", "mean_split_half", "mean_chance"]
    show(f"{case}, {n_states} fitted", **{n: found[n].values.ravel().round(2) for n in names})


def consensuses(seed):
    paths = in_parallel(consensus, [(seed + i, N_RUNS) for i in range(2)])
    pooled, single = (analysis.dice(*pair) for pair in zip(*paths))
    show("Dice between two seeds", consensuses=pooled, default_fits=single)


def against_random_starts(seed):
    for study in (song, earthquakes):
        jobs = [(study, "auto", N_RESTARTS, seed), (study, "random", N_RANDOM, seed)]
        show("  the two best fits", dice=analysis.dice(*in_parallel(restarts, jobs)))


def true_and_false_states(seed):
    cases = [("three true states", 3), ("three true states", 5)]
    cases += [("white noise", 3), ("autocorrelated noise", 3)]
    list(in_parallel(reproducibility, [(*case, seed) for case in cases]))


if __name__ == "__main__":
    parts = {
        "consensus": consensuses,
        "restarts": against_random_starts,
        "reproducibility": true_and_false_states,
    }
    first_seed = next((int(word) for word in sys.argv if word.isdecimal()), 100)
    for name in [word for word in sys.argv if word in parts] or parts:
        parts[name](first_seed)
