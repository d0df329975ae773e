"""Gaussian and Student-t densities of every sample under every state."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import torch
from pyro.distributions import MultivariateStudentT
from torch import Tensor
from torch.distributions import Gamma, MultivariateNormal, constraints

from pyrodyn.distributions import augmentation, backend
from pyrodyn.distributions import expected as e
from pyrodyn.distributions.base import Natural, Shape, Unchecked
from pyrodyn.distributions.self_test import passes_self_test
from pyrodyn.kernels import gaussian as kernel

_BLOCK = 4096


class Quadratic(torch.autograd.Function):
    """Attaches to precomputed values of x'P x - 2 h'x their gradient: the samples' weighted moments."""

    @staticmethod
    def forward(
        ctx: Any, p: Tensor, h: Tensor, values: Tensor, moments: Callable[..., Any]
    ) -> Tensor:
        ctx.moments = moments
        return values

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, weights: Tensor) -> Any:
        first, second = ctx.moments(weights)
        return second, -2 * first, None, None


def plain_distances(x: Tensor, factors: Tensor, targets: Tensor) -> Tensor:
    """|x F_k - target_k|^2 for every state, as one matrix product per block."""
    stacked, shape = factors.movedim(0, 1).flatten(1), targets.shape
    white = (torch.addmm(-targets.flatten(), block.double(), stacked) for block in x.split(_BLOCK))
    return torch.cat([torch.linalg.vector_norm(w.unflatten(1, shape), dim=-1) ** 2 for w in white])


