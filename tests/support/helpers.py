"""Small models, data and independent answers that several test files use."""

import itertools

import numpy as np
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import pyrodyn

KINDS = ["HMM", "DyNeMo", "DyNeSte", "WishartMixture"]
RECURRENT = ["DyNeMo", "DyNeSte"]


def small(kind, n_states=2, **options):
    sizes = {"hidden_size": 32} if kind in RECURRENT else {}
    sizes = {"window": 10} if kind == "WishartMixture" else sizes
    return getattr(pyrodyn, kind)(n_states, **(sizes | options))


def quick(model, data, **options):
    """A fit that gives the recurrent models only a few passes."""
    model = small(model) if isinstance(model, str) else model
    passes = {"n_epochs": 3} if type(model).__name__ in RECURRENT else {}
    return pyrodyn.fit(model, data, progress=False, **(passes | options))


def trained(model, data, **options):
    """A fit that is long enough for DyNeMo's guide to learn to smooth over time."""
    model = small(model) if isinstance(model, str) else model
    passes = (
        {"n_epochs": 12, "learning_rate": 0.03} if type(model).__name__.endswith("DyNeMo") else {}
    )
    return quick(model, data, **(passes | options))


def two_states(n_samples=600, n_channels=3, seed=0, dwell=50):
    """Samples that are strong in the first channel or in the last, and their path."""
    rng = np.random.default_rng(seed)
    path = np.arange(n_samples) // dwell % 2
    scales = np.ones((2, n_channels))
    scales[0, 0] = scales[1, -1] = 5
    return rng.normal(size=(n_samples, n_channels)) * scales[path], path


def log_densities(fit, x):
    """(time, state) Gaussian log densities from SciPy."""
    pairs = zip(fit.means.values, fit.covariances.values)
    return np.column_stack([np.atleast_1d(multivariate_normal(m, c).logpdf(x)) for m, c in pairs])


def every_path(log_likelihood, initial, transition):
    """The likelihood, marginals, best path and pair counts, by listing all paths."""
    length, n = log_likelihood.shape
    paths = np.array(list(itertools.product(range(n), repeat=length)))
    with np.errstate(divide="ignore"):
        joint = np.log(initial)[paths[:, 0]] + np.log(transition)[paths[:, :-1], paths[:, 1:]].sum(
            1
        )
    joint += log_likelihood[np.arange(length), paths].sum(1)
    weights, hot = np.exp(joint - logsumexp(joint)), np.eye(n)[paths]
    pairs = np.einsum("p,pti,ptj->ij", weights, hot[:, :-1], hot[:, 1:])
    return logsumexp(joint), np.tensordot(weights, hot, 1), paths[joint.argmax()], pairs
