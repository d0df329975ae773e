"""Seconds to the papers' recovery figures on the long-range simulation, against osl-dynamics.

Both sides must decode the true path, and generate its Gamma lifetimes. pyrodyn is fitted afresh
with twice the passes until it does; only the last fit is timed. The peer is checked as it trains.
"""

import numpy as np
from common import peer, show, timed
from scipy import stats

import pyrodyn
from pyrodyn import analysis, observations, simulate

LEAST_DICE, LARGEST_KS = 0.99, 0.15


def ours(kind, x, path):
    model = getattr(pyrodyn, kind)(3, observation=observations.Gaussian(learn_mean=False))
    pyrodyn.fit(model, x[:2000], n_epochs=3, progress=False)  # loads the compiled kernels
    for n_epochs in (10, 20, 40, 80, 160):
        fit, seconds = timed(pyrodyn.fit, model, x, n_epochs=n_epochs, progress=False)
        generated = fit.sample(12_800)["time_course"].argmax("state")
        lifetimes = analysis.visits(generated)["lifetime"]
        ks = stats.kstest(lifetimes, stats.gamma(5, scale=10).cdf).statistic
        dice = analysis.dice(path, fit.state_paths()[0].values)
        if dice >= LEAST_DICE and ks <= LARGEST_KS:
            break
    show(kind, seconds=seconds, epochs=n_epochs, dice=dice, ks=ks)
    return seconds


if __name__ == "__main__":
    truth = simulate.semi_markov(seed=10)
    x, path = truth.data[0].values, truth.state_paths[0].values.astype(int)
    x = ((x - x.mean(axis=0)) / x.std(axis=0)).astype(np.float32)
    for kind in ("DyNeMo", "DyNeSte"):
        seconds = ours(kind, x, path)
        found = peer(
            "osl", "recovery", x=x[None], path=path, kind=kind, dice=LEAST_DICE, ks=LARGEST_KS
        )
        theirs = found["seconds"].sum()
        figures = {"epochs": len(found["seconds"]), "dice": found["dice"], "ks": found["ks"]}
        show("  osl-dynamics", seconds=theirs, **figures, ratio=theirs / seconds)
