"""The Wishart mixture: `speed`, or `figure OUT.png [DATA SETS]` for Figure 1 of Nielsen et al. (2017)."""

import sys

import numpy as np
import pandas as pd
import torch
from common import best_time, in_parallel, pass_times, show, timed

import pyrodyn
from pyrodyn import WishartMixture, simulate
from pyrodyn._utils.progress import progress_bar
from pyrodyn.plot import style

SIGNALS, WINDOWS = (1.0, 0.75, 0.5, 0.25), (1, 5, 10, 20, 50)


def speed():
    data = simulate.windowed(signal=0.5).data
    times = [
        timed(pyrodyn.fit, WishartMixture(3, 10), data, seed=seed, progress=False)[1]
        for seed in range(21)
    ]
    show("p = 10, K = 3, T = 10,000, window 10", median_seconds_per_fit=np.median(times))

    data, n_states = simulate.windowed(125_000, 8, 85, window=25, signal=0.5).data, 8
    seconds = np.median(
        np.diff(pass_times(WishartMixture(n_states, 25), data, n_epochs=12, tolerance=0)[1])[1:]
    )
    scatter, weights = torch.rand(5000, 85 * 85).double(), torch.rand(n_states, 5000).double()
    matrices = torch.eye(85).double().repeat(n_states, 1, 1)

    def algebra():
        precision = torch.cholesky_inverse(torch.linalg.cholesky(matrices))
        return precision.flatten(1) @ scatter.T, weights @ scatter

    floor = best_time(algebra, 9)
    show(
        "p = 85, K = 8, 5,000 windows",
        seconds_per_pass=seconds,
        algebra_seconds=floor,
        ratio=seconds / floor,
    )


def one_data_set(signal, seed):
    train, test = simulate.windowed(signal=signal, n_recordings=2, seed=seed).data
    options = {"n_restarts": 10, "tolerance": 1e-3, "parameters": "posterior", "progress": False}
    found = pyrodyn.sweep(
        WishartMixture(1, eta=1e4),
        train,
        n_states=range(1, 11),
        window=WINDOWS,
        test=test,
        seed=seed,
        **options,
    )
    return found.table["gain_at_setting"]


def figure(path, n_data_sets=10):
    jobs = [(signal, seed) for seed in range(int(n_data_sets)) for signal in SIGNALS]
    done = progress_bar(in_parallel(one_data_set, jobs), "Data sets", total=len(jobs))
    factors = pd.concat(dict(zip(jobs, done)), names=["signal", "seed"]).groupby(
        ["signal", "window", "n_states"]
    )
    mean, spread = factors.mean().unstack(), factors.std().unstack()
    print(mean.round().to_string())
    page, panels = style.panels(4, 2, (4.2, 3), sharex=True)
    for signal, axes in zip(SIGNALS, panels):
        for i, window in enumerate(WINDOWS):
            axes.errorbar(
                mean.columns,
                mean.loc[signal, window],
                spread.loc[signal, window],
                color=style.colour(i),
                label=f"window {window}",
            )
        axes.set(title=f"gamma = {signal:g}", xlabel="Number of states", ylabel="Log Bayes factor")
    page.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    page.savefig(path, dpi=90)


if __name__ == "__main__":
    figure(*sys.argv[2:]) if sys.argv[1:2] == ["figure"] else speed()
