"""A first guess at modes that mix, grown one mode at a time.

An HMM spends its states on the commonest mixtures, and misses a mode that never dominates. Here
short windows are described by a few typical *recipes*: positive weights on the modes' covariances.
A mode that stands for two leaves errors that neighbouring windows share, and is split along them.
The updates are those of positive semidefinite tensor factorisation (Yoshii et al. 2013, ICML).
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrodyn.data import spans
from pyrodyn.training.starts import kmeans
from pyrodyn.training.starts.problem import StartProblem

_WINDOW = 8  # samples
_MOST_RECIPES = 64
_ROUNDS = 3  # of assigning windows to recipes, after each split
_UPDATES = 4  # of the modes and recipes, for each assignment
_POWER_STEPS = 12
_MOST_WINDOWS = 3200
_WINDOWS_AT_ONCE = 64
_LEAST_WINDOWS = 16  # for each mode
_SPLIT = 0.7  # the largest relative change that a split makes to a variance
_FLOOR = 1e-4  # of a weight, and of a whitened variance


def _power(matrices: Tensor, exponent: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrices.double())
    return (vectors * values.clamp(min=1e-9).pow(exponent)[..., None, :] @ vectors.mT).float()


def _packed(matrices: Tensor) -> Tensor:
    """Symmetric matrices as vectors with the same inner products."""
    size = matrices.shape[-1]
    rows, columns = torch.triu_indices(size, size)
    entries = matrices.flatten(-2).index_select(-1, rows * size + columns)
    return entries * torch.where(rows == columns, 1.0, 2**0.5)


def _unpacked(vector: Tensor, size: int) -> Tensor:
    rows, columns = torch.triu_indices(size, size)
    half = vector.new_zeros(size, size)
    half[rows, columns] = vector * torch.where(rows == columns, 0.5, 0.5**0.5)
    return half + half.T


class _Error(NamedTuple):
    """A (channel, channel) `change` to a mode, and each window's `demand` for it."""

    strength: float
    change: Tensor
    demand: Tensor


