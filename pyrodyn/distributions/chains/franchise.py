"""Exact updates of the sticky HDP's sites given a path, by the Chinese restaurant franchise.

With L slots, c = alpha + kappa and rho = kappa / c, row j of the transition matrix has the prior
Dirichlet(a_j), where a_jk = c (1 - rho) beta_k + c rho [j = k]. Integrating the rows out gives

    p(path) = prod_k beta_k^first_k  prod_j G(c) / G(c + n_j)  prod_jk G(a_jk + n_jk) / G(a_jk)

for the Gamma function G and the counts n of the moves. The last factor is a polynomial in a_jk.
Drawing one of its powers, the number of *tables* m_jk, leaves every site a conjugate conditional.
The method is that of Fox, Sudderth, Jordan and Willsky (2011), Annals of Applied Statistics 5:1020.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.distributions import Distribution

from pyrodyn._utils.errors import InputError

# Smaller probabilities are stored as this one, which the chain's scaled recursion can still take.
SMALLEST = 1e-29
_NEARLY_ONE = 1 - 1e-12
_WALK_STEPS = 4
_BURN_IN = 10  # updates that bring the sites from their first values to suit a first path


class Counts(NamedTuple):
    """How often a path opens a segment with each state, and how often it makes each move."""

    first: np.ndarray
    moves: np.ndarray

    @classmethod
    def of(cls, path: np.ndarray, bounds: np.ndarray, n_states: int) -> Self:
        """The counts of a (time,) path whose segments lie between `bounds`."""
        pairs = np.delete(path[:-1] * n_states + path[1:], bounds[1:-1] - 1)
        moves = np.bincount(pairs, minlength=n_states**2).reshape(n_states, n_states)
        return cls(np.bincount(path[bounds[:-1]], minlength=n_states), moves)


def log_dirichlet(concentration: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The logarithm of a Dirichlet draw along the last axis, finite for tiny concentrations too."""
    # A Gamma(a) variable is a Gamma(a + 1) one times U^(1 / a), and log U is minus an exponential.
    logs = np.log(rng.standard_gamma(concentration + 1))
    logs -= rng.standard_exponential(concentration.shape) / concentration
    logs -= logs.max(-1, keepdims=True)
    return logs - np.log(np.exp(logs).sum(-1, keepdims=True))


