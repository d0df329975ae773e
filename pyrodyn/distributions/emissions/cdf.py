"""Each channel's cumulative distribution under each state, for pseudo-residuals."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal, Poisson

from pyrodyn._utils.errors import InputError
from pyrodyn.distributions import stock
from pyrodyn.distributions.emissions.exponential_family import ExponentialFamily
from pyrodyn.distributions.emissions.gaussian import GaussianByUnit, StateGaussian
from pyrodyn.distributions.emissions.partial import Restricted

_LEAST_TAIL = 1e-15


def _by_state(distribution: Distribution, x: Tensor) -> Iterator[np.ndarray]:
    """For each state in turn, the (time, channel) probability of a value up to x."""
    base = stock.unwrap(distribution)
    if isinstance(base, Restricted):
        yield from _by_state(base.base, x)
    elif isinstance(base, ExponentialFamily):
        yield from _by_state(base.plain, x)
    elif isinstance(base, GaussianByUnit):
        runs = base.runs()
        parts = zip(runs, x.split([count for _, count in runs]))
        yield from map(np.vstack, zip(*(_by_state(states, own) for (states, _), own in parts)))
    elif isinstance(base, StateGaussian):
        spreads = base.moments()[1].diagonal(dim1=1, dim2=2).sqrt()
        for centre, spread in zip(base.centres().unbind(-2), spreads):
            z = ((x - centre) / spread).cpu().numpy()
            yield special.ndtr(z) if base.df is None else special.stdtr(float(base.df), z)
    elif isinstance(base, Poisson):
        # A count's probability is spread evenly over the step that it makes.
        counts, within = x.cpu().numpy(), torch.rand(x.shape).numpy()
        for rate in base.rate.unbind(-2):
            poisson = stats.poisson(rate.cpu().numpy())
            yield poisson.cdf(counts - 1) + within * poisson.pmf(counts)
    else:
        if isinstance(base, MultivariateNormal):
            base = torch.distributions.Normal(base.mean, base.stddev)
        try:
            yield from (own.cpu().numpy() for own in base.cdf(x[:, None]).unbind(1))
        except NotImplementedError as error:
            raise InputError(
                f"Residuals need each channel's cumulative distribution, and {type(base).__name__} "
                "has no cdf. Use another distribution, or give it that method."
            ) from error


def pseudo_residuals(distribution: Distribution, x: Tensor, predicted: np.ndarray) -> np.ndarray:
    """Normal quantiles of (time, channel) samples, under (time, state) probabilities of the states."""
    below = np.zeros(x.shape)
    for probability, own in zip(predicted.T, _by_state(distribution, x.double())):
        below += probability[:, None] * own
    return special.ndtri(below.clip(_LEAST_TAIL, 1 - _LEAST_TAIL))
