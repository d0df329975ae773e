"""Whether findings are real: ``findings.py null``, ``cost``, ``identity``, ``coherence`` or ``factors``."""

import sys

import numpy as np
import pandas as pd
from common import DATA, in_parallel, show, timed
from scipy import signal

import pyrodyn
from pyrodyn import analysis, pipelines, prepare
from pyrodyn.data.surrogates import surrogate

NULL_CASES = [  # the data, the surrogates, the samples and the number of data sets
    ("stationary", "phase", 1500, 40),
    ("switching", "phase", 1500, 20),
    ("heavy tails", "phase", 1500, 10),
    ("switching", "phase", 6000, 20),
    ("heavy tails", "heavy_tails", 1500, 10),
]
QUIET = {"progress": False}


def series(kind, seed, n):
    """Four mixed AR(1) channels, whose innovations are stationary, heavy-tailed or switching."""
    rng = np.random.default_rng(seed)
    shocks = rng.normal(size=(n, 4))
    if kind == "heavy tails":
        shocks /= np.sqrt(rng.chisquare(4, (n, 1)) / 4)
    if kind == "switching":  # visits of 50 samples on average, in which two channels double
        path = np.cumsum(rng.random(n) < 0.02) % 2
        shocks *= np.array([[2, 2, 1, 1], [1, 1, 2, 2]])[path]
    return signal.lfilter([1], [1, -0.8], shocks @ rng.normal(size=(4, 4)), axis=0)


def p_value(kind, surrogates, n_samples, seed):
    options = {"prepare": [prepare.Standardize()], "surrogates": surrogates, "seed": seed, **QUIET}
    return pyrodyn.null_test(pyrodyn.HMM(2), series(kind, seed, n_samples), **options).p


def null():
    rows = [int(row) for row in sys.argv[2:]] or range(len(NULL_CASES))
    for *case, n_sets in (NULL_CASES[row] for row in rows):
        p = np.array(list(in_parallel(p_value, [(*case, seed) for seed in range(n_sets)])))
        show(str(case), rejected=int(np.sum(p <= 0.05)), of=n_sets)


def fmri():
    labels = DATA / "cni_adhd_info" / "phenotypic_training.csv"
    return pyrodyn.read(DATA / "cni_adhd", 0.4, transpose=True, labels=labels)


def cost():
    steps = [prepare.Standardize(), prepare.PCA(13)]
    for name, data, model, own in [
        ("stationary", series("stationary", 0, 20_000), pyrodyn.HMM(2), steps[:1]),
        ("switching", series("switching", 0, 20_000), pyrodyn.HMM(2), steps[:1]),
        ("fMRI", fmri(), pyrodyn.HMM(6), steps),
    ]:
        fits = [timed(pyrodyn.fit, model, data, prepare=own, seed=i, **QUIET)[1] for i in range(3)]
        seconds = timed(pyrodyn.null_test, model, data, prepare=own, **QUIET)[1]
        show(name, fit_seconds=np.median(fits), fits=seconds / np.median(fits))


def identity_and_p(align, seed):
    results = pipelines.fmri(fmri(), 6, group="DX", align=align, seed=seed, **QUIET)
    test = results["group_test"].isel(statistic=0)
    return results.fit.diagnostics["identity"], float(test["p"].min())


def identity():
    for align, n_seeds in ((None, 2), ("subject", 5)):
        jobs = [(align, seed) for seed in range(n_seeds)]
        share, p = np.array(list(in_parallel(identity_and_p, jobs))).T
        show(f"fMRI, aligned by {align}", identity=share, corrected_p=p)


def coherence():
    rng, (rows, columns) = np.random.default_rng(0), np.triu_indices(6, 1)
    shares = [0.02, 0.08, 0.3, 0.6]
    paths = [
        np.repeat(rng.choice(4, 15_000, p=shares), rng.geometric(0.04, 15_000)) for _ in range(20)
    ]
    paths, white = [path[:15_000] for path in paths], rng.normal(size=(20, 15_000, 6))
    for name, x in (
        ("white", white),
        ("AR(1), 0.9", signal.lfilter([1], [1, -0.9], white, axis=1)),
    ):
        for debias in (False, True):
            options = {"frequency_range": (1, 45), "coherence": "mean", "debias": debias}
            spectra = analysis.multitaper(pyrodyn.read(list(x), 250), paths, **options)
            found = analysis.coherence_networks(spectra).values[:, rows, columns].mean(axis=1)
            show(f"{name}, debias {debias}", coherence=found.round(3))


def factor(name, number):
    """The published setting's log Bayes factor, for the data (number 0) or a surrogate."""
    if name == "nitime":
        data, n_states, window = pyrodyn.datasets.nitime_fmri(), 8, 10
    else:
        stored = np.load(DATA / "myconnectome_ses014.npz")
        networks = pd.DataFrame(stored["data"].T).groupby(stored["yeo7"]).mean().T
        data, n_states, window = pyrodyn.read(networks.filter(like="7Networks")), 7, 25
    data = surrogate(data, "phase", [number]) if number else data
    options = {"n_restarts": 3, "parameters": "posterior", "prepare": [prepare.Standardize()]}
    found = pyrodyn.sweep(pyrodyn.WishartMixture(n_states, window), data, **options, **QUIET)
    return found.table["log_bayes_factor"].iloc[-1]


def factors():
    for name in ("MyConnectome", "nitime"):
        real, *others = in_parallel(factor, [(name, number) for number in range(20)])
        p = (1 + np.sum(np.array(others) >= real)) / 20
        show(name, log_bayes_factor=real, surrogates=np.percentile(others, [0, 50, 100]), p=p)


if __name__ == "__main__":
    for part in sys.argv[1:2] or ["null", "cost", "identity", "coherence", "factors"]:
        globals()[part]()
