"""The evidence against exact answers, and its error on the earthquakes: ``evidence.py [SEED] [N_DRAWS]``.

Short models are summed over every path. The long null has a reference from importance sampling in NumPy.
"""

import sys
import time
import warnings

import numpy as np
import pyro.distributions as dist
import torch
from common import DATA, HERE, in_parallel, show
from scipy import stats
from scipy.special import logsumexp

import pyrodyn
from pyrodyn import HMM, observations, priors

sys.path.append(str(HERE.parent))
from tests.support import evidence as exact

POISSON = observations.Poisson()
SHORT = [
    "conjugate",
    "a spare state",
    "two spare states",
    "unequal priors",
    "a cycle of structural zeros",
    "log-normal prior",
    "Wishart mixture",
]


def short_case(name, rng):
    """A model, its data, and their joint log density with each path."""
    if name == "Wishart mixture":
        x = rng.normal(size=(8, 4, 2)) * np.array([[1, 4], [4, 1]])[np.arange(8) % 2, None]
        paths = exact.one_hot_paths(8, 3)
        terms = exact.wishart_normal(paths, x, 2, np.eye(2) / 0.5)
        terms += exact.dirichlet_categorical(paths.sum(1), 1.0)
        return pyrodyn.WishartMixture(3, 4, eta=0.5), x.reshape(-1, 2), terms
    n_states = {"conjugate": 2, "log-normal prior": 2, "two spare states": 4}.get(name, 3)
    x = rng.poisson([2, 2, 2, 12, 12, 12, 2, 12]).astype(float)
    paths, chosen, moves = exact.one_hot_paths(len(x), n_states), {}, 1.0
    given_path = exact.gamma_poisson(paths, x, 1, 1 / x.mean())
    if name == "unequal priors":
        shapes = np.array([1.0, 3.0, 9.0])
        chosen["rate"] = dist.Gamma(torch.tensor(shapes)[:, None], 1.0)
        given_path = exact.gamma_poisson(paths, x, shapes, 1)
    elif name == "log-normal prior":
        chosen["rate"] = dist.LogNormal(1.0, 1.0)
        given_path = exact.lognormal_poisson(paths, x, 1, 1)
    elif name == "a cycle of structural zeros":
        moves = np.eye(3) + np.roll(np.eye(3), 1, axis=1)
        chosen["transition"] = priors.StructuralZeros(moves)
    terms = given_path + exact.markov_prior(paths, transition=moves)
    return HMM(n_states, POISSON, chosen), x[:, None], terms


def null_reference(x, rng, count=200_000):
    """The log evidence of two Poisson states for counts that have one, by importance sampling."""
    prior, spread = stats.expon(scale=x.mean()), np.sqrt(x.mean() / len(x))

    def mixed(parts):
        draws = np.choose(
            rng.integers(len(parts), size=(2, count)), [p.rvs((2, count), rng) for p in parts]
        )
        return draws, np.log(np.mean([part.pdf(draws) for part in parts], axis=0)).sum(0)

    # A state is a copy of the other, or nearly empty and then seldom entered.
    rates, log_q = mixed([prior, *(stats.norm(x.mean(), k * spread) for k in (1, 6))])
    leaves, log_q_leaves = mixed([stats.beta(1, b) for b in (1, 20, len(x) / 2)])
    log_weights = prior.logpdf(rates).sum(0) - log_q - log_q_leaves
    likelihoods = {value: stats.poisson(np.abs(rates)).pmf(value) for value in np.unique(x)}
    first = rng.random(count)  # the probability of the first state
    for value in x:
        joint = first * likelihoods[value][0]
        total = joint + (1 - first) * likelihoods[value][1] + 1e-300
        log_weights += np.log(total)
        first = joint / total * (1 - leaves[0]) + (1 - joint / total) * leaves[1]
    return logsumexp(log_weights) - np.log(count)


def case(name, rng):
    """A model, its data and its log evidence, where that is known."""
    if name in SHORT:
        model, x, terms = short_case(name, rng)
        return model, x, logsumexp(terms)
    if name == "600 counts with no states":
        x = rng.poisson(5, 600).astype(float)
        return HMM(2, POISSON), x[:, None], null_reference(x, rng)
    if name.startswith("earthquakes"):
        table = np.loadtxt(DATA / "classics" / "earthquakes.csv", delimiter=",", skiprows=1)
        return HMM(int(name.split()[1]), POISSON), table[:, 1:], np.nan
    data = pyrodyn.simulate.markov(2000, 3, 5, seed=int(rng.integers(2**31))).data
    return HMM(int(name.split()[1])), data, np.nan


def run(name, seed, n_draws):
    model, data, truth = case(name, np.random.default_rng(seed))
    warnings.simplefilter("ignore")
    fit = pyrodyn.fit(model, data, seed=seed, progress=False)
    began = time.process_time()
    found = fit.evidence(n_draws=max(120, n_draws // 2) if name in SHORT else n_draws, seed=seed)
    figures = {"log_evidence": f"{found.log_evidence:.2f}", "error": found.error}
    if not np.isnan(truth):
        figures["off_by"] = found.log_evidence - truth
    return figures | {"elbo": f"{fit.elbo:.2f}", "cpu_seconds": time.process_time() - began}


def main(seed=0, n_draws=600):
    names = [
        *SHORT,
        "600 counts with no states",
        "Gaussian 3 of 3 states",
        "Gaussian 4 of 3 states",
    ]
    if (DATA / "classics").is_dir():
        names += [f"earthquakes {count} states" for count in range(2, 6)]
    results = []
    for name, figures in zip(names, in_parallel(run, [(name, seed, n_draws) for name in names])):
        show(name, **figures)
        results.append(figures)
    misses = np.array([[own["off_by"], own["error"]] for own in results if "off_by" in own])
    in_errors = np.sqrt(np.mean((misses[:, 0] / misses[:, 1]) ** 2))
    show("Known answers", largest_miss=np.abs(misses[:, 0]).max(), rms_miss_in_errors=in_errors)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
