"""A particle filter that looks ahead, for a latent sequence with a recurrent Gaussian prior.

It is a twisted filter. At each step its target has the model's
own factors up to that sample, and those of a `Linearised` stand-in for all later ones. So the
particles go where the coming samples need them, and their weights only make up the difference
between the model and the stand-in. At a sequence's end nothing of the stand-in is left, so the
estimate of the likelihood stays unbiased however poor the stand-in is, apart from the cuts between
blocks.

A sample's log density given its past is the stand-in's, from the Kalman filter, plus the particles'
correction for that sample.
"""

import math
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal

from pyrodyn.data import spans
from pyrodyn.distributions.recurrent import (
    Network,
    NetworkState,
    Recurrent,
    RecurrentNormal,
    normal_from,
)
from pyrodyn.latents.linearised import (
    BandedPosterior,
    Linearised,
    evaluate,
    linearise,
    of_lengths,
    windows,
)
from pyrodyn.latents.particle_filter import (
    N_SMALL,
    Children,
    Likelihood,
    Past,
    filter_batch,
    mixed_proposals,
)

_TURN = 12  # of this many particles, one follows the prior and one the guide, for safety
_PIECE = 12_000  # samples with one stand-in, which takes some 20 kB for each
_AHEAD = 50  # samples that a piece sees beyond its end
_PARTICLE_SHARE = 3 / 8  # fitting the stand-in takes about as long as the other particles would
_FEWEST_ROUNDS = 3  # of fitting the stand-in, which gets one more for each doubling of 64 particles
_MARGIN = (
    10  # nats; a draw of the ELBO exceeds the log likelihood by this with probability exp(-10)
)
_PROBES = 256  # samples
_LEAST_SLOPE = 0.01  # nats over one of the guide's standard deviations


