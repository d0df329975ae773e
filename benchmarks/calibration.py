"""The variational posterior of a small HMM: against NUTS, and its intervals against the truth."""

import numpy as np
import pyro.distributions as dist
import torch
from common import in_parallel, show

import pyrodyn
from pyrodyn import analysis, simulate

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


def coverage(gap, seed):
    model, data, actual, start = problem(gap, seed)
    posterior = pyrodyn.fit(model, data, init=start, tolerance=1e-7, progress=False)._posterior
    draws = {name: posterior.factors[name].q.sample((4000,)).numpy() for name in SITES}
    ends = {name: np.quantile(values, [0.05, 0.95], axis=0) for name, values in draws.items()}
    return [
        np.mean((ends[name][0] < actual[name]) & (actual[name] < ends[name][1])) for name in SITES
    ]


def against_nuts(gap):
    model, data, _, start = problem(gap, 500)
    fitted, sampled = (
        pyrodyn.fit(model, data, init=start, guide=g, tolerance=1e-7, progress=False)
        for g in (None, pyrodyn.NUTS(600, 200))
    )
    draws = sampled.to_inference_data().posterior
    found = analysis.relabel(
        fitted.parameters, analysis.match_states(sampled.state_paths(), fitted.state_paths())
    )
    gaps = abs(found - draws.mean(["chain", "draw"])) / draws.std(["chain", "draw"])
    return max(float(gaps[name].max()) for name in (*SITES, "initial")), sampled.diagnostics[
        "r_hat"
    ]


if __name__ == "__main__":
    gaps = {"separate": 8.0, "overlapping": 1.2}
    for (name, gap), (largest, r_hat) in zip(
        gaps.items(), list(in_parallel(against_nuts, [(g,) for g in gaps.values()]))
    ):
        covered = np.mean(list(in_parallel(coverage, [(gap, seed) for seed in range(100)])), axis=0)
        show(
            f"{name} states",
            largest_gap_in_nuts_sd=largest,
            r_hat=r_hat,
            **dict(zip(SITES, covered)),
        )