def plain_moments(x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Each state's weighted sums of x and of x x'."""
    size, second = x.shape[1], 0
    for block, w in zip(x.split(_BLOCK), weights.split(_BLOCK)):
        block = block.double()
        second = second + (w[:, :, None] * block[:, None]).flatten(1).T @ block
    return weights.T @ x.double(), torch.as_tensor(second).reshape(-1, size, size)


def _kernel_moments(x: Tensor, means: Tensor, factors: Tensor, weights: Tensor) -> Any:
    means, factors = means.float().double(), factors.float().double()  # as the kernel sees them
    arrays = (x.numpy(), weights.numpy(), means.numpy(), factors.numpy())
    count, first, second = map(torch.from_numpy, kernel.moments(*arrays, torch.get_num_threads()))
    unwhiten = partial(torch.linalg.solve_triangular, factors.mT, upper=True)
    first, second = unwhiten(first[..., None])[..., 0], unwhiten(unwhiten(second).mT)
    cross = (first + count[:, None] * means / 2)[:, :, None] * means[:, None, :]
    return first + count[:, None] * means, second + cross + cross.mT


def _trial() -> Iterator[tuple[Tensor, Tensor]]:
    """The kernel's results beside torch's, at sizes that give both full and partial SIMD vectors."""
    x, means, weights = torch.randn(75, 21), torch.randn(2, 21).double(), torch.rand(75, 2).double()
    factors = (torch.eye(21) + torch.randn(2, 21, 21).tril() / 10).double()
    found = kernel.distances(x.numpy(), means.numpy(), factors.numpy(), 1)
    yield torch.from_numpy(found), plain_distances(x, factors, (means[:, None] @ factors)[:, 0])
    yield from zip(_kernel_moments(x, means, factors, weights), plain_moments(x, weights))


def student_log_kernel(distance: Tensor, df: Tensor, size: int) -> Tensor:
    """The part of Student's t that integrates out the scale. It is convex in distance and df."""
    half = (df + size) / 2
    return half.lgamma() - half * ((df + distance) / 2).log()


def _completed_student_kernel(distance: Tensor, df: Tensor, size: int) -> Tensor:
    """`student_log_kernel`, but with the gradient conditional on a draw of each sample's scale."""
    shape, rate = (df + size) / 2, (df + distance) / 2
    scales = Gamma(shape.detach(), rate.detach(), validate_args=False).sample()
    completed = shape * scales.log() - rate * scales
    return augmentation.with_gradient_of(student_log_kernel(distance, df, size), completed)


def student_log_constant(df: Tensor) -> Tensor:
    """The normaliser of the Gamma distribution over scales."""
    return df / 2 * (df / 2).log() - (df / 2).lgamma()


class StateGaussian(Unchecked):
    """One Gaussian per state, or with `df` one multivariate t. Its sites stay conjugate.

    ``log_prob(x[:, None])`` is (time, state), from a compiled kernel for float32 on the CPU.

    Parameters
    ----------
    mean : (state, channel) tensor
        In the prepared data's units.
    precision : (state, channel, channel) or (channel, channel) tensor
        The inverses of the covariances.
    df : () tensor, optional
        The degrees of freedom.
    """

    support = constraints.real_vector
    takes_single_precision = True

    def __init__(self, mean: Tensor, precision: Tensor, df: Tensor | None = None) -> None:
        self.loc = mean.double()
        self.precision = precision.double()
        self.df = df
        super().__init__(mean.shape[:1], mean.shape[1:])

    @cached_property
    def natural(self) -> Natural:
        """P, h, the rest of the Mahalanobis distance, the log normaliser and any df."""
        n_states, size = self.loc.shape
        p = e.expect(self.precision).expand(n_states, size, size)
        h = (p @ e.expect(self.loc)[..., None])[..., 0]
        rest = (p * e.expect_outer(self.loc)).sum((1, 2))
        constant = (e.expect_log_det(self.precision) - size * math.log(2 * math.pi)) / 2
        if self.df is None:
            return e.natural_parameters(*self._lift(p, h), rest, constant)
        constant = constant + student_log_constant(self.df)
        return e.natural_parameters(*self._lift(p, h), rest, constant, self.df)

    def name_statistics(self, slopes: Sequence[Tensor]) -> dict[str, Tensor]:
        """Provisional: the sufficient statistics that these gradients in `natural` stand for."""
        # Student's t weights each sample, and a regression has other variables beside the samples.
        if self.df is not None or slopes[0].shape[-1:] != self.event_shape:
            return {}
        return {"scatter": -(slopes[0] + slopes[0].mT), "sums": slopes[1], "counts": slopes[3]}

    def _lift(self, p: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        return p, h

    def _variables(self, x: Tensor) -> Tensor:
        """The vectors in which the log density is quadratic."""
        return x.double()

    def centres(self) -> Tensor:
        """The expected value of a sample under each state.

        Returns
        -------
        (state, channel) or (time, state, channel) tensor
            In the prepared data's units.
        """
        return e.expect(self.loc)

    def _stock_log_prob(self, value: Tensor) -> Tensor:
        root = torch.linalg.cholesky(e.inverse(e.expect(self.precision)))
        centres = self.centres()
        stock = MultivariateNormal(centres, scale_tril=root, validate_args=False)
        if self.df is None:
            return stock.log_prob(value.double())
        return MultivariateStudentT(self.df, centres, root, False).log_prob(value.double())

    def _distances(self, x: Tensor, means: Tensor, factors: Tensor) -> tuple[Tensor, Any]:
        suits = x.dtype == torch.float32 and backend.has_kernel(x) and backend.current() == "fast"
        if suits and passes_self_test("Gaussian", _trial):
            x = x.contiguous()
            arrays = (x.numpy(), means.numpy(), factors.numpy())
            values = kernel.distances(*arrays, torch.get_num_threads())
            return torch.from_numpy(values), partial(_kernel_moments, x, means, factors)
        targets = (means[:, None] @ factors)[:, 0]
        return plain_distances(x, factors, targets), partial(plain_moments, x)

    def mahalanobis(self, x: Tensor) -> Tensor:
        """The squared distance of each sample from each state.

        Parameters
        ----------
        x : (time, channel) tensor
            The prepared samples.

        Returns
        -------
        (time, state) tensor
            In standard deviations squared.
        """
        p, h, rest = self.natural[:3]
        if x.requires_grad:  # the kernel has no gradient in the samples themselves
            variables = self._variables(x)
            quadratic = torch.einsum("ta,kab,tb->tk", variables, p, variables)
            return quadratic - 2 * variables @ h.T + rest
        with torch.no_grad():
            means = e.expect(self.loc).detach()
            factors = torch.linalg.cholesky(e.expect(self.precision)).expand(*means.shape, -1)
            values, moments = self._distances(x.detach(), means, factors)
            values -= (means[:, None] @ factors).square().sum((1, 2))
        return Quadratic.apply(p, h, values, moments) + rest

    def log_prob(self, value: Tensor) -> Tensor:
        if value.dim() != 3 or value.shape[1] != 1:  # reshape it to (time, 1, channel)
            shape = torch.broadcast_shapes(value.shape[:-1], self.batch_shape)
            every = self.log_prob(value.expand(*shape, -1).reshape(-1, 1, value.shape[-1]))
            return every.reshape(*shape, -1).diagonal(dim1=-2, dim2=-1)
        if backend.current() == "plain":
            return self._stock_log_prob(value)
        distance, constant = self.mahalanobis(value[:, 0]), self.natural[3]
        if self.df is None:
            return torch.add(constant, distance, alpha=-0.5)
        kernel_of = _completed_student_kernel if augmentation.is_active() else student_log_kernel
        return constant + kernel_of(distance, self.natural[4], value.shape[-1])

    def moments(self) -> tuple[Tensor, Tensor]:
        """Each state's mean and the inverse of its precision.

        Returns
        -------
        tuple
            (state, channel) and (state, channel, channel).
        """
        last = slice(-self.batch_shape[-1], None)
        covariances = e.inverse(e.expect(self.precision)).expand(*self.loc.shape, -1)
        return self.loc[last], covariances[last]

    def sample(self, sample_shape: Shape = ()) -> Tensor:
        with torch.no_grad():
            noise = self.loc.new_empty(self.shape(torch.Size(sample_shape))).normal_()
            upper = torch.linalg.cholesky(self.precision).mT
            columns = noise.reshape(-1, *self.loc.shape).movedim(0, -1)
            draws = torch.linalg.solve_triangular(upper, columns, upper=True).movedim(-1, 0)
            return self.loc + heavy_tailed(draws.reshape(noise.shape), self.df)

    @torch.no_grad()
    def sample_given(self, states: Tensor) -> Tensor:
        """Draw one sample for each of these states.

        Parameters
        ----------
        states : (time,) tensor
            Each sample's state.

        Returns
        -------
        (time, channel) tensor
            In the prepared data's units.
        """
        draws = self.loc.new_empty(len(states), self.loc.shape[1])
        uppers = torch.linalg.cholesky(self.precision).mT.expand(*self.loc.shape, -1)
        for state, upper in enumerate(uppers):
            rows = (states == state).nonzero()[:, 0]
            noise = torch.randn(len(upper), len(rows), device=upper.device).to(upper)
            draws[rows] = torch.linalg.solve_triangular(upper, noise, upper=True).T
        return self.loc[states] + heavy_tailed(draws, self.df)


def heavy_tailed(draws: Tensor, df: Tensor | None) -> Tensor:
    """Turn zero-mean Gaussian vectors into Student-t ones, if there is a `df`."""
    if df is None:
        return draws
    return draws * Gamma(df / 2, df / 2).sample(draws.shape[:-1]).rsqrt()[..., None]


class StateAutoregression(StateGaussian):
    """x_t ~ Normal(A_k past_t + mean_k, precision_k), as a quadratic form in (x_t, past_t)."""

    def __init__(self, mean: Tensor, precision: Tensor, coefficients: Tensor, past: Tensor) -> None:
        super().__init__(mean, precision)
        self.coefficients, self.past = coefficients, past
        self._batch_shape = torch.Size([len(past), len(mean)])

    def _residual(self) -> Tensor:
        eye = torch.eye(self.loc.shape[1]).to(self.loc).expand(len(self.loc), -1, -1)
        return torch.cat([eye, -self.coefficients], -1)

    def _lift(self, p: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        residual = self._residual()
        return residual.mT @ p @ residual, (h[:, None] @ residual)[:, 0]

    def _variables(self, x: Tensor) -> Tensor:
        return torch.cat([x.double(), self.past], 1)

    def centres(self) -> Tensor:
        return self.loc + torch.einsum("kcp,tp->tkc", self.coefficients, self.past)

    def _distances(self, x: Tensor, means: Tensor, factors: Tensor) -> tuple[Tensor, Any]:
        both, targets = self._variables(x), (means[:, None] @ factors)[:, 0]
        values = plain_distances(both, self._residual().mT @ factors, targets)
        return values, partial(plain_moments, both)

    def sample(self, sample_shape: Shape = ()) -> Tensor:
        prediction = torch.einsum("kcp,tp->tkc", self.coefficients.detach(), self.past)
        return super().sample(sample_shape) + prediction


class GaussianByUnit(StateGaussian):
    """Gaussian states that differ between units, such as people. The unit -1 is the population.

    `natural` has a row for each unit and state, with the population's last.
    """

    _unit: Tensor  # (time,)

    def _states_of(self, p: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        """The means and precisions of one unit's states, from their first natural parameters."""
        raise NotImplementedError

    def of_units(self, units: Sequence[int]) -> list[StateGaussian]:
        """The states of each of these units."""
        # One split for all, since the gradient of each separate slice would be as large as the whole.
        rows = list(zip(*(parameter.split(self.batch_shape[1]) for parameter in self.natural)))
        states = {}
        for unit in set(units):
            states[unit] = StateGaussian(*self._states_of(*rows[unit][:2]))
            states[unit].natural = rows[unit]
        return [states[unit] for unit in units]

    def runs(self) -> list[tuple[StateGaussian, int]]:
        """For each run of samples from one unit, that unit's states and its length."""
        units, counts = torch.unique_consecutive(self._unit, return_counts=True)
        return list(zip(self.of_units(units.tolist()), counts.tolist()))

    def log_prob(self, value: Tensor) -> Tensor:
        runs = self.runs()
        parts = value.split([count for _, count in runs])
        return torch.cat([states.log_prob(part) for (states, _), part in zip(runs, parts)])

    def sample(self, sample_shape: Shape = ()) -> Tensor:
        draws = [states.sample((*sample_shape, count)) for states, count in self.runs()]
        return torch.cat(draws, len(sample_shape))


class GaussianByRecording(GaussianByUnit):
    """Gaussian states with precisions of their own in each recording, and the group's elsewhere."""

    def __init__(self, mean: Tensor, own: Tensor, group: Tensor, recording: Tensor) -> None:
        def stacked(read: Callable[[Tensor], Tensor]) -> Tensor:  # the group last, at index -1
            return torch.cat([read(own), read(group)[None]]).flatten(0, 1)

        statistics = {"value": stacked(e.expect), "log_det": stacked(e.expect_log_det)}
        copies = len(own) + 1
        repeated = {k: v.repeat(copies, *[1] * (v.dim() - 1)) for k, v in e.carried(mean).items()}
        means = e.carry(mean.repeat(copies, 1), repeated)
        super().__init__(means, e.carry(stacked(torch.detach), statistics))
        self._unit, self._mean = recording, e.expect(mean)
        self._batch_shape = torch.Size([len(recording), len(mean)])

    def _states_of(self, p: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        return self._mean, p
