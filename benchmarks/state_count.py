"""How often the signal score, bi-cross-validation and the sticky HDP find the number of states.

Arguments choose among "stationary", "switching", "canonical", "oscillating", "real" and "time". By
default all are run. A number among them is the first seed, so that rates can be checked on new data.
"""

import sys

import numpy as np
import pandas as pd
import studies
from common import DATA, in_parallel, show, timed

import pyrodyn
from pyrodyn import dynamics, prepare

SHORT_CHAINS = pyrodyn.Gibbs(30, 30, 2)
QUICK = {"tolerance": 1e-4, "progress": False}


def opinions(data, model, steps, counts, second_opinions, scale="signal"):
    """The number of states by each method. The other two cost as much again, so are optional."""
    found = pyrodyn.sweep(
        model,
        data,
        n_states=counts,
        n_folds=2,
        prepare=steps,
        scale=scale,
        bi_cross_validation=second_opinions,
        **QUICK,
    )
    chosen = {"sweep": found.simplest["n_states"]}
    if second_opinions:
        table = found.bi_cross_validation
        chosen["bi_cross_validation"] = table.index[table["tied"]].min()
        endless = pyrodyn.HMM(max(counts) + 4, model.observation, dynamics=dynamics.StickyHDP())
        fit = pyrodyn.fit(endless, data, prepare=steps, guide=SHORT_CHAINS, progress=False)
        chosen["hdp"] = int(fit.state_count().idxmax())
    return chosen


def trial(name, arguments, truth, second_opinions, scale="signal"):
    counts = [2, 4, 6] if truth == 1 else range(2, truth + 3)
    chosen = opinions(*getattr(studies, name)(*arguments), counts, second_opinions, scale)
    show(f"{name}{arguments}", truth=truth, **chosen)
    return {"truth": truth, **chosen}


def rates(label, jobs):
    table = pd.DataFrame(in_parallel(trial, jobs))
    truth = table.pop("truth")
    right = {
        name: f"{(chosen == truth).sum()} of {chosen.count()}" for name, chosen in table.items()
    }
    show(f"Right, {label}", **right)


def stationary(first):
    """Ten sets of each kind. In half of them the people differ."""
    kinds = [
        (name, spread) for name in ("stationary_eeg", "stationary_fmri") for spread in (0, 0.3)
    ]
    jobs = [
        (name, (first + 10 * k + i, spread), 1, i < 2)
        for k, (name, spread) in enumerate(kinds)
        for i in range(10)
    ]
    rates("stationary", jobs)


def switching(first):
    """Each number of states twice. The second time, the people differ."""
    jobs = []
    for n in range(2, 7):
        jobs.append(("switching_autoregression", (first + n, n, 0), n, n in (3, 5)))
        jobs.append(("switching_autoregression", (first + 10 + n, n, 0.15), n, False))
    rates("switching", jobs)


def canonical(first):
    """Each number of states twice, in all 80 components and then in 20, where some are near twins.

    The samples are independent given the states, so the default scale is the prepared one.
    """
    for size in (80, 20):
        jobs = [
            ("canonical", (first + 10 * i + n, n, size), n, i == 0 and n == 3, "auto")
            for n in range(6, 1, -1)
            for i in range(2)
        ]
        rates(f"canonical, {size} components", jobs)


def oscillating(first):
    rates("oscillating", [("oscillating", (first + n, n), n, True) for n in (3, 5)])


def arithmetic():
    """EEG of six people, at rest and doing arithmetic."""
    stored = np.load(DATA / "eegmat_6subjects_100Hz.npz")
    recordings = [x[:3000] for x in (*stored["rest"], *stored["arithmetic"])]
    data = pyrodyn.read(recordings, 100, labels={"subject": [*range(6)] * 2})
    steps = [prepare.Bandpass(1, 45), prepare.Standardize(), prepare.TimeDelayEmbed(7)]
    return data, studies.ZERO_MEAN, [*steps, prepare.PCA(20), prepare.Standardize()]


def children():
    """fMRI of 66 children."""
    data = pyrodyn.read(DATA / "cni_adhd", 0.4, transpose=True)
    return data, pyrodyn.HMM(2), [prepare.Standardize(), prepare.PCA(13), prepare.Standardize()]


def real_study(study):
    show(study.__name__, **opinions(*study(), [2, 3, 4, 6, 8], True))


def real(_):
    list(in_parallel(real_study, [(arithmetic,), (children,)]))


def time(_):
    """The first signal score of a fit, which includes learning its regressions, against the fit."""
    for study in (arithmetic, children):
        data, model, steps = study()
        train, test = data.split(test=0.3)
        six = pyrodyn.HMM(6, model.observation)
        for _ in range(2):  # the first round loads the compiled kernels
            fit, fitting = timed(pyrodyn.fit, six, train, prepare=steps, progress=False)
            _, scoring = timed(fit.score, test, scale="signal")
        show(study.__name__, fit_seconds=fitting, score_seconds=scoring, ratio=scoring / fitting)


if __name__ == "__main__":
    parts = {
        part.__name__: part for part in (stationary, switching, canonical, oscillating, real, time)
    }
    first_seed = next((int(word) for word in sys.argv[1:] if word.isdigit()), 1000)
    for name in [word for word in sys.argv[1:] if word in parts] or parts:
        parts[name](first_seed)
