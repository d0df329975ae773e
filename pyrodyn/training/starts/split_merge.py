"""The split-and-merge search for the best states, with each short window held to one state.

A window's Gaussian log likelihood is linear in its scatter matrix. So once those are stored, giving
every window to its best state takes one matrix product: a small fraction of a training pass. That
pays for many moves between local optima, and the best grouping of the windows leads to the best fit.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from pyrodyn.data import spans
from pyrodyn.data.batch import Batch
from pyrodyn.training.starts.kmeans import (
    MOST_FEATURES,
    centred_and_white,
    in_order_of_time,
    whitening,
)
from pyrodyn.training.starts.problem import StartProblem

_STORED_VALUES = 16_000_000  # of the windows' scatter matrices
_MOST_SAMPLES = 400_000
_SURPLUS = 4  # groups for each state at the outset
_ROUNDS = 6  # of splitting groups and merging them back
_PATIENCE = 3  # rounds in a row that gain nothing
_QUICK_STEPS, _FULL_STEPS = 6, 25
_POWER_STEPS = 8  # towards the leading principal direction
_SETTLED = 2e-3  # the share of windows that still move
_LEVEL = 1e-3  # the least gain that counts as an improvement, in nats per sample


def window_length(n_channels: int) -> int:
    """Samples in a window: enough to tell states apart, and no more than a usual visit."""
    return int(np.clip(n_channels // 2, 5, 25))


def capacity(n_channels: int) -> int:
    """The most samples that a search should be given."""
    size = min(n_channels, MOST_FEATURES)
    n_windows = _STORED_VALUES // (size * (size + 1) // 2)
    return min(_MOST_SAMPLES, n_windows * window_length(n_channels))


class WindowScatters:
    """The lower triangle of each window's scatter matrix, for whitened samples.

    With means, a constant channel is appended. The determinant of the second moment is then that
    of the covariance about the mean, and one set of formulas serves both cases.
    """

    def __init__(self, batch: Batch, with_means: bool, runs: np.ndarray | None = None) -> None:
        """No window crosses the edge of one of the `runs`, which are by default the sequences."""
        x = batch.observed.cpu()
        centre = batch.data.mean.cpu() * with_means
        whiten = torch.as_tensor(whitening(batch.data.second_moment(with_means).cpu().numpy()))
        if batch.history.shape[1]:  # autoregressive states differ in how samples follow their past
            x = torch.as_tensor(centred_and_white(batch)[1])
            centre, whiten = x.new_zeros(()), torch.eye(x.shape[1]).to(x)
        self.size = whiten.shape[1] + with_means
        runs = spans.from_bounds(batch.bounds) if runs is None else runs
        self.spans = spans.cut(runs, window_length(x.shape[1]))
        self.counts = torch.as_tensor(spans.lengths(self.spans), dtype=torch.float32)
        self._rows, self._columns = torch.tril_indices(self.size, self.size)
        triangle = self._rows * self.size + self._columns
        self.scatters = self.counts.new_empty(len(self.spans), len(triangle))
        for which, rows in spans.by_length(self.spans):
            which_blocks = torch.as_tensor(which).split(256)
            for part, own in zip(which_blocks, torch.as_tensor(rows).split(256)):
                white = ((x[own] - centre) @ whiten).float()
                white = torch.nn.functional.pad(white, (0, int(with_means)), value=1.0)
                self.scatters[part] = (white.mT @ white).flatten(1).index_select(1, triangle)

    def totals(self, labels: Tensor, n_groups: int, which: Tensor | slice = slice(None)) -> Tensor:
        """For each group, its windows' summed scatter and then their number of samples."""
        shares = torch.nn.functional.one_hot(labels[which], n_groups).float().T
        scatters, counts = shares @ self.scatters[which], shares @ self.counts[which, None]
        return torch.cat([scatters, counts], 1).double()

    def _factors(self, totals: Tensor) -> Tensor:
        """The Cholesky factor of each group's second moment, shrunk a little towards the study's."""
        lower = totals.new_zeros(len(totals), self.size, self.size)
        lower[:, self._rows, self._columns] = totals[:, :-1]
        lower.diagonal(dim1=1, dim2=2).add_(self.size / 10)
        return torch.linalg.cholesky(lower / (totals[:, -1:, None] + self.size))

    def misfit(self, totals: Tensor) -> Tensor:
        """Minus each group's log likelihood at its best, up to a constant."""
        log_roots = self._factors(totals).diagonal(dim1=1, dim2=2).log().sum(1)
        return (totals[:, -1] + self.size) * log_roots

    def costs(self, totals: Tensor) -> Tensor:
        """Minus the log likelihood of each window under each group, as (window, group)."""
        factors = self._factors(totals)
        precisions = torch.cholesky_inverse(factors)[:, self._rows, self._columns]
        weights = torch.where(self._rows == self._columns, precisions / 2, precisions)
        log_roots = factors.diagonal(dim1=1, dim2=2).log().sum(1)
        return torch.addr(self.scatters @ weights.float().T, self.counts, log_roots.float())


