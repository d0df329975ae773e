"""Posteriors of a small HMM: their intervals against the truth, and each against NUTS."""

import sys
from contextlib import nullcontext
from unittest import mock

import numpy as np
import pyro.distributions as dist
import torch
from common import in_parallel, pass_times, show, timed
from scipy import stats

import pyrodyn
from pyrodyn import simulate
from pyrodyn.distributions.chains import gaussian_hmm
from pyrodyn.inference.mcmc import gibbs

SITES = ("transition", "mean", "precision")


def problem(gap, seed):
    """Two states whose parameters are drawn from the priors, with means about `gap` apart."""
    rng, centres = np.random.default_rng(seed), np.array([[0.0, 0.0], [gap, 0.0]])
    rows = np.array([[18.0, 2.0], [2.0, 18.0]])
    roots = rng.normal(size=(2, 2, 20)) / np.sqrt(20)
    actual = {
        "transition": np.array([rng.dirichlet(row) for row in rows]),
        "mean": centres + 0.3 * rng.normal(size=(2, 2)),
        "precision": roots @ roots.transpose(0, 2, 1),
    }
    priors = {
        "transition": dist.Dirichlet(torch.tensor(rows)),
        "mean": dist.Normal(torch.tensor(centres), 0.3),
        "precision": dist.Wishart(torch.tensor(20.0), covariance_matrix=torch.eye(2) / 20),
    }
    drawn = {
        "transition": actual["transition"],
        "means": actual["mean"],
        "covariances": np.linalg.inv(actual["precision"]),
    }
    return (
        pyrodyn.HMM(2, priors=priors),
        simulate.markov(500, 2, 2, seed=seed + 1000, **drawn).data,
        actual,
        {"mean": centres},
    )


def ranks(gap, seed, way):
    """How many of 99 posterior draws lie below each true value."""
    model, data, actual, start = problem(gap, seed)
    guide = {
        "variational": None,
        "Gibbs": pyrodyn.Gibbs(297, 20, 1),
        "traced": pyrodyn.Gibbs(198, 10, 1),
    }
    with mock.patch.object(gaussian_hmm, "_WORK_PER_DRAW", 0) if way == "traced" else nullcontext():
        fit = pyrodyn.fit(
            model, data, init=start, guide=guide[way], tolerance=1e-7, seed=seed, progress=False
        )
    posterior = fit._posterior
    draws = posterior.spaced(99) if guide[way] else [posterior.draw() for _ in range(99)]
    return {n: np.sum([draw[n].numpy() < actual[n] for draw in draws], axis=0) for n in SITES}


def calibration(gap, way, n_simulations):
    """Coverage of 90% intervals, and simulation-based calibration (Talts et al. 2018)."""
    found = list(in_parallel(ranks, [(gap, seed, way) for seed in range(n_simulations)]))
    stacked = {name: np.array([row[name].ravel() for row in found]) for name in SITES}
    covered = {name: np.mean((r >= 5) & (r < 95)) for name, r in stacked.items()}
    # The entries that are not copies or complements of others.
    distinct = np.hstack(
        [
            stacked["transition"][:, [0, 3]],
            stacked["mean"],
            stacked["precision"][:, [0, 1, 3, 4, 5, 7]],
        ]
    )
    p = [stats.chisquare(np.bincount(r // 10, minlength=10)).pvalue for r in distinct.T]
    by_fifth = [np.mean((r >= 5) & (r < 95)) for r in np.array_split(distinct, 5)]
    show(
        f"{way}, {gap} apart",
        **covered,
        all_by_fifth=by_fifth,
        smallest_p_corrected=min(1.0, 12 * min(p)),
    )


def against_nuts(gap, seed):
    """The largest gaps from NUTS's means, in its standard deviations, and effective draws a second."""
    model, data, _, start = problem(gap, seed)
    options = {"init": start, "tolerance": 1e-7, "seed": seed, "progress": False}
    pyrodyn.fit(model, data, guide=pyrodyn.Gibbs(4, 0, 1), **options)  # loads the kernels
    guides = {"variational": None, "Gibbs": pyrodyn.Gibbs(), "NUTS": pyrodyn.NUTS(300, 150)}
    fits = {name: timed(pyrodyn.fit, model, data, guide=g, **options) for name, g in guides.items()}
    nuts, sampled = (fits[name][0]._posterior.draws for name in ("NUTS", "Gibbs"))
    found = {}
    for name in ("variational", "Gibbs"):
        centre = fits[name][0]._posterior.centre()
        gaps = [(centre[n] - nuts[n].mean((0, 1))) / nuts[n].std((0, 1)) for n in SITES]
        found[f"{name}_gap"] = max(float(gap.abs().max()) for gap in gaps)
    widths = torch.cat([(sampled[n].std((0, 1)) / nuts[n].std((0, 1))).flatten() for n in SITES])
    rates = [
        fit.diagnostics["effective_sample_size"] / seconds
        for fit, seconds in (fits["Gibbs"], fits["NUTS"])
    ]
    return found | {
        "width_ratio": float(widths.median()),
        "ess_per_second_ratio": rates[0] / rates[1],
    }


def sweep_cost(seed):
    """A sweep over a variational pass, at 80 channels, 8 states and 200,000 samples."""
    truth = simulate.markov(25_000, 8, 80, n_recordings=8, seed=seed)
    data = [recording.values.astype(np.float32) for recording in truth.data]
    model = pyrodyn.HMM(8, pyrodyn.observations.Gaussian(learn_mean=False))
    sweeps, real = [], gibbs.TracedChain.sweep
    options = {"init": {"covariance": truth.covariances}, "n_epochs": 12, "tolerance": 0}
    with mock.patch.object(
        gibbs.TracedChain, "sweep", lambda *a: sweeps.append(timed(real, *a)[1])
    ):
        clock = pass_times(model, data, guide=pyrodyn.Gibbs(10, 2, 1), **options)[1]
    return np.median(sweeps[1:]) / np.median(np.diff(clock)[1:])


if __name__ == "__main__":
    show("A sweep, in passes", ratio=np.array([sweep_cost(seed) for seed in range(5)]))
    if sys.argv[1:] == ["sweep"]:
        sys.exit()
    for way in ("variational", "Gibbs"):
        for gap in (8.0, 1.2):
            calibration(gap, way, 200)
    calibration(8.0, "traced", 100)
    rows = list(in_parallel(against_nuts, [(1.2, seed) for seed in range(500, 505)]))
    show(
        "Against NUTS, 1.2 apart",
        **{name: np.array([row[name] for row in rows]) for name in rows[0]},
    )
