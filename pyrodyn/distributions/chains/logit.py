"""Transition probabilities that are a multinomial logit of covariates, with Gaussian weights.

The logit is not conjugate. But to second order about the weights' mean, the expected log likelihood
is linear in E[w] and E[w w']. With that expansion as its gradient, a natural-gradient step is a step
of Newton's method, and the weights' posterior is Laplace's, with full covariance in each row.
"""

from typing import Any

import torch
from torch import Tensor

from pyrodyn.distributions import augmentation, backend
from pyrodyn.distributions import expected as e
from pyrodyn.distributions.base import Natural

_BLOCK = 4096  # samples, so that the work stays in the cache
_LONGEST_STEP = 2.0  # in any one weight
_DAMPING = 0.1


def _moves(n_states: int, device: torch.device) -> Tensor:
    """(state, state - 1): the other states, in order."""
    every = torch.arange(n_states, device=device).expand(n_states, -1)
    return every[every != every.T].view(n_states, -1)


def with_stays(weights: Tensor) -> Tensor:
    """(state, (state - 1) * column) weights as (state, state, column), with zeros for staying."""
    n_states = len(weights)
    own = weights.unflatten(1, (n_states - 1, -1))
    places = _moves(n_states, weights.device)[..., None].expand_as(own)
    return own.new_zeros(n_states, n_states, own.shape[2]).scatter(1, places, own)


def _log_probabilities(weights: Tensor, design: Tensor) -> Tensor:
    """Log transition probabilities as (state, state, time), so sums over the next state are fast."""
    return (with_stays(weights) @ design.T).log_softmax(1)


class _Leaving:
    """For some samples, the (state, state - 1, time) probabilities of leaving, in single precision."""

    def __init__(self, log_probabilities: Tensor, design: Tensor) -> None:
        n_states = len(log_probabilities)
        origins = torch.arange(n_states, device=design.device)[:, None]
        self.p = log_probabilities.float()[origins, _moves(n_states, design.device)].exp_()
        z = design.T.float().contiguous()
        self.squares = (z[:, None] * z).flatten(0, 1)
        self.weighted = (self.p[:, :, None] * z).flatten(1, 2)

    def curvature(self, presence: Tensor) -> Tensor:
        """The sum over time of presence[state] (diag p - p p') kron z z'."""
        presence, n_moves = presence[:, None], self.p.shape[1]
        n_columns = self.weighted.shape[1] // n_moves
        own = ((self.p * presence) @ self.squares.T).unflatten(2, (n_columns, n_columns))
        diagonal = own.permute(0, 2, 3, 1).diag_embed().permute(0, 3, 1, 4, 2)
        shared = (self.weighted * presence) @ self.weighted.mT
        return (diagonal.reshape_as(shared) - shared).double()

    def penalty(self, covariance: Tensor) -> Tensor:
        """(state, time): half the trace of each sample's curvature times the weights' covariance."""
        covariance, n_moves = covariance.float(), self.p.shape[1]
        blocks = covariance.unflatten(2, (n_moves, -1)).unflatten(1, (n_moves, -1))
        own = blocks.diagonal(dim1=1, dim2=3).permute(0, 3, 1, 2).flatten(2) @ self.squares
        shared = (covariance @ self.weighted * self.weighted).sum(1)
        return ((own * self.p).sum(1) - shared) / 2


class _Expanded(torch.autograd.Function):
    """E[log P] to second order, as (time, state, state), from the weights' first two moments."""

    @staticmethod
    def forward(ctx: Any, mean: Tensor, outer: Tensor, design: Tensor) -> Tensor:
        covariance = outer - e.expect_outer(mean)
        out = mean.new_empty(len(design), len(mean), len(mean))
        ctx.blocks, is_uncertain = [], bool(covariance.any())
        for z, rows in zip(design.split(_BLOCK), out.split(_BLOCK)):
            logs = _log_probabilities(mean, z)
            leaving = _Leaving(logs, z) if is_uncertain or any(ctx.needs_input_grad) else None
            ctx.blocks.append(leaving)
            if leaving and is_uncertain:
                logs -= leaving.penalty(covariance)[:, None].double()
            rows.copy_(logs.permute(2, 0, 1))
        ctx.save_for_backward(mean, design)
        return out

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, counts: Tensor) -> Any:
        mean, design = ctx.saved_tensors
        n_states, origins = len(mean), torch.arange(len(mean), device=mean.device)[:, None]
        observed = (counts.flatten(1).T @ design).unflatten(0, (n_states, n_states))
        slope = observed[origins, _moves(n_states, mean.device)].flatten(1)
        curvature = mean.new_zeros(*mean.shape, mean.shape[1])
        by_origin = torch.eye(n_states).to(counts).repeat_interleave(n_states, 1)
        for own, leaving in zip(counts.split(_BLOCK), ctx.blocks):
            presence = (by_origin @ own.flatten(1).T).float()
            expected_moves = (leaving.weighted @ presence[..., None])[..., 0]
            slope -= expected_moves
            curvature += leaving.curvature(presence)

        # Far from the optimum, Newton's step overshoots. More curvature shortens it.
        damping = _DAMPING * torch.eye(mean.shape[1]).to(mean)
        step = torch.linalg.solve_ex(curvature + damping, slope)[0].abs().amax(1)
        excess = (step / _LONGEST_STEP - 1).clamp(min=0)[:, None, None]
        curvature = curvature + excess * (curvature + damping)
        curvature = (curvature + curvature.mT) / 2
        return slope + (curvature @ mean[..., None])[..., 0], -curvature / 2, None


def logit_transitions(weights: Tensor, design: Tensor) -> tuple[Tensor, Natural | None]:
    """Transitions by a multinomial logit.

    Parameters
    ----------
    weights : (state, (state - 1) * column) tensor
        For the log odds of each move against staying. With a Gaussian prior they stay conjugate.
    design : (time, column) tensor
        A one for the intercept, and the covariates.

    Returns
    -------
    tuple
        The (time, state, state) log probabilities, and the `natural` of their `Chain`.
    """
    if augmentation.is_active() or backend.current() == "plain":  # these need the exact density
        return _log_probabilities(weights, design).permute(2, 0, 1), None
    natural = e.natural_parameters(e.expect(weights), e.expect_outer(weights))
    return _Expanded.apply(*natural, design), natural
