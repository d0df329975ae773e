"""A linear Gaussian stand-in for a model with a recurrent Gaussian prior, fitted to some data.

In the stand-in, the prior's mean is linear in a window of earlier values, and each sample's log
likelihood is quadratic. Its posterior is then a Gaussian with a banded precision matrix. Both
approximations are refitted a few times, each time where the last posterior put its mass.

A window has the latest value first. The band matrices go back in time too, so that a row of their
Cholesky factor gives one value's distribution given its window and all the samples.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.linalg import cho_solve_banded, cholesky_banded, helmert
from scipy.linalg.lapack import dtbtrs
from torch import Tensor
from torch.distributions import Normal
from torch.nn.functional import pad

from pyrodyn.data import spans
from pyrodyn.distributions.recurrent import Recurrent, RecurrentNormal, normal_from
from pyrodyn.kernels.compiling import cached
from pyrodyn.latents.particle_filter import Likelihood

_POINTS = 8192  # latent values whose likelihood is taken at once
_CONTRASTS = (1.0, 0.7, 0.4)  # of the guide's logits, to start from
_SMALL_LOSS = 1.0  # nats
_WINDOW_VALUES = 30  # lags times states; each costs one run of the network
_FEWEST_LAGS, _MOST_LAGS = 3, 10
_NUDGE = 0.05  # of the prior's standard deviation, for finite differences
_PATHS = 10  # drawn to measure the posterior's spread, beyond one for each state
_NETWORK_PAIRS = 2  # of mirrored paths, over which the network's output is averaged
_LONGEST_STEP = 1.5  # posterior standard deviations, as a root mean square over the states
_DAMPING = 0.7  # the weight of a round's own quadratic, beside the last one's


@dataclass(frozen=True)
class Linearised:
    """The stand-in, in terms of each value's deviation d_t from `centre` and their window w_t.

    The prior is d_t ~ Normal(offset_t + jacobian_t w_t, scale_t), and the log likelihood is
    slope_t' d_t - d_t' curvature_t d_t / 2. The tensors are in float64, on the CPU.
    """

    centre: Tensor  # (time, state)
    offset: Tensor  # (time, state)
    jacobian: Tensor  # (time, state, lag * state)
    scale: Tensor  # (time, state)
    slope: Tensor  # (time, state)
    curvature: Tensor  # (time, state, state)

    @property
    def n_lags(self) -> int:
        """The length of the window."""
        return self.jacobian.shape[2] // self.centre.shape[1]

    def moved(self, step: Tensor) -> "Linearised":
        """The same stand-in, about a centre that is further by this (time, state) step."""
        predicted = _times(self.jacobian, windows(step, self.n_lags))
        return replace(
            self,
            centre=self.centre + step,
            offset=self.offset + predicted - step,
            slope=self.slope - _times(self.curvature, step),
        )

    def increments(self) -> np.ndarray:
        """Each sample's log density given the earlier ones, by the Kalman filter."""
        values, vectors = torch.linalg.eigh(self.curvature)
        roots = (vectors * values.clamp(min=0).sqrt()[:, None]).mT
        parts = (self.offset, self.jacobian, self.scale, self.slope, roots)
        return _kalman(*(part.contiguous().numpy() for part in parts))


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (vectors[:, None] @ matrices.mT)[:, 0]


def windows(values: Tensor, n_lags: int) -> Tensor:
    """For each of the (time, state) values, the (lag * state) values before it; zero at first."""
    return pad(values, (0, 0, n_lags, -1)).unfold(0, n_lags, 1).flip(2).mT.flatten(1)


