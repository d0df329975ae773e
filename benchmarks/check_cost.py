"""The share of a whole fit that goes on checking it against plain Pyro, before and after."""

import numpy as np
from common import show, timed
from hmm_speed import model, simulated

import pyrodyn
from pyrodyn import simulate
from pyrodyn.fitting.study import Study
from pyrodyn.inference.checks.choose_method import Plan

SPENT = []


def counted(function):
    def call(*args):
        result, seconds = timed(function, *args)
        SPENT.append(seconds)
        return result

    return call


def measure(label, model, data, repeats):
    pyrodyn.fit(model, data, n_epochs=1, progress=False)  # compiles the kernels
    checks, totals = [], []
    for seed in range(repeats):
        SPENT.clear()
        totals.append(timed(pyrodyn.fit, model, data, seed=seed, progress=False)[1])
        checks.append(sum(SPENT))
    checks, totals = np.array(checks), np.array(totals)
    added = np.median(checks / (totals - checks))
    show(label, fit_seconds=np.median(totals), check_seconds=np.median(checks), adds=added)


if __name__ == "__main__":
    Study.plan, Plan.recheck = counted(Study.plan), counted(Plan.recheck)
    measure("HMM, 80 channels", model(), list(simulated()[0]), 3)
    small = simulate.windowed(signal=0.5).data
    measure("Wishart mixture, 10 channels", pyrodyn.WishartMixture(3, 10), small, 11)