@dataclass
class _Factorisation:
    """(window, time, channel) samples, their scatter, and the recipe that each one follows."""

    windows: Tensor
    scatter: Tensor
    modes: Tensor
    recipes: Tensor
    labels: Tensor
    bases: dict[int, Tensor] = field(default_factory=dict)  # where each mode's last search ended

    def _precisions(self) -> tuple[Tensor, Tensor]:
        """Each recipe's precision, and the log determinant of its covariance."""
        factors = torch.linalg.cholesky(torch.tensordot(self.recipes, self.modes, 1))
        return torch.cholesky_inverse(factors), 2 * factors.diagonal(0, 1, 2).log().sum(1)

    def assign(self) -> None:
        """Give each window the recipe under which it is most likely."""
        precisions, log_dets = self._precisions()
        self.labels = (self.scatter @ precisions.flatten(1).T + log_dets).argmin(1)

    def update(self) -> None:
        """Raise the likelihood in the modes and recipes, given the assignments."""
        used, self.labels = self.labels.unique(return_inverse=True)
        self.recipes, counts = self.recipes[used], self.labels.bincount().float()
        sums = self.scatter.new_zeros(len(used), self.scatter.shape[1])
        sums.index_add_(0, self.labels, self.scatter)
        observed = (sums / counts[:, None]).unflatten(1, self.modes.shape[1:])
        for _ in range(_UPDATES):
            precisions = self._precisions()[0]
            # The gradient in a recipe's covariance is the difference of these two.
            pull, push = (precisions @ observed @ precisions).flatten(1), precisions.flatten(1)
            flat, shares = self.modes.flatten(1), (self.recipes * counts[:, None]).T
            self.recipes = (self.recipes * (pull @ flat.T) / (push @ flat.T)).clamp(min=_FLOOR)
            # The new mode M solves M push M = mode pull mode.
            pull, push = ((shares @ part).view_as(self.modes) for part in (pull, push))
            root, inverse_root = _power(push, 0.5), _power(push, -0.5)
            middle = _power(root @ self.modes @ pull @ self.modes @ root, 0.5)
            self.modes = inverse_root @ middle @ inverse_root + _FLOOR * torch.eye(len(root[0]))

    def settle(self) -> None:
        """Alternate `update` and `assign` for a few rounds."""
        for _ in range(_ROUNDS):
            self.update()
            self.assign()

    def _shared_error(self, mode: int, precisions: Tensor, solved: Tensor) -> _Error:
        """The change to a mode that neighbouring windows most agree on, by power iteration."""
        root, inverse_root = _power(self.modes[mode], 0.5), _power(self.modes[mode], -0.5)
        share = self.recipes[:, mode]
        # Each window's gradient in the mode, in the frame in which that mode is the identity.
        y = solved @ root * (share[self.labels, None, None] / solved.shape[1]).sqrt()
        errors = torch.cat([_packed(block.mT @ block) for block in y.split(_WINDOWS_AT_ONCE)])
        errors -= _packed(root @ precisions @ root * share[:, None, None])[self.labels]
        errors -= errors.mean(0)
        # Other weights on the present modes would mend some errors, which call for no new mode.
        present = torch.linalg.qr(_packed(inverse_root @ self.modes @ inverse_root).T)[0]

        is_known = mode in self.bases
        basis = self.bases[mode] if is_known else torch.randn(errors.shape[1], 3)
        for _ in range(_POWER_STEPS // 4 if is_known else _POWER_STEPS):
            basis = torch.linalg.qr(basis - present @ (present.T @ basis))[0]
            scores = errors @ basis.contiguous()
            neighbours = scores.roll(1, 0) + scores.roll(-1, 0) + scores / 2
            basis = (neighbours.T @ errors).T
        self.bases[mode] = basis
        strengths, turns = torch.linalg.eigh(scores.T @ neighbours)
        strength = float(strengths[-1] / errors.norm().square().clamp(min=1e-30))
        change = _unpacked(basis @ turns[:, -1], len(root))
        change = _SPLIT * change / torch.linalg.matrix_norm(change, 2).clamp(min=1e-30)
        return _Error(strength, root @ change @ root, (scores + neighbours) @ turns[:, -1])

    def split(self) -> None:
        """Make two modes of the one with the strongest shared error."""
        precisions = self._precisions()[0]
        solved = torch.empty_like(self.windows)
        for recipe, precision in enumerate(precisions):
            solved[self.labels == recipe] = self.windows[self.labels == recipe] @ precision
        found = [self._shared_error(k, precisions, solved) for k in range(len(self.modes))]
        mode = int(np.argmax([error.strength for error in found]))
        _, change, demand = found[mode]
        del self.bases[mode]
        self.modes = torch.cat([self.modes, (self.modes[mode] + change)[None]])
        self.modes[mode] -= change

        # Each recipe becomes three: with more of the old mode, with both alike, and more of the new.
        level = torch.bucketize(demand, demand.std() * torch.tensor([-0.4, 0.4]))
        self.labels = 3 * self.labels + level
        new_share = torch.tensor([0.15, 0.5, 0.85]).repeat(len(self.recipes))
        recipes = self.recipes.repeat_interleave(3, 0)
        self.recipes = torch.cat([recipes, (recipes[:, mode] * new_share)[:, None]], 1)
        self.recipes[:, mode] *= 1 - new_share
        if len(self.recipes) > _MOST_RECIPES:
            self.update()
            self.recipes = self.recipes[self.labels.bincount().argsort()[-_MOST_RECIPES:]]
            self.assign()


def purest_moments(problem: StartProblem) -> Iterator[Tensor]:
    """One guess that gives each mode the windows in which it is purest, and leaves out the rest."""
    batch, n_modes = problem.batch, problem.n_states
    segments = spans.from_bounds(batch.bounds)
    affordable = batch.n_samples // (2 * _LEAST_WINDOWS * n_modes)
    length = max(1, min(_WINDOW, affordable, int(np.median(spans.lengths(segments)))))
    whole = spans.cut(segments, length)
    whole = whole[spans.lengths(whole) == length]
    if n_modes == 1 or len(whole) < _LEAST_WINDOWS * n_modes:
        yield from kmeans.on_samples(problem)
        return
    if len(whole) > _MOST_WINDOWS:  # runs of neighbours, from all over the data
        position = np.arange(len(whole)) % 64 / 64
        whole = whole[position < _MOST_WINDOWS / len(whole)]
    rows = spans.indices(whole).reshape(-1, length)
    _, white = kmeans.centred_and_white(batch)
    windows = torch.tensor(white[rows].clip(-8, 8), dtype=torch.float32)
    if problem.learn_mean:  # beside a constant channel, the second moments include the first
        windows = torch.nn.functional.pad(windows, (0, 1), value=1.0)
    count, _, size = windows.shape

    scatter = (windows.mT @ windows / length).flatten(1)
    one_mode = (torch.eye(size)[None], torch.ones(1, 1), torch.zeros(count, dtype=torch.long))
    mixture = _Factorisation(windows, scatter, *one_mode)
    for _ in range(n_modes - 1):
        mixture.split()
        mixture.settle()

    power = mixture.recipes * mixture.modes.diagonal(0, 1, 2).sum(1)
    shares = (power / power.sum(1, keepdim=True))[mixture.labels]
    enough = min(count // n_modes, max(count // (4 * n_modes), 10 * size // length))
    weights = np.zeros((batch.n_samples, n_modes))
    for mode, purest in enumerate(shares.topk(enough, dim=0).indices.T.numpy()):
        weights[rows[purest], mode] = 1
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1)
    yield torch.as_tensor(weights, device=batch.observed.device)
