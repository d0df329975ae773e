"""The general linear model's test statistic, and its null distribution by resampling.

The statistic is Wald's with a sandwich variance (HC2, MacKinnon and White 1985), which for two
groups is Welch's t. Residuals from the model without the effect (Freedman and Lane 1983) are
resampled in two ways. Shuffling them is exact if all have one distribution, however skewed.
Flipping their signs is right if they are symmetric, whatever their variances.
The larger of the two p-values is reported.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

_RANK_TOLERANCE = 1e-9
_VALUES_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class Problem:
    """Test ``contrast @ coefficients = 0`` in ``y = design @ coefficients + error``.

    `y` is (observation, entry), with NaN where a value is missing. Permutations stay within
    `blocks`. If `blocks` is None, nothing is permuted and only signs are flipped. Observations in
    the same one of the `clusters` may be correlated. Each of the `absorbed` groups has an intercept
    of its own, which is removed by subtracting its mean, so that the cost is linear in their number.
    """

    y: np.ndarray
    design: np.ndarray
    contrast: np.ndarray
    blocks: np.ndarray | None
    clusters: np.ndarray | None = None
    absorbed: np.ndarray | None = None


class _Groups:
    """Sums and means within groups of rows, for (..., row, entry) arrays."""

    def __init__(self, labels: np.ndarray) -> None:
        _, self.codes, self.sizes = np.unique(labels, return_inverse=True, return_counts=True)
        self._order = np.argsort(self.codes, kind="stable")

    def sums(self, values: np.ndarray) -> np.ndarray:
        """(..., group, entry)."""
        return np.add.reduceat(
            values[..., self._order, :], self.sizes.cumsum() - self.sizes, axis=-2
        )

    def centred(self, values: np.ndarray) -> np.ndarray:
        """The values less their group's mean."""
        return values - (self.sums(values) / self.sizes[:, None])[..., self.codes, :]


def _design(problem: Problem, rows: np.ndarray | slice) -> tuple[np.ndarray, _Groups | None]:
    """The design of these rows without the absorbed intercepts, and the groups that have those."""
    design = problem.design[rows]
    if problem.absorbed is None or not len(design):
        return design, None
    groups = _Groups(problem.absorbed[rows])
    centred = groups.centred(design)
    return centred * (np.abs(centred) > _RANK_TOLERANCE * np.abs(design).max(axis=0)), groups


def is_estimable(problem: Problem, rows: np.ndarray | slice = slice(None)) -> bool:
    """Whether the contrast is estimable from these rows, with residual degrees of freedom left."""
    (design, groups), contrast = _design(problem, rows), problem.contrast
    if not design.any():
        return False
    n_absorbed = len(groups.sizes) if groups else 0
    recovered = contrast @ np.linalg.pinv(design, _RANK_TOLERANCE) @ design
    has_spare = len(design) - n_absorbed > linalg.orth(design, _RANK_TOLERANCE).shape[1]
    return has_spare and np.allclose(recovered, contrast, atol=1e-6 * np.abs(contrast).max())