class Grouping:
    """A group for each window, and the groups' totals."""

    def __init__(self, windows: WindowScatters, labels: Tensor, n_groups: int) -> None:
        self.windows = windows
        self.labels = labels
        self.totals = windows.totals(labels, n_groups)

    @property
    def misfit(self) -> float:
        """The negative log likelihood up to a constant, in nats per sample. Lower is better."""
        return float(self.windows.misfit(self.totals).sum() / self.totals[:, -1].sum())

    def settle(self, n_steps: int) -> "Grouping":
        """Move each window to its best group and refit the groups, as in Lloyd's k-means."""
        windows, n_groups = self.windows, len(self.totals)
        for _ in range(n_steps):
            before, self.labels = self.labels, windows.costs(self.totals).argmin(1)
            moved = (self.labels != before).nonzero()[:, 0]
            self.totals += windows.totals(self.labels, n_groups, moved)
            self.totals -= windows.totals(before, n_groups, moved)
            if len(moved) <= _SETTLED * len(before):
                break
        return self

    def merge(self, n_groups: int) -> "Grouping":
        """Join the two groups whose union loses least, until `n_groups` are left."""
        windows = self.windows
        own = windows.misfit(self.totals)

        def losses(group: int) -> Tensor:
            row = windows.misfit(self.totals + self.totals[group]) - own - own[group]
            row[group] = torch.inf
            return row

        table = torch.stack([losses(group) for group in range(len(own))])
        while len(own) > n_groups:
            kept, freed = sorted(divmod(int(table.argmin()), len(own)))
            self.totals[kept] += self.totals[freed]
            own[kept] = windows.misfit(self.totals[kept, None])[0]
            table[kept] = table[:, kept] = losses(kept)
            rest = torch.arange(len(own)) != freed
            self.totals, own, table = self.totals[rest], own[rest], table[rest][:, rest]
            self.labels = self.labels.where(self.labels != freed, kept)
            self.labels = self.labels - (self.labels > freed).long()
        return self

    def halved(self, rng: np.random.Generator) -> "Grouping":
        """Each group cut in two at a random time, which parts recordings that share a state."""
        n_groups, labels = len(self.totals), self.labels.clone()
        for group in range(n_groups):
            members = (self.labels == group).nonzero()[:, 0]
            turned = members.roll(int(rng.integers(max(1, len(members)))))
            labels[turned[: int(rng.uniform(0.1, 0.5) * len(members))]] += n_groups
        return Grouping(self.windows, labels, 2 * n_groups)

    def parted(self, rng: np.random.Generator) -> "Grouping":
        """Each group cut in two along the direction in which its windows' scatters vary most.

        With many channels, a random half fits its own windows so well that none ever leaves it.
        """
        windows, n_groups, labels = self.windows, len(self.totals), self.labels.clone()
        for group in range(n_groups):
            members = (self.labels == group).nonzero()[:, 0]
            scatters, counts = windows.scatters[members], windows.counts[members, None]
            deviations = scatters - counts * (scatters.sum(0) / counts.sum().clamp(min=1))
            # Unit length, so that a few loud windows do not set the direction.
            deviations = torch.nn.functional.normalize(deviations, dim=1)
            scores = torch.as_tensor(rng.normal(size=len(members))).to(deviations)
            for _ in range(_POWER_STEPS):
                scores = deviations @ (deviations.T @ scores)
                scores = torch.nn.functional.normalize(scores - scores.mean(), dim=0)
            labels[members[scores > 0]] += n_groups
        return Grouping(windows, labels, 2 * n_groups)


def _split_and_merged(best: Grouping, rng: np.random.Generator) -> Grouping:
    """Split every group in two and merge the groups back, for as long as that pays."""
    n_groups, failures = len(best.totals), 0
    for turn in range(_ROUNDS):
        split = best.halved(rng) if turn % 2 else best.parted(rng)
        trial = split.settle(_QUICK_STEPS).merge(n_groups).settle(_FULL_STEPS)
        failures = 0 if trial.misfit < best.misfit - _LEVEL else failures + 1
        best = min(best, trial, key=lambda grouping: grouping.misfit)
        if failures == _PATIENCE:
            break
    return best


def _as_guess(grouping: Grouping, problem: StartProblem) -> Tensor:
    labels = grouping.labels.repeat_interleave(grouping.windows.counts.long())
    return in_order_of_time(labels.numpy(), problem.n_states, problem.batch)


def from_stretches(problem: StartProblem) -> Iterator[Tensor]:
    """One guess for a large study.

    The search starts with too many groups, one for each stretch of the study, so that no kind of
    activity is missed. It merges those down to the number of states.
    """
    windows, n_states = WindowScatters(problem.batch, problem.learn_mean), problem.n_states
    count, n_groups = len(windows.counts), _SURPLUS * n_states
    stretches = (torch.arange(count) * n_groups // count).roll(int(problem.rng.integers(count)))
    first = Grouping(windows, stretches, n_groups).settle(_QUICK_STEPS)
    first.merge(2 * n_states).settle(_QUICK_STEPS).merge(n_states).settle(_FULL_STEPS)
    yield _as_guess(_split_and_merged(first, problem.rng), problem)


def from_path(problem: StartProblem) -> Iterator[Tensor]:
    """One guess that may improve on the problem's path, or none.

    It is the way out of the usual local optimum, in which one state does the work of two.
    """
    batch, path = problem.batch, np.asarray(problem.path)
    visits = spans.from_bounds(np.union1d(batch.bounds, np.flatnonzero(np.diff(path)) + 1))
    if len(visits) * window_length(batch.data.n_channels) > 4 * capacity(batch.data.n_channels):
        return  # the path flickers, and a matrix for each of its visits would take too much memory
    windows = WindowScatters(batch, problem.learn_mean, visits)
    labels = torch.as_tensor(path[windows.spans[:, 0]]).long()
    first = Grouping(windows, labels, problem.n_states).settle(_FULL_STEPS)
    best = _split_and_merged(first, problem.rng)
    if best.misfit < first.misfit - _LEVEL:
        yield _as_guess(best, problem)
