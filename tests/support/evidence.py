"""The exact evidence of short models, as a sum over every path of states."""

import functools
import itertools

import numpy as np
from scipy import stats
from scipy.special import gammaln, logsumexp, multigammaln


def one_hot_paths(length, n_states):
    """Every path, as (path, time, state)."""
    return np.eye(n_states)[np.array(list(itertools.product(range(n_states), repeat=length)))]


def dirichlet_categorical(counts, concentration):
    """The log probability of draws with these (path, ..., category) counts. Zeros are structural."""
    concentration = np.broadcast_to(concentration, counts.shape[1:])
    safe, total = np.where(concentration > 0, concentration, 1), concentration.sum(-1)
    each = np.where(
        (concentration == 0) & (counts > 0), -np.inf, gammaln(safe + counts) - gammaln(safe)
    )
    rows = each.sum(-1) + gammaln(total) - gammaln(total + counts.sum(-1))
    return rows.reshape(len(counts), -1).sum(1)


def markov_prior(paths, initial=1.0, transition=1.0):
    """Each path's log probability under Dirichlet priors with these concentrations."""
    moves = np.einsum("pti,ptj->pij", paths[:, :-1], paths[:, 1:])
    return dirichlet_categorical(paths[:, 0], initial) + dirichlet_categorical(moves, transition)


def gamma_poisson(paths, x, shape, rate):
    """The counts' log probability given each path, under a Gamma prior on each state's rate."""
    n, total = paths.sum(1), np.einsum("ptk,t->pk", paths, x)
    before = shape * np.log(rate) - gammaln(shape)
    after = (shape + total) * np.log(rate + n) - gammaln(shape + total)
    return (before - after).sum(1) - gammaln(x + 1).sum()


def lognormal_poisson(paths, x, centre, spread):
    """The same under a log-normal prior, by quadrature."""
    u, step = np.linspace(centre - 9 * spread, centre + 9 * spread, 4001, retstep=True)
    prior = stats.norm(centre, spread).logpdf(u) + np.log(step)
    integral = functools.cache(lambda n, total: logsumexp(prior + total * u - n * np.exp(u)))
    each = np.vectorize(integral)(paths.sum(1), np.einsum("ptk,t->pk", paths, x))
    return each.sum(1) - gammaln(x + 1).sum()


def wishart_normal(paths, units, df, rate):
    """The log density of zero-mean (unit, sample, channel) data, under Wishart precisions."""
    size, n = len(rate), paths.sum(1) * units.shape[1]
    scatter = np.einsum("puk,uab->pkab", paths, units.swapaxes(1, 2) @ units)
    volumes = df * np.linalg.slogdet(rate)[1] - (df + n) * np.linalg.slogdet(rate + scatter)[1]
    gammas = multigammaln((df + n) / 2, size) - multigammaln(df / 2, size)
    return (gammas + (volumes - n * size * np.log(np.pi)) / 2).sum(1)