@cached(fastmath=True)
def _kalman(
    offset: np.ndarray,
    jacobian: np.ndarray,
    scale: np.ndarray,
    slope: np.ndarray,
    roots: np.ndarray,
) -> np.ndarray:
    """The log normaliser of each step. The curvature is the sum of the roots' outer products."""
    n_samples, size, width = jacobian.shape
    mean, covariance = np.zeros(width), np.zeros((width, width))  # of the window
    cross, gain, found = np.zeros((size, width)), np.zeros(width), np.zeros(n_samples)
    predicted, kept = np.zeros(size), width - size
    for t in range(n_samples):
        # Predict the next value, and its covariance with the window.
        cross[:] = 0
        for k in range(size):
            predicted[k] = offset[t, k]
            for i in range(width):
                weight = jacobian[t, k, i]
                predicted[k] += weight * mean[i]
                for j in range(width):
                    cross[k, j] += weight * covariance[i, j]
        # It joins the window at the front, and the oldest value drops out.
        for i in range(kept - 1, -1, -1):
            mean[size + i] = mean[i]
            for j in range(kept):
                covariance[size + i, size + j] = covariance[i, j]
        for k in range(size):
            mean[k] = predicted[k]
            for j in range(kept):
                covariance[k, size + j] = covariance[size + j, k] = cross[k, j]
            for other in range(k + 1):
                total = scale[t, k] ** 2 if other == k else 0.0
                for j in range(width):
                    total += cross[k, j] * jacobian[t, other, j]
                covariance[k, other] = covariance[other, k] = total
        # Each root is like an observation of zero with unit noise. The slope comes last.
        for r in range(size + 1):
            direction = roots[t, r] if r < size else slope[t]
            gain[:] = 0
            level = variance = 0.0
            for k in range(size):
                level += direction[k] * mean[k]
                for j in range(width):
                    gain[j] += direction[k] * covariance[k, j]
            for k in range(size):
                variance += direction[k] * gain[k]
            if r < size:
                found[t] -= (np.log1p(variance) + level**2 / (1 + variance)) / 2
                for i in range(width):
                    share = gain[i] / (1 + variance)
                    mean[i] -= share * level
                    for j in range(width):
                        covariance[i, j] -= share * gain[j]
            else:
                found[t] += level + variance / 2
                for i in range(width):
                    mean[i] += gain[i]
    return found


def _normal_equations(model: Linearised) -> tuple[Tensor, Tensor]:
    """The posterior's precision and its linear term, with the last sample first.

    The precision is in (time, state, any) block rows, from the diagonal on, with a spare block.
    """
    count, size = model.centre.shape
    # The prior's standardised errors are `rows` times (d_t, w_t), minus `targets`.
    eye = torch.eye(size, dtype=torch.float64).expand(count, -1, -1)
    rows = (torch.cat([eye, -model.jacobian], 2) / model.scale[..., None]).flip(0)
    pulls = _times(rows.mT, (model.offset / model.scale).flip(0))
    blocks = rows.new_zeros(count, size, rows.shape[2] + size)
    blocks[..., :size], linear = model.curvature.flip(0), model.slope.flip(0)
    for lag in range(min(model.n_lags + 1, count)):
        later = rows[: count - lag, :, lag * size :]
        blocks[lag:, :, : later.shape[2]] += later[..., :size].mT @ later
        linear[lag:] += pulls[: count - lag, lag * size : (lag + 1) * size]
    return blocks, linear


class BandedPosterior:
    """The Gaussian with these `_normal_equations`. `step` is its mean's deviation from the centre."""

    def __init__(self, blocks: Tensor, linear: Tensor) -> None:
        self._shape = count, size = linear.shape
        band = _from_diagonal(blocks).flatten(0, 1).numpy().T
        self._factor = cholesky_banded(band, lower=True, check_finite=False)
        step = cho_solve_banded((self._factor, True), linear.flatten().numpy(), check_finite=False)
        self.step = torch.from_numpy(step).view(count, size).flip(0)

    def deviations(self, n_paths: int) -> Tensor:
        """Draws of the (time, state, path) deviations from the mean."""
        noise = torch.randn(n_paths, math.prod(self._shape)).double().numpy().T
        paths, _ = dtbtrs(self._factor, noise, uplo="L", trans="T")
        return torch.from_numpy(paths).reshape(*self._shape, n_paths).flip(0)

    def conditionals(self) -> tuple[Tensor, Tensor]:
        """Triangular U and V such that U d_t + V w_t is standard normal, about the mean."""
        (count, size), width = self._shape, len(self._factor)
        blocks = torch.zeros(count, size, width + size, dtype=torch.float64)
        _from_diagonal(blocks).copy_(torch.from_numpy(self._factor.T).view(count, size, width))
        return blocks[..., :size].flip(0), blocks[..., size:width].flip(0)


