"""A start for separate modes of power and correlation: EM for two Markov chains side by side."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from pyrodyn.data import spans
from pyrodyn.data.projection import Projection
from pyrodyn.distributions.emissions.modes import (
    pair_log_densities,
    projected_log_densities,
    projected_pairs,
)
from pyrodyn.distributions.expected import inverse, log_det
from pyrodyn.distributions.supports import triangle
from pyrodyn.kernels import chain
from pyrodyn.latents import smoothing
from pyrodyn.training.starts import kmeans
from pyrodyn.training.starts.problem import StartProblem

_TRIES = 4
_TRIAL_PASSES = 6
_FINAL_PASSES = 10
_SCALE_STEPS = 20
_CLIMB_STEPS = 15
_WINDOW = 10


@dataclass
class Factors:
    """The power modes' means and scales, the correlation modes, and the transitions between pairs.

    The samples and the channels are standardised.
    """

    mean: Tensor
    scale: Tensor
    shape: Tensor
    log_transition: np.ndarray
    log_likelihood: float = -np.inf

    def table(self, x: Tensor) -> Tensor:
        """The (time, power mode, correlation mode) log densities."""
        return pair_log_densities(x, self.mean, self.scale, self.shape)

    def update(self, x: Tensor, weights: Tensor, learn_mean: bool) -> None:
        """Fit the modes to (time, power mode, correlation mode) weights."""
        size, counts = x.shape[1], weights.sum(0).double()
        if learn_mean:
            self.mean = (weights.sum(2).T @ x).double() / (counts.sum(1, keepdim=True) + 1)
        scatter = x.new_zeros(*counts.shape, size, size).double()
        for k, j in np.ndindex(*counts.shape):
            rows = (weights[:, k, j] > 1e-3).nonzero()[:, 0]
            centred = x[rows] - self.mean[k].float()
            scatter[k, j] = (centred.T * weights[rows, k, j]) @ centred
        self.maximise(scatter, counts)

    def maximise(self, scatter: Tensor, counts: Tensor) -> None:
        """Fit the scales and shapes to each pair's scatter matrix and number of samples."""
        # Each mode also gets one sample's worth of unit variance, so that an empty one stays finite.
        eye = torch.eye(scatter.shape[-1]).to(scatter)
        for _ in range(2):
            covariance = (scatter / self.scale[:, None, None] / self.scale[:, None, :, None]).sum(0)
            covariance = (covariance + eye) / (counts.sum(0) + 1)[:, None, None]
            root = covariance.diagonal(dim1=1, dim2=2).sqrt()
            self.shape = covariance / root[:, None] / root[..., None]
            # With d = 1 / scale, Newton's method on n sum(log d) - d' M d / 2.
            form = (scatter * inverse(self.shape)).sum(1) + eye
            n = counts.sum(1, keepdim=True) + 1
            d = 1 / self.scale
            for _ in range(_SCALE_STEPS):
                slope = n / d - (form @ d[..., None])[..., 0]
                step = torch.linalg.solve(form + (n / d**2).diag_embed(), slope)
                d = d + step / (2 * (-step / d).amax(1, keepdim=True)).clamp(min=1)
            self.scale = 1 / d

    def improve(self, x: Tensor, bounds: np.ndarray, learn_mean: bool, n_passes: int) -> "Factors":
        """Some passes of EM."""
        for _ in range(n_passes):
            table = self.table(x)
            by_pair = table.flatten(1).cpu().numpy()
            lattice = smoothing.free_lattice(by_pair, self.log_transition, bounds)
            found = chain.forward_backward(lattice, True, torch.get_num_threads())
            self.log_likelihood = found.pointwise.sum()
            moves = found.transitions[0].reshape(*table.shape[1:], *table.shape[1:])
            own = (moves.sum(axis=(1, 3)) + 1, moves.sum(axis=(0, 2)) + 1)
            self.log_transition = np.log(np.kron(*(m / m.sum(axis=1, keepdims=True) for m in own)))
            self.update(x, torch.as_tensor(found.marginals).to(x).view_as(table), learn_mean)
        return self


