"""Closed-form Gibbs updates of Gaussian and autoregressive states, given a path.

In a state, x_t ~ Normal(B r_t, inverse(precision)). The regressors r_t are the past samples, if the
state has coefficients, and then a one, if it has a mean. B has a Normal prior and the precision a
Wishart prior. The two are independent, so each is drawn given the other.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg, special
from torch import Tensor
from torch.distributions import Distribution

from pyrodyn.data.batch import Batch, Context
from pyrodyn.distributions.conjugate import Conjugate, Normal, Wishart

Values = dict[str, Tensor]
_MOST_WEIGHTS = 1000  # in one state's B, whose conditional is factorised whole


class _Sums(NamedTuple):
    """Sums over a state's samples, where y is x less the prediction at the prior's mean of B."""

    n_samples: int
    yy: np.ndarray
    yr: np.ndarray
    rr: np.ndarray


class LinearStates:
    """The states of one batch, under independent `priors` on their sites."""

    n_moves = 3  # splits and merges proposed in each sweep

    @staticmethod
    def suits(priors: Mapping[str, Distribution], batch: Batch) -> bool:
        """Whether the sites are those of such states, with priors of the right families."""
        families = {"precision": (Wishart, 3), "mean": (Normal, 2), "coefficients": (Normal, 3)}
        found = {n: (type(p), len(p.batch_shape + p.event_shape)) for n, p in priors.items()}
        if "precision" not in found or not found.items() <= families.items():
            return False
        n_weights = batch.data.n_channels**2 * batch.history.shape[1]
        return n_weights <= _MOST_WEIGHTS and batch.observed.device.type == "cpu"

    def __init__(self, priors: Mapping[str, Conjugate], batch: Batch) -> None:
        self._priors = priors
        self._df, self._rate = (part.numpy() for part in priors["precision"].parameters())
        self._log_constants = list(map(_log_wishart_constant, self._df, self._rate))
        self._x = batch.observed.double().numpy()
        n_states, size = self._rate.shape[:2]
        regressors = [np.zeros((len(self._x), 0))]
        if "coefficients" in priors:
            regressors.append(Context(batch, batch.x).lagged.flatten(1).double().numpy())
        if "mean" in priors:
            regressors.append(np.ones((len(self._x), 1)))
        self._r = np.hstack(regressors)
        self._centres = self._joined({name: prior.mean for name, prior in priors.items()})

        # The prior's precision of B, whose entries are taken row by row.
        width = self._r.shape[1]
        certainty = np.zeros((n_states, size, width, size, width))
        if "coefficients" in priors:
            rows = priors["coefficients"].parameters()[1].numpy()
            for channel in range(size):
                past = slice(rows.shape[-1])
                certainty[:, channel, past, channel, past] = rows[:, channel]
        if "mean" in priors:
            certainty[:, :, -1, :, -1] = priors["mean"].parameters()[1].numpy()
        self._certainty = certainty.reshape(n_states, size * width, size * width)
        self._log_certainty = np.linalg.slogdet(self._certainty)[1]
        self._roots = np.linalg.inv(np.linalg.cholesky(self._certainty)).swapaxes(1, 2)
        moment = self._r.T @ self._r / len(self._r)
        self._ridge = (moment + np.diag(1e-3 * moment.diagonal())) / 100

    def _joined(self, values: Values) -> np.ndarray:
        """B for every state, as (state, channel, regressor)."""
        parts = [np.zeros((*self._rate.shape[:2], 0))]
        parts += [values["coefficients"].numpy()] if "coefficients" in self._priors else []
        parts += [values["mean"].numpy()[..., None]] if "mean" in self._priors else []
        return np.concatenate(parts, 2)

    def _sums(self, path: np.ndarray, state: int) -> _Sums:
        rows = np.flatnonzero(path == state)
        r = self._r.take(rows, 0)
        y = self._x.take(rows, 0) - r.dot(self._centres[state].T)
        return _Sums(len(rows), y.T @ y, y.T @ r, r.T @ r)

    def _conditional(
        self, sums: _Sums, state: int, precision: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """L and w, where B less its prior's mean is inverse(L') (w + standard normal noise)."""
        certainty = self._certainty[state]
        from_data = precision[:, None, :, None] * sums.rr[None, :, None, :]
        lower = np.linalg.cholesky(certainty + from_data.reshape(certainty.shape))
        return lower, _solve(lower, (precision @ sums.yr).ravel())

    def log_likelihood(self, path: np.ndarray, values: Values) -> float:
        """log p(x | path), to check against a program."""
        total = -self._x.size * math.log(2 * math.pi) / 2
        for state, offset in enumerate(self._joined(values) - self._centres):
            sums, precision = self._sums(path, state), values["precision"][state].numpy()
            total += sums.n_samples * np.linalg.slogdet(precision)[1] / 2
            total -= np.sum(precision * _scatter(sums, offset)) / 2
        return float(total)

    def state(self) -> Values:
        """What a checkpoint must keep beside the values: nothing, since nothing is tuned."""
        return {}

    def restore(self, state: Values) -> None:
        """The inverse of `state`."""

    def draw(
        self,
        path: np.ndarray,
        values: Values,
        rng: np.random.Generator,
        number: int = 0,
        n_warmup: int = 0,
    ) -> Values:
        """B given the precision, and then the precision given B. Empty states get prior draws.

        The sweep's `number` and `n_warmup` are for updates that tune themselves, which these do not.
        """
        noise = self._roots @ rng.standard_normal((*self._roots.shape[:2], 1))
        weights = self._centres + noise.reshape(self._centres.shape)
        df, rate = self._df.copy(), self._rate.copy()
        for state in np.flatnonzero(np.bincount(path)).tolist():
            sums = self._sums(path, state)
            lower, white = self._conditional(sums, state, values["precision"][state].numpy())
            offset = _solve(lower, white + rng.standard_normal(len(white)), transposed=True)
            offset = offset.reshape(sums.yr.shape)
            weights[state] = self._centres[state] + offset
            df[state] += sums.n_samples
            rate[state] += _scatter(sums, offset)
        drawn = {"precision": torch.from_numpy(_wishart(df, rate, rng))}
        if "mean" in self._priors:
            drawn["mean"], weights = torch.tensor(weights[..., -1]), weights[..., :-1]
        if "coefficients" in self._priors:
            drawn["coefficients"] = torch.tensor(weights)
        return drawn

    def weigh(
        self, path: np.ndarray, pair: list[int], values: Values, rng: np.random.Generator | None
    ) -> tuple[float, Values]:
        """The states' part in a split or a merge: log p(x, precision | path) / q(precision).

        B is integrated out, so `draw` must follow. The Wishart q rests on the residuals of least
        squares, and gives the two slots new precisions if there is an `rng`. An empty slot's q is
        its prior.
        """
        total, precisions = 0.0, values["precision"].numpy().copy()
        for state in pair:
            sums = self._sums(path, state)
            if not sums.n_samples:
                continue
            fitted = np.linalg.solve(sums.rr + self._ridge, sums.yr.T).T
            count, scatter = max(0, sums.n_samples - len(sums.rr)), _scatter(sums, fitted)
            df, rate = self._df[state] + count, self._rate[state] + scatter
            if rng is not None:
                precisions[state] = _wishart(df, rate, rng)
            precision = precisions[state]
            lower, white = self._conditional(sums, state, precision)
            total += _log_wishart_constant(df, rate) - self._log_constants[state]
            total += (sums.n_samples - count) * np.linalg.slogdet(precision)[1] / 2
            total += (white @ white - np.sum(precision * (sums.yy - scatter))) / 2
            total += self._log_certainty[state] / 2 - np.log(lower.diagonal()).sum()
        return float(total), values | {"precision": torch.from_numpy(precisions)}


def _solve(lower: np.ndarray, vector: np.ndarray, transposed: bool = False) -> np.ndarray:
    if not len(vector):
        return vector
    return linalg.lapack.dtrtrs(lower, vector, lower=1, trans=int(transposed))[0]


def _scatter(sums: _Sums, offset: np.ndarray) -> np.ndarray:
    """The scatter matrix of the residuals y - offset r."""
    cross = offset @ (sums.rr @ offset.T / 2 - sums.yr.T)
    return sums.yy + cross + cross.T


def _wishart(df: np.ndarray, rate: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A draw by Bartlett's decomposition. For a few small matrices, NumPy is much faster than torch."""
    along = np.arange(rate.shape[-1])
    bartlett = np.tril(rng.standard_normal(rate.shape), -1)
    bartlett[..., along, along] = np.sqrt(rng.chisquare(df[..., None] - along))
    root = np.linalg.solve(np.linalg.cholesky(rate).swapaxes(-1, -2), bartlett)
    product = root @ root.swapaxes(-1, -2)
    return (product + product.swapaxes(-1, -2)) / 2


def _log_wishart_constant(df: float, rate: np.ndarray) -> float:
    """The logarithm of the integral of |P|^((df - D - 1) / 2) exp(-trace(rate P) / 2)."""
    size = len(rate)
    log_gamma = special.gammaln((df - np.arange(size)) / 2).sum()
    log_gamma += size * (size - 1) / 4 * math.log(math.pi)
    return log_gamma + df / 2 * (size * math.log(2) - np.linalg.slogdet(rate)[1])