def _dirichlet(concentration: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.exp(log_dirichlet(concentration, rng).clip(min=np.log(SMALLEST)))


def _tables(
    customers: np.ndarray, concentration: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """In each cell, the sum over i < customers of Bernoulli(concentration / (concentration + i))."""
    sizes = customers.ravel()
    cell = np.repeat(np.arange(len(sizes)), sizes)
    earlier = np.arange(len(cell)) - (sizes.cumsum() - sizes)[cell]
    weight = concentration.ravel()[cell]
    opens = rng.random(len(cell)) * (weight + earlier) <= weight
    return np.bincount(cell[opens], minlength=len(sizes)).reshape(customers.shape)


def _concentration(
    prior: tuple[float, float],
    now: float,
    customers: np.ndarray,
    n_tables: int,
    rng: np.random.Generator,
) -> float:
    """A draw of c, whose likelihood is c^n_tables prod_j G(c) / G(c + customers_j).

    Each ratio is the integral of r^(c - 1) (1 - r)^(customers_j - 1). Given the r, c is Gamma.
    """
    served = customers[customers > 0]
    log_r = log_dirichlet(np.column_stack([np.full(len(served), now), served]), rng)[:, 0]
    return max(rng.standard_gamma(prior[0] + n_tables) / (prior[1] - log_r.sum()), SMALLEST)


@dataclass(frozen=True)
class Franchise:
    """The sites that remain when the rows are integrated out."""

    gamma: float
    concentration: float
    rho: float
    beta: np.ndarray

    def rows(self) -> np.ndarray:
        """The concentrations of the rows' priors."""
        staying = self.rho * np.eye(len(self.beta))
        return self.concentration * ((1 - self.rho) * self.beta + staying)

    def log_path(self, counts: Counts) -> float:
        """The log probability of a path that has these counts."""
        made = counts.moves > 0
        cells, total = self.rows()[made], self.concentration
        moves = special.gammaln(cells + counts.moves[made]) - special.gammaln(cells)
        rows = special.gammaln(total) - special.gammaln(total + counts.moves.sum(1))
        return float(counts.first @ np.log(self.beta) + moves.sum() + rows.sum())

    def weigh(
        self, counts: Counts, pair: list[int], rng: np.random.Generator | None
    ) -> tuple[float, Self]:
        """The chain's part in a split or a merge: log p(path, shares) / q(shares), and the sites.

        The two slots share out their total weight in `beta`: anew if there is an `rng`. The shares'
        prior is Beta(gamma / L, gamma / L), and q adds the tables that each slot can expect.
        """
        total = self.beta[pair].sum()
        typical = self.concentration * (1 - self.rho) * total / 2
        arrivals = (counts.moves - np.diag(counts.moves.diagonal()))[:, pair]
        expected = typical * (special.digamma(typical + arrivals) - special.digamma(typical))
        tables = counts.first[pair] + expected.sum(0)
        proposal, beta = self.gamma / len(self.beta) + tables, self.beta.copy()
        if rng is not None:
            beta[pair] = (total * _dirichlet(proposal, rng)).clip(min=SMALLEST)
        shared = replace(self, beta=beta)
        prior_over_q = special.betaln(*proposal) - tables @ np.log(beta[pair] / total)
        return shared.log_path(counts) + float(prior_over_q), shared


class StickyUpdates:
    """Gibbs updates of `sites`, from the priors or fixed values of the three hyperparameters."""

    hyperparameters = ("gamma", "concentration", "rho")
    sites = (*hyperparameters, "beta", "transition")

    def __init__(self, priors: Mapping[str, Distribution], fixed: Mapping[str, Tensor]) -> None:
        self._priors: dict[str, tuple[float, float]] = {}
        self._fixed: dict[str, float] = {}
        for name in self.hyperparameters:
            if name in priors:
                self._priors[name] = _prior_numbers(name, priors[name])
            else:
                self._fixed[name] = _fixed_number(name, fixed[name])
        if not {"beta", "transition"} <= priors.keys():
            raise InputError(
                "StickyHDP must learn 'beta' and 'transition'. Leave them out of priors=, or use "
                "dynamics.Markov()."
            )

    def first(self, counts: Counts, rng: np.random.Generator) -> dict[str, Tensor]:
        """Values for a chain to start from, which suit a path with these counts."""
        size = len(counts.first)
        numbers = {"gamma": 1.0, "concentration": 10.0, "rho": 0.9} | self._fixed
        now = Franchise(beta=np.full(size, 1 / size), **numbers)
        for _ in range(_BURN_IN):
            now = self.moved(now, counts, rng)
        return self.draw(now, counts, rng)

    def collapsed(self, values: Mapping[str, Tensor]) -> Franchise:
        """The sites other than the rows."""
        numbers = {name: float(values[name]) for name in self._priors} | self._fixed
        return Franchise(beta=values["beta"].cpu().numpy(), **numbers)

    def draw(self, now: Franchise, counts: Counts, rng: np.random.Generator) -> dict[str, Tensor]:
        """Every site's next value. The rows come last, since the other draws integrate them out."""
        now = self.moved(now, counts, rng)
        values = {name: getattr(now, name) for name in (*self._priors, "beta")}
        values["transition"] = _dirichlet(now.rows() + counts.moves, rng)
        return {name: torch.tensor(value, dtype=torch.float64) for name, value in values.items()}

    def moved(self, now: Franchise, counts: Counts, rng: np.random.Generator) -> Franchise:
        """One update of the hyperparameters and `beta`."""
        now = self._walked(now, counts, rng)
        gamma, concentration, rho, size = now.gamma, now.concentration, now.rho, len(now.beta)
        tables = _tables(counts.moves, now.rows(), rng)
        # A table on the diagonal came from kappa or from beta, and only the latter inform beta.
        overrides = rng.binomial(tables.diagonal(), rho / (rho + now.beta * (1 - rho)))
        considered = tables.sum(0) - overrides
        if prior := self._priors.get("concentration"):
            departures = counts.moves.sum(1)
            concentration = _concentration(prior, concentration, departures, tables.sum(), rng)
        if prior := self._priors.get("rho"):
            rho = rng.beta(prior[0] + overrides.sum(), prior[1] + considered.sum())
            rho = float(np.clip(rho, SMALLEST, _NEARLY_ONE))
        from_beta = considered + counts.first
        if prior := self._priors.get("gamma"):  # the same argument a level up, without beta
            n_tables = _tables(from_beta, np.full(size, gamma / size), rng).sum()
            gamma = _concentration(prior, gamma, from_beta.sum(keepdims=True), n_tables, rng)
        return Franchise(gamma, concentration, rho, _dirichlet(gamma / size + from_beta, rng))

    def _walked(self, now: Franchise, counts: Counts, rng: np.random.Generator) -> Franchise:
        """Metropolis steps in log concentration and logit rho, which many tables would pin down."""

        def log_target(point: Franchise) -> float:  # with the Jacobians of those coordinates
            shape, rate = self._priors.get("concentration", (0, 0))
            stays, leaves = self._priors.get("rho", (0, 0))
            log_prior = shape * np.log(point.concentration) - rate * point.concentration
            log_prior += special.xlogy(stays, point.rho) + leaves * np.log1p(-point.rho)
            return log_prior + point.log_path(counts)

        height = log_target(now)
        for _ in range(_WALK_STEPS):
            steps, other = rng.normal(size=2) * 10 ** rng.uniform(-1, 0.3, 2), now
            if "concentration" in self._priors:
                other = replace(other, concentration=now.concentration * np.exp(steps[0]))
            if "rho" in self._priors:
                other = replace(other, rho=special.expit(special.logit(now.rho) + steps[1]))
            is_inside = other.rho <= _NEARLY_ONE and other.concentration >= SMALLEST
            if is_inside and (there := log_target(other)) > height - rng.standard_exponential():
                now, height = other, there
        return now

    def log_prior(self, values: Mapping[str, Tensor]) -> float:
        """The log prior that these updates assume, up to a constant, to check against a program."""
        now = self.collapsed(values)
        total = _log_dirichlet_density(np.full(len(now.beta), now.gamma / len(now.beta)), now.beta)
        total += _log_dirichlet_density(now.rows(), values["transition"].cpu().numpy())
        for name, (first, second) in self._priors.items():
            value = getattr(now, name)
            total += (first - 1) * np.log(value)
            total += (second - 1) * np.log1p(-value) if name == "rho" else -second * value
        return total

    @staticmethod
    def log_chain(values: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """The log initial and transition probabilities that these updates assume."""
        return values["beta"].log(), values["transition"].log()


def _log_dirichlet_density(concentration: np.ndarray, value: np.ndarray) -> float:
    inside = (concentration - 1) * np.log(value) - special.gammaln(concentration)
    return float(inside.sum() + special.gammaln(concentration.sum(-1)).sum())


def _prior_numbers(name: str, prior: Distribution) -> tuple[float, float]:
    """The two parameters of a Beta prior on rho, or of a Gamma prior on either concentration."""
    family = "Beta" if name == "rho" else "Gamma"
    if type(prior).__name__ != family:
        raise InputError(
            f"StickyHDP cannot sample {name!r} under a {type(prior).__name__} prior. Give it a "
            f"{family} distribution or a fixed value."
        )
    fields = ("concentration1", "concentration0") if name == "rho" else ("concentration", "rate")
    first, second = (float(getattr(prior, field)) for field in fields)
    return first, second


def _fixed_number(name: str, value: Tensor) -> float:
    number = float(value)
    if not (0 <= number <= _NEARLY_ONE if name == "rho" else 0 < number < np.inf):
        wanted = "at least 0 and below 1" if name == "rho" else "positive"
        raise InputError(f"StickyHDP needs {name!r} to be {wanted}; got {number}.")
    return number