@dataclass(kw_only=True)
class ProjectedFactors(Factors):
    """Factors of the channels, fitted to principal components with this `pooled` covariance."""

    projection: Projection
    pooled: Tensor

    def _covariances(self, scale: Tensor, shape: Tensor) -> Tensor:
        """Each pair of modes' covariance of the standardised components."""
        pca, pooled = self.projection, self.pooled
        matrix = pca.matrix / pooled.diagonal().sqrt()[:, None]
        scales = pca.at_every_lag(scale * pca.spread(pooled))
        return projected_pairs(matrix, scales, pca.correlations(shape, pooled))

    def table(self, x: Tensor) -> Tensor:
        return projected_log_densities(x, self.mean, self._covariances(self.scale, self.shape))

    @torch.enable_grad()
    def maximise(self, scatter: Tensor, counts: Tensor) -> None:
        """There is no closed form, so L-BFGS takes some steps, relative to the present values."""
        # Each pair also gets one sample's worth of unit variance, so an empty one stays finite.
        scatter, counts = scatter + torch.eye(scatter.shape[-1]).to(scatter), counts + 1
        frame = torch.linalg.cholesky(self.shape)
        count, size, _ = frame.shape
        sizes = (self.scale.shape, (count, size * (size + 1) // 2))
        steps = [frame.new_zeros(each, requires_grad=True) for each in sizes]

        def moved() -> tuple[Tensor, Tensor]:
            root = frame @ triangle(steps[1])
            return self.scale * steps[0].exp(), root @ root.mT

        def loss() -> Tensor:
            optimiser.zero_grad()
            scale, shape = moved()
            root = torch.linalg.cholesky(self._covariances(scale, shape))
            misfit = (counts * log_det(root)).sum() + (torch.cholesky_inverse(root) * scatter).sum()
            # The model's prior holds the scale of a channel that the components hardly show.
            total = (misfit + scale.log().square().sum()) / (2 * counts.sum())
            total.backward()
            return total

        optimiser = torch.optim.LBFGS(steps, max_iter=_CLIMB_STEPS, line_search_fn="strong_wolfe")
        optimiser.step(loss)
        self.scale, self.shape = (value.detach() for value in moved())


def _guess(x: Tensor, problem: StartProblem, sizes: list[int], basis: Tensor | None) -> Tensor:
    """Weights from k-means on short windows: on their log power, and on their correlations.

    Where the channels `x` were reconstructed, the correlations are those along this `basis`.
    """
    bounds, learn_mean, rng = problem.batch.bounds, problem.learn_mean, problem.rng
    windows = spans.cut(spans.from_bounds(bounds), max(1, min(_WINDOW, len(x) // (4 * max(sizes)))))
    samples, lengths = x.cpu().numpy(), spans.lengths(windows)
    means = np.add.reduceat(samples, windows[:, 0]) / lengths[:, None]
    power = np.add.reduceat(samples**2, windows[:, 0]) / lengths[:, None]
    levels = np.hstack([np.log(power + 1e-3), means * learn_mean])
    unit = samples - np.repeat(means, lengths, axis=0) * learn_mean * (lengths.min() > 2)
    unit = unit / np.repeat(np.sqrt(power + 1e-3), lengths, axis=0)
    unit = unit if basis is None else unit @ basis.cpu().numpy()
    shapes = kmeans.window_features(unit @ kmeans.whitening(unit.T @ unit / len(unit)), windows)
    power_mode = np.eye(sizes[0])[kmeans.cluster(levels, sizes[0], rng, 2).repeat(lengths)]
    correlation_mode = np.eye(sizes[1])[kmeans.cluster(shapes, sizes[1], rng, 2).repeat(lengths)]
    return torch.as_tensor(power_mode[:, :, None] * correlation_mode[:, None]).to(x)


@dataclass(frozen=True)
class TwoChains:
    """A start that gives values for M-DyNeMo's sites: the best of a few runs, or a random one."""

    n_correlation_modes: int
    at_random: bool
    projection: Projection | None = None

    @torch.no_grad()
    def __call__(self, problem: StartProblem) -> Iterator[dict[str, Tensor]]:
        batch, data, learn_mean = problem.batch, problem.batch.data, problem.learn_mean
        sizes, pca = [problem.n_states, self.n_correlation_modes], self.projection
        origin, pooled = data.mean * learn_mean, data.second_moment(learn_mean)
        spread = pooled.diagonal().sqrt()
        x = ((batch.observed - origin) / spread).float()
        channels, channel_spread, basis = x, spread, None
        if pca is not None:
            channel_spread = pca.spread(pooled)
            to_channels = pca.inverse * spread / pca.at_every_lag(channel_spread)[:, None]
            channels, basis = x @ to_channels.T.float(), torch.linalg.qr(to_channels).Q.float()

        def begun(weights: Tensor) -> Factors:
            sticky = np.log(np.kron(*(0.9 * np.eye(n) + 0.1 / n for n in sizes)))
            mean = spread.new_zeros(sizes[0], len(spread))
            scale = spread.new_ones(sizes[0], len(channel_spread))
            if pca is None:
                factors = Factors(mean, scale, scale, sticky)
            else:
                shape = (pooled / spread / spread[:, None]).repeat(sizes[1], 1, 1)
                factors = ProjectedFactors(
                    mean, scale, shape, sticky, projection=pca, pooled=pooled
                )
            factors.update(x, weights, learn_mean)
            return factors

        if self.at_random:
            pairs = next(kmeans.at_random(replace(problem, n_states=sizes[0] * sizes[1])))
            best = begun(pairs.to(x).view(-1, *sizes))
        else:
            bounds = batch.bounds
            guesses = (_guess(channels, problem, sizes, basis) for _ in range(_TRIES))
            trials = (begun(g).improve(x, bounds, learn_mean, _TRIAL_PASSES) for g in guesses)
            best = max(trials, key=lambda trial: trial.log_likelihood)
            best.improve(x, bounds, learn_mean, _FINAL_PASSES)
        scale, mean = best.scale * channel_spread, origin + best.mean * spread
        yield {"scale": scale, "mean": mean, "shape": best.shape}