def _has_slopes(likelihood: Likelihood, guide: Normal) -> bool:
    """Whether the likelihood's gradient says where to look, at a typical sample.

    It does not where one mode at a time has all the weight, as the softmax is flat there.
    """
    rows = torch.arange(0, len(guide.loc), -(-len(guide.loc) // _PROBES), device=guide.loc.device)
    _, gradients = evaluate(likelihood, rows, guide.loc[rows, None], gradient=True)
    return bool((gradients[:, 0] * guide.scale[rows]).norm(dim=1).median() > _LEAST_SLOPE)


def _with_window(network: Network, n_lags: int) -> Network:
    """A network that gives the last output of this one, followed by the window of its inputs."""

    def run(inputs: Tensor, state: NetworkState) -> tuple[Tensor, NetworkState]:
        count, _, size = inputs.shape
        memory, window = state or (None, inputs.new_zeros(1, count, n_lags * size))
        outputs, memory = network(inputs, memory)
        newest = inputs[:, -n_lags:].flip(1).flatten(1)
        window = torch.cat([newest, window[0, :, : n_lags * size - newest.shape[1]]], 1)
        return torch.cat([outputs[:, -1], window], 1)[:, None], (memory, window[None])  # type: ignore[return-value]

    return run


def _children(
    model: Linearised,
    posterior: BandedPosterior,
    guide: Normal,
    likelihood: Likelihood,
    all_rows: Tensor,
) -> Children:
    """Each particle has one child, which nearly always comes from the stand-in's posterior."""
    size = model.centre.shape[1]
    whiten, memory = posterior.conditionals()
    colour = torch.linalg.inv(whiten)
    # From a window: the change in the stand-in's prior mean, and then in its posterior mean.
    gains = torch.cat([model.jacobian, -colour @ memory], 1)
    volume = whiten.diagonal(dim1=1, dim2=2).log()
    vectors = [model.centre, model.offset, model.scale, model.slope, volume]
    vectors += [guide.loc.cpu() - model.centre, guide.scale]
    tables = [windows(model.centre, model.n_lags)[:, None], gains, whiten, colour, model.curvature]
    tables += [vector[..., None] for vector in vectors]
    tables = [table.float().to(all_rows.device) for table in tables]

    def children(rows: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
        usual, gains, whiten, colour, curvature, *vectors = (table[rows] for table in tables)
        centre, offset, scale, slope, volume, guide_mean, guide_scale = vectors
        # Tensors are (sequence, state, particle), because torch is slow along a short last axis.
        prior = normal_from(outputs[..., : 2 * size].mT.contiguous().mT)
        prior_mean, prior_scale = prior.loc.mT - centre, prior.scale.mT
        changes = gains @ (outputs[..., 2 * size :] - usual).mT
        linear_mean, posterior_mean = offset + changes[:, :size], changes[:, size:]
        # The proposal also follows the network where that departs from the stand-in.
        pull = colour.mT @ ((prior_mean - linear_mean) / scale**2)

        noise = torch.randn_like(pull)
        deviation = posterior_mean + colour @ (pull + noise)
        first = int(torch.randint(_TURN, ()))
        own = np.s_[..., first::_TURN]
        deviation[own] = prior_mean[own] + prior_scale[own] * noise[own]
        own = np.s_[..., (first + _TURN // 2) % _TURN :: _TURN]
        deviation[own] = guide_mean + guide_scale * noise[own]

        def log_normal(standard: Tensor, log_precision_root: Tensor) -> Tensor:
            """Without the constant, which cancels."""
            return log_precision_root.sum(1) - standard.square().sum(1) / 2

        standard = whiten @ (deviation - posterior_mean)
        log_prior = log_normal((deviation - prior_mean) / prior_scale, -prior_scale.log())
        log_guide = log_normal((deviation - guide_mean) / guide_scale, -guide_scale.log())
        log_twisted = log_normal(standard - pull, volume) + math.log(_TURN - 2)
        log_proposal = log_twisted.logaddexp(log_prior.logaddexp(log_guide)) - math.log(_TURN)
        # The stand-in's posterior over its prior and likelihood is the change in the lookahead.
        log_twist = (
            log_normal(standard, volume)
            - log_normal((deviation - linear_mean) / scale, -scale.log())
            - (deviation * (slope - curvature @ deviation / 2)).sum(1)
        )
        values = (centre + deviation).mT.contiguous()
        density = likelihood(all_rows[rows], values.flatten(0, 1)).view(len(rows), -1)
        return values[:, :, None], (density.double() + log_prior + log_twist - log_proposal)[
            ..., None
        ]

    return children


def filter_ahead(
    prior: Recurrent, likelihood: Likelihood, guide: Normal, n_particles: int, memory: int
) -> np.ndarray:
    """(5, time) estimates of log p(x_t | earlier x), as `filter_batch` gives them.

    `guide` has a (time, state) guess at the posterior. A long sequence is taken in pieces, each of
    which starts `memory` samples early.
    """
    device, sequences = guide.loc.device, spans.from_bounds(prior.batch.bounds)
    scored = spans.cut(sequences, _PIECE)
    owners = sequences[np.searchsorted(sequences[:, 1], scored[:, 0], side="right")]
    pieces = np.clip(scored + [-memory, _AHEAD], owners[:, :1], owners[:, 1:])
    n_rounds = _FEWEST_ROUNDS + (n_particles // 128).bit_length()
    n_particles = N_SMALL * math.ceil(_PARTICLE_SHARE * n_particles / N_SMALL)
    increments = []
    for group in spans.grouped(spans.lengths(scored), _PIECE):
        indices, lengths = spans.indices(pieces[group]), spans.lengths(pieces[group])
        rows, own = torch.as_tensor(indices, device=device), of_lengths(prior, lengths)
        guess = Normal(guide.loc[rows], guide.scale[rows], validate_args=False)
        model, posterior = linearise(own, likelihood, rows, guess, n_rounds)
        path = model.centre + posterior.deviations(1)[..., 0]
        network = _with_window(prior.network, model.n_lags)
        corrections = filter_batch(
            RecurrentNormal(network, path.shape[1], own.batch),
            _children(model, posterior, guess, likelihood, rows),
            n_particles,
            Past(path.float().to(device), memory),
        )
        starts, stops = scored[group].repeat(lengths, axis=0).T
        is_scored = (starts <= indices) & (indices < stops)
        increments.append((model.increments() + corrections)[:, is_scored])
    return np.hstack(increments)


def log_densities(
    prior: Recurrent, likelihood: Likelihood, guide: Normal, n_particles: int, memory: int
) -> np.ndarray:
    """The estimates of `filter_ahead`, or those of the plain filter where no stand-in will do."""
    draw = guide.sample().float()
    if _has_slopes(likelihood, guide):
        rows = torch.arange(len(draw), device=draw.device)
        densities, _ = evaluate(likelihood, rows, draw[:, None].double(), gradient=False)
        elbo = densities.sum() + prior.log_prob(draw) - guide.log_prob(draw).double().sum()
        # A wild outlier can make the stand-in singular, or lead it far astray.
        with suppress(np.linalg.LinAlgError, torch.linalg.LinAlgError):
            found = filter_ahead(prior, likelihood, guide, n_particles, memory)
            if np.isfinite(found).all() and found[0].sum() > elbo - _MARGIN:
                return found
    children = mixed_proposals(guide, likelihood, n_particles)
    return filter_batch(prior, children, n_particles, Past(draw, memory))