class Subset:
    """The model for the entries that have values in the same rows."""

    def __init__(self, problem: Problem, rows: np.ndarray, entries: np.ndarray) -> None:
        self.rows = rows
        self.entries = entries
        design, self._absorbed = _design(problem, rows)
        raw = problem.y[np.ix_(rows, entries)]
        y = self._centred(raw)
        self.basis = linalg.orth(design, _RANK_TOLERANCE)
        self.weights = problem.contrast @ np.linalg.pinv(design, _RANK_TOLERANCE)
        self.dof = len(design) - self.basis.shape[1]
        self.dof -= len(self._absorbed.sizes) if self._absorbed else 0
        # The weights span the part of the design that is tested.
        tested = linalg.orth(self.weights.T, _RANK_TOLERANCE)
        self.residuals = y - self.basis @ (self.basis.T @ y) + tested @ (tested.T @ y)
        self.total = np.sum(self.residuals**2, axis=0)
        self.explained = np.sum((tested.T @ y) ** 2, axis=0)
        self.effect = self.weights @ y
        is_constant = self.total <= 1e-24 * np.sum(raw**2, axis=0)
        self.residuals[:, is_constant] = 0
        self._floor = np.where(is_constant, 1, 1e-14 * self.total) * np.sum(self.weights**2)
        self._clusters = None if problem.clusters is None else _Groups(problem.clusters[rows])
        if self._clusters is None:
            self._variance_weights = self._sandwich()

    def _centred(self, y: np.ndarray) -> np.ndarray:
        return self._absorbed.centred(y) if self._absorbed else y

    def _sandwich(self) -> np.ndarray:
        """(contrast, contrast, row) weights that turn squared residuals into the effect's variance."""
        products = self.weights[:, None] * self.weights
        spare = 1 - np.sum(self.basis**2, axis=1)
        if self._absorbed:
            spare -= 1 / self._absorbed.sizes[self._absorbed.codes]
        # A row that the model fits exactly, as in a group of one, borrows the others' variance.
        is_exact = spare < 1e-8
        borrowed = products[..., is_exact].sum(axis=-1, keepdims=True) / self.dof
        return np.where(is_exact, 0, products / np.maximum(spare, 1e-8)) + borrowed

    def statistics(self, y: np.ndarray) -> np.ndarray:
        """t, or for several contrasts F, of (draw, row, entry) data."""
        effect = self.weights @ y
        errors = self._centred(y) - self.basis @ (self.basis.T @ y)
        size = len(self.weights)
        if self._clusters is None:
            flat = self._variance_weights.reshape(size * size, -1) @ errors**2
            variance = flat.reshape(len(y), size, size, -1)
        else:
            sums = np.stack([self._clusters.sums(row[:, None] * errors) for row in self.weights], 1)
            count = len(self._clusters.sizes)
            variance = np.einsum("dagm,dbgm->dabm", sums, sums) * count / max(count - 1, 1)
        if size == 1:
            return effect[:, 0] / np.sqrt(variance[:, 0, 0] + self._floor)
        variance = np.moveaxis(variance, -1, 1) + self._floor[:, None, None] * np.eye(size)
        effect = effect.swapaxes(1, 2)
        return np.sum(effect * np.linalg.solve(variance, effect[..., None])[..., 0], axis=-1) / size

    def flipped(self, signs: np.ndarray) -> np.ndarray:
        """The statistics under (draw, observation) signs."""
        return self.statistics(signs[:, self.rows, None] * self.residuals)

    def shuffled(self, orders: np.ndarray) -> np.ndarray:
        """The statistics under (draw, observation) permutations."""
        # Following a permutation past the missing rows leaves it uniform, and as near as it can
        # be to that of the other entries, whose correlation the corrections rely on.
        sources = orders[:, self.rows]
        while (is_missing := ~self.rows[sources]).any():
            sources = np.where(is_missing, np.take_along_axis(orders, sources, 1), sources)
        return self.statistics(self.residuals[(np.cumsum(self.rows) - 1)[sources]])


def subsets_of(problem: Problem) -> list[Subset]:
    """A `Subset` for each pattern of missing values that leaves the contrast estimable."""
    patterns, which = np.unique(np.isfinite(problem.y).T, axis=0, return_inverse=True)
    return [
        Subset(problem, rows, np.flatnonzero(which.ravel() == i))
        for i, rows in enumerate(patterns)
        if is_estimable(problem, rows)
    ]


def _signs(problem: Problem, n_draws: int, rng: np.random.Generator, may_list: bool) -> np.ndarray:
    """Random sign flips. If it `may_list` and they are few, every pattern but the identity."""
    units = np.arange(len(problem.y)) if problem.clusters is None else problem.clusters
    count = int(units.max()) + 1
    if may_list and count < 40 and 2**count <= n_draws:
        return np.array(list(itertools.product((1.0, -1.0), repeat=count))[1:])[:, units]
    return rng.choice((1.0, -1.0), (n_draws, count))[:, units]


def _orders(blocks: np.ndarray, n_draws: int, rng: np.random.Generator) -> np.ndarray:
    orders = np.empty((n_draws, len(blocks)), int)
    orders[:, np.argsort(blocks, kind="stable")] = np.argsort(blocks + rng.random(orders.shape))
    return orders


def nulls(
    problem: Problem,
    subsets: list[Subset],
    n_draws: int,
    seed: int | list[int],
    may_list: bool = True,
) -> list[Iterator[np.ndarray]]:
    """For each way of resampling, an iterator over chunks of (draw, entry) null statistics."""
    rng = np.random.default_rng(seed)
    n_rows, n_entries = problem.y.shape
    at_once = max(1, _VALUES_AT_ONCE // (n_rows * n_entries * len(problem.contrast)))
    ways: list[tuple[Callable[[Subset, np.ndarray], np.ndarray], np.ndarray]]
    ways = [(Subset.flipped, _signs(problem, n_draws, rng, may_list))]
    if problem.blocks is not None:
        ways.append((Subset.shuffled, _orders(problem.blocks, n_draws, rng)))

    def chunks(way: int) -> Iterator[np.ndarray]:
        resample, draws = ways[way]
        for start in range(0, len(draws), at_once):
            some = draws[start : start + at_once]
            found = np.zeros((len(some), n_entries))
            for subset in subsets:
                found[:, subset.entries] = resample(subset, some)
            yield found

    return [chunks(way) for way in range(len(ways))]