def _from_diagonal(blocks: Tensor) -> Tensor:
    """A view of block rows in which each row starts at its diagonal entry, as LAPACK's bands do."""
    count, size, width = blocks.shape
    return blocks.as_strided((count, size, width - size), (size * width, width + 1, 1))


def of_lengths(prior: Recurrent, lengths: np.ndarray) -> RecurrentNormal:
    """The same prior, for sequences of these lengths."""
    batch = replace(prior.batch, bounds=spans.bounds(lengths))
    return RecurrentNormal(prior.network, prior.event_shape[1], batch)


def _predicted(prior: Recurrent, paths: Tensor) -> Normal:
    """The prior's predictions along each of some (path, time, state) paths."""
    copies = of_lengths(prior, np.tile(np.diff(prior.batch.bounds), len(paths)))
    outputs = copies.predictions(paths.flatten(0, 1).to(prior.batch.data.mean.device))
    return normal_from(outputs.cpu().unflatten(0, paths.shape[:2]))


def _jacobian(prior: Recurrent, centre: Tensor, scale: Tensor) -> Tensor:
    """The slope of the prior's mean in its window, by finite differences.

    One run of the network nudges one state once in every window. The signs are random, so that
    what the network remembers of earlier nudges adds noise and no bias.
    """
    (count, size), bounds = centre.shape, prior.batch.bounds
    n_lags = min(max(_WINDOW_VALUES // size, _FEWEST_LAGS), _MOST_LAGS)
    times = torch.arange(count)
    nudges = _NUDGE * scale.float() * (2 * torch.randint(2, (count, size)) - 1)
    paths = centre.float().repeat(n_lags * size + 1, 1, 1)  # the last one is left as it is
    paths[:-1].view(n_lags, size, count, size)[times % n_lags, :, times] += nudges.diag_embed()
    means = _predicted(prior, paths).loc
    changes = (means[:-1] - means[-1]).unflatten(0, (n_lags, size))
    sources = times[:, None] - torch.arange(1, n_lags + 1)  # (time, lag)
    origins = torch.as_tensor(np.repeat(bounds[:-1], np.diff(bounds)))
    factors = (sources >= origins[:, None])[..., None] / nudges[sources.clamp(min=0)]
    slopes = changes[sources % n_lags, :, times[:, None]] * factors[..., None]
    return slopes.flatten(1, 2).mT.double().contiguous()


def evaluate(
    likelihood: Likelihood, rows: Tensor, points: Tensor, gradient: bool
) -> tuple[Tensor, Tensor]:
    """These rows' log likelihoods at (row, point, state) latent values, and their gradients.

    The gradients are zero unless they are asked for and autograd can follow the likelihood.
    """
    densities, gradients = points.new_empty(points.shape[:2]), torch.zeros_like(points)
    parts = (rows, points, densities, gradients)
    at_once = max(1, _POINTS // points.shape[1])
    for own, values, density, slope in zip(*(part.split(at_once) for part in parts)):
        latent = values.flatten(0, 1).float().to(rows.device).requires_grad_(gradient)
        with torch.set_grad_enabled(gradient):
            found = likelihood(own, latent)
            if gradient:
                (pull,) = torch.autograd.grad(found.sum() + 0 * latent.sum(), latent)
                slope.copy_(pull.view_as(slope).nan_to_num(0, 0, 0))
        density.copy_(found.detach().view_as(density))
    return densities, gradients


def _start(prior: Recurrent, likelihood: Likelihood, rows: Tensor, guess: Tensor) -> Tensor:
    """The guess, with as much contrast between the logits as suits the model in each sequence.

    The likelihood is flat in the logit of an absent mode, so no gradient leads back from a guess
    that is too sure. A gradient does lead there from a softer one, if the samples ask for it.
    """
    centre = guess.mean(1, keepdim=True)
    paths = torch.stack([centre.lerp(guess, contrast) for contrast in _CONTRASTS])
    densities = evaluate(likelihood, rows, paths.transpose(0, 1), gradient=False)[0].T
    # A sample keeps its full contrast if the likelihood minds the loss.
    minds = densities < densities[0] - _SMALL_LOSS
    paths, densities = paths.where(~minds[..., None], guess), densities.where(~minds, densities[0])
    joint = densities + _predicted(prior, paths).log_prob(paths).sum(2)
    bounds = prior.batch.bounds
    best = np.add.reduceat(joint.numpy(), bounds[:-1], axis=1).argmax(0).repeat(np.diff(bounds))
    return paths[best, np.arange(len(guess))]


def _simplex(size: int) -> Tensor:
    """The (size + 1, size) corners of a randomly turned simplex, with unit covariance."""
    turn = torch.linalg.qr(torch.randn(size, size, dtype=torch.float64)).Q
    return math.sqrt(size + 1) * torch.from_numpy(helmert(size + 1)).T @ turn


def _quadratic(
    gradients: Tensor, corners: Tensor, root: Tensor, whiten: Tensor
) -> tuple[Tensor, Tensor]:
    """The log likelihood's average slope and curvature, from its gradients at `root` @ `corners`.

    Curvature of the wrong sign is set to zero, so the posterior is always proper.
    """
    standard = -corners.T @ gradients @ root / len(corners)  # by Stein's lemma
    values, vectors = torch.linalg.eigh((standard + standard.mT) / 2)
    vectors = whiten.mT @ vectors
    return gradients.mean(1), vectors * values.clamp(min=0)[:, None] @ vectors.mT


def _stepped(model: Linearised, whiten: Tensor) -> tuple[Linearised, BandedPosterior]:
    """The stand-in about its posterior's mean, and that posterior.

    A quadratic holds only where it was fitted, so more curvature shortens a step beyond that.
    """
    blocks, linear = _normal_equations(model)
    posterior = BandedPosterior(blocks, linear)
    length = _times(whiten, posterior.step).square().mean(1).sqrt()
    excess = (length / _LONGEST_STEP - 1).clamp(min=0)
    if excess.any():
        brake = excess[:, None, None] * whiten.mT @ whiten
        model = replace(model, curvature=model.curvature + brake)
        blocks[..., : brake.shape[2]] += brake.flip(0)
        posterior = BandedPosterior(blocks, linear)
    return model.moved(posterior.step), posterior


def linearise(
    prior: Recurrent, likelihood: Likelihood, rows: Tensor, guess: Normal, n_rounds: int
) -> tuple[Linearised, BandedPosterior]:
    """The stand-in for these `rows` of the data and its posterior, from a (row, state) `guess`."""
    centre, spread = (
        _start(prior, likelihood, rows, guess.loc.double().cpu()),
        guess.scale.double().cpu(),
    )
    size, root = centre.shape[1], spread.diag_embed()  # of each value's covariance
    paths = spread[..., None] * torch.randn(*centre.shape, _NETWORK_PAIRS)
    for index in range(n_rounds):
        # The prior, averaged over some paths and their mirror images.
        some = paths[..., :_NETWORK_PAIRS].movedim(2, 0)
        predicted = _predicted(prior, centre + torch.cat([some, -some]))
        offset, scale = predicted.loc.mean(0) - centre, predicted.scale.mean(0).double()
        if index % 2 == 0:  # it is the costliest part
            jacobian = _jacobian(prior, centre, scale)

        # The likelihood. A simplex is lopsided, so every second round mirrors the last one.
        if index % 2 == 0:
            corners = _simplex(size)
        corners, whiten = -corners, torch.linalg.inv(root)
        _, gradients = evaluate(
            likelihood, rows, centre[:, None] + corners @ root.mT, gradient=True
        )
        found = _quadratic(gradients, corners, root, whiten)
        if index == 0:
            slope, curvature = found
        slope, curvature = slope.lerp(found[0], _DAMPING), curvature.lerp(found[1], _DAMPING)

        model = Linearised(centre, offset, jacobian, scale, slope, curvature)
        model, posterior = _stepped(model, whiten)
        centre, slope, curvature = model.centre, model.slope, model.curvature
        if index + 1 < n_rounds:
            paths = posterior.deviations(size + _PATHS)
            root = torch.linalg.cholesky(paths @ paths.mT / paths.shape[2])
    return model, posterior
