"""How the HMM's state moves, for ``HMM(dynamics=...)``."""

import inspect
from collections.abc import Sequence

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.parts import Part
from pyrodyn._utils.validation import names_from, positive, require_int
from pyrodyn.data.batch import Batch, Context, Summary
from pyrodyn.distributions import (
    Chain,
    Dirichlet,
    DurationChain,
    PrecisionNormal,
    expect_log,
    logit_transitions,
)
from pyrodyn.distributions.chains.franchise import StickyUpdates
from pyrodyn.distributions.chains.logit import with_stays
from pyrodyn.distributions.chains.semi_markov import age_bins
from pyrodyn.models import defaults

__all__ = ["Chain", "Driven", "Dynamics", "Markov", "SemiMarkov", "StickyHDP", "expect_log"]

_PEOPLE = ("subject", "recording")


class Dynamics(Part):
    """Subclass this and write `chain` to give the HMM other dynamics.

    Other Parameters
    ----------------
    batch : core.Batch
        The samples and their covariates, for a `chain` that takes a second argument.
    """

    def chain(self, n_states: int) -> Chain | DurationChain:
        """Sample any parameters with ``pyro.sample``, and return the `Chain` that they define.

        A chain with memory has more hidden states than `n_states`, such as pairs of states.
        Give the method a second argument to be passed the batch, with its covariates.

        Parameters
        ----------
        n_states : int
            The number of states.

        Returns
        -------
        Chain or DurationChain
            Log probabilities for each step of one prepared sample.
        """
        raise NotImplementedError(f"{type(self).__name__} must define chain(n_states).")

    def __call__(self, n_states: int, batch: Batch) -> Chain | DurationChain:
        """The chain for a batch. Model functions call this."""
        second = list(inspect.signature(self.chain).parameters.values())[1:2]
        if second and (second[0].name == "batch" or second[0].default is second[0].empty):
            return self.chain(n_states, batch)  # type: ignore[call-arg]
        return self.chain(n_states)


def _required(batch: Batch | None, part: Dynamics) -> Batch:
    if batch is None:
        raise InputError(f"{part!r} reads covariates. Call it as dynamics(n_states, batch).")
    return batch


class Markov(Dynamics):
    """A first-order chain, with flat priors on ``initial`` and on each row of ``transition``.

    With `by`, ``transition`` is (level, state, state_2). With `pooled`, its rows vary about those of
    ``population``, by as much as the data suggest:

        population[i] ~ Dirichlet(1)            concentration[i] ~ LogNormal(log 100, 2)
        transition[level, i] ~ Dirichlet(concentration[i] population[i])

    A new level gets a matrix of its own when it is decoded, and a score integrates that out. Without
    pooling it gets the mean of the levels' matrices.

    Parameters
    ----------
    by : str, optional
        A label such as "group" or "subject", a covariate, an event, or "recording".
    pooled : bool, optional
        By default, True for subjects and recordings.
    """

    by = pooled = None  # for subclasses whose constructors do not call this one

    def __init__(self, by: str | None = None, pooled: bool | None = None) -> None:
        self.by = None if by is None else names_from("by", [by])[0]
        self.pooled = pooled
        self.covariates = () if self.by in (None, "recording") else (str(self.by),)
        if self.by is not None:
            square = ("state", "state_2")
            self.dims = {
                "transition": (self.by, *square),
                "population": square,
                "concentration": square[:1],
            }
            self.personal = {"transition": self.by} if self._is_pooled() else {}

    def _is_pooled(self) -> bool:
        return self.by in _PEOPLE if self.pooled is None else self.pooled

    def __repr__(self) -> str:
        return "Markov()" if type(self) is Markov and self.by is None else super().__repr__()

    def coords(self, data: Summary) -> dict[str, list[str]]:
        return {name: data.covariate(name).labels for name in self.covariates}

    def chain(self, n_states: int, batch: Batch | None = None) -> Chain:
        if self.by is None:
            initial, transition = defaults.initial(n_states), defaults.transition(n_states)
            return Chain(expect_log(initial), expect_log(transition))
        n_levels, level = self._levels(self.by, _required(batch, self))
        initial = defaults.initial(n_states)
        rows, population = torch.ones(n_states, n_states), None
        if self._is_pooled() and n_states > 1:
            population = pyro.sample("population", dist.Dirichlet(rows))
            typical = torch.full((n_states,), 100.0).log()
            concentration = pyro.sample("concentration", dist.LogNormal(typical, 2.0))
            rows = concentration[:, None] * population
        prior = dist.Dirichlet(rows.expand(n_levels, -1, -1))
        transition = pyro.sample("transition", prior)
        if population is None:
            population = transition.mean(0)
        # The population's matrix comes last, where the level -1 finds it. Training never uses it.
        matrices = torch.cat([expect_log(transition), expect_log(population.detach())[None]])
        return Chain(expect_log(initial), matrices, conditions=level)

    def _levels(self, by: str, batch: Batch) -> tuple[int, Tensor]:
        """The number of levels of `by`, and each sample's level."""
        if not (count := batch.data.n_levels(by)):
            raise InputError(f"{by!r} has too many values for a matrix each. Use dynamics.Driven.")
        return count, Context(batch, None).codes(by)


class Driven(Dynamics):
    """Transitions that follow covariates u_t, by a multinomial logit.

        P(s_t = k | s_t-1 = j) = softmax over k of (a[j, k] + effect[j, k] . u_t)

    Staying is the reference: a[j, j] and effect[j, j] are zero. ``fit.parameters["effect"]`` is
    (state, state_2, covariate): the change in a move's log odds per unit of the covariate.
    ``transition`` is the matrix with numbers at their mean, and text at its first level.
    The site ``logit_weights`` holds the weights for standardised covariates, with a ~ Normal(-2, 3^2).

    Parameters
    ----------
    covariates : list of str
        Covariates, labels or events. Text gets an indicator for each level but the first.
    scale : float
        The prior standard deviation of an effect, per standard deviation of its covariate.
    """

    dims = {"logit_weights": ("state", "logit_weight"), "effect": ("state", "state_2", "covariate")}
    caveat = "the transitions' log probabilities are expanded to second order"

    def __init__(self, covariates: Sequence[str] | str, scale: float = 1.5) -> None:
        self.covariates = names_from("covariates", covariates)
        self.scale = positive("scale", scale)

    def coords(self, data: Summary) -> dict[str, list[str]]:
        return {"covariate": data.columns(self.covariates)}

    def chain(self, n_states: int, batch: Batch | None = None) -> Chain:
        batch = _required(batch, self)
        if n_states == 1:
            return Markov().chain(1)
        covariates = batch.covariates.design(self.covariates)
        design = torch.nn.functional.pad(covariates, (1, 0), value=1.0)
        n_effects = design.shape[1] - 1

        initial = defaults.initial(n_states)
        centre = design.new_tensor([-2.0] + [0.0] * n_effects).repeat(n_states - 1)
        spread = design.new_tensor([3.0] + [self.scale] * n_effects).repeat(n_states - 1)
        prior = PrecisionNormal(centre, (spread**-2).diag_embed()).expand([n_states])
        weights = pyro.sample("logit_weights", prior)

        by_move = with_stays(weights)
        pyro.deterministic("transition", by_move[..., 0].softmax(1))
        pyro.deterministic("effect", by_move[..., 1:] / batch.data.column_scales(self.covariates))
        log_transition, natural = logit_transitions(weights, design)
        return Chain(expect_log(initial), log_transition, natural=natural)


class SemiMarkov(Dynamics):
    """Visits whose durations have a distribution of their own for each state, of any shape.

        hazard[k, b] ~ Beta(0.3, 3)     a visit to k ends at an age in bin b with this probability
        jump[k] ~ Dirichlet(1)          over the other states
        initial ~ Dirichlet(1)          the state at a segment's start
        initial_age[k] ~ Dirichlet(1/2) and the bin of its age there

    The bins widen with age, and all the sites are conjugate. ``fit.parameters["duration"]`` is
    (state, length): the probability of each length in samples, the last taking all longer ones.
    ``mean_duration`` is in samples too.

    Parameters
    ----------
    max_duration : int
        From this age on, in prepared samples, the hazard is constant. Visits may last longer.
        Time grows with it, and multiples of 32 are fastest.
    """

    dims = {
        "initial_age": ("state", "age"),
        "hazard": ("state", "age", "outcome"),
        "jump": ("state", "state_2"),
        "duration": ("state", "length"),
        "mean_duration": ("state",),
    }

    def __init__(self, max_duration: int = 64) -> None:
        self.max_duration = require_int("max_duration", max_duration, 2)

    def coords(self, data: Summary) -> dict[str, list[str] | list[int]]:
        bins = age_bins(self.max_duration)
        first_ages = [1 + bins.tolist().index(b) for b in range(bins[-1] + 1)]
        lengths = list(range(1, self.max_duration + 1))
        return {"length": lengths, "age": first_ages, "outcome": ["ends", "goes on"]}

    def chain(self, n_states: int) -> Chain | DurationChain:
        if n_states == 1:  # whose one visit never ends
            return Chain(torch.zeros(1), torch.zeros(1, 1))
        bins = torch.as_tensor(age_bins(self.max_duration))
        n_bins, widths = int(bins[-1]) + 1, bins.bincount()

        initial = defaults.initial(n_states)
        age_prior = dist.Dirichlet(torch.full((n_states, n_bins), 0.5))
        initial_age = pyro.sample("initial_age", age_prior)
        beta = dist.Dirichlet(torch.tensor([0.3, 3.0]).expand(n_states, n_bins, 2))
        hazard = pyro.sample("hazard", beta)
        jump = (1 - torch.eye(n_states)).to(hazard)
        if n_states > 2:
            jump = pyro.sample("jump", Dirichlet(jump))

        ends, goes_on = hazard[:, bins].unbind(2)
        reaches = torch.cat([torch.ones_like(ends[:, :1]), goes_on[:, :-1].cumprod(1)], 1)
        pyro.deterministic("duration", torch.cat([(reaches * ends)[:, :-1], reaches[:, -1:]], 1))
        pyro.deterministic("mean_duration", reaches[:, :-1].sum(1) + reaches[:, -1] / ends[:, -1])

        by_bin = expect_log(initial)[:, None] + expect_log(initial_age) - widths.to(hazard).log()
        log_leave, log_stay = expect_log(hazard)[:, bins].unbind(2)
        return DurationChain(by_bin[:, bins], log_stay, log_leave, expect_log(jump))


class StickyHDP(Dynamics):
    """A chain that uses only as many of its L states as the data call for.

    It is the weak limit of the sticky hierarchical Dirichlet process of Fox et al. (2011), whose
    alpha is concentration (1 - rho) and whose kappa is concentration rho:

        gamma ~ Gamma(1, 0.01)      concentration ~ Gamma(1, 0.01)      rho ~ Beta(10, 1)
        beta ~ Dirichlet(gamma / L)             the states' weights, and the first state's
        transition[j] ~ Dirichlet(concentration ((1 - rho) beta + rho e_j))

    Give the HMM more states than you expect, such as 20, and fit it with ``guide=pyrodyn.Gibbs()``.
    ``fit.state_count()`` is then the posterior of the number in use. The other results are given
    the most probable number, with the largest state first. The HMM's ``priors=`` may fix the three
    hyperparameters, or give them other priors of the same families.

    Examples
    --------
    >>> data = pyrodyn.simulate.markov(600, n_states=2, n_channels=4).data
    >>> model = pyrodyn.HMM(8, dynamics=pyrodyn.dynamics.StickyHDP())
    >>> fit = pyrodyn.fit(model, data, guide=pyrodyn.Gibbs(20, 20, n_chains=2))
    >>> int(fit.state_count().idxmax())
    2
    """

    dims = {"beta": ("state",), "transition": ("state", "state_2")}
    slot_updates = StickyUpdates  # provisional: Gibbs draws this part's sites by them

    def chain(self, n_states: int) -> Chain:
        gamma = pyro.sample("gamma", dist.Gamma(1.0, 0.01))
        concentration = pyro.sample("concentration", dist.Gamma(1.0, 0.01))
        rho = pyro.sample("rho", dist.Beta(10.0, 1.0))
        beta = pyro.sample("beta", dist.Dirichlet(gamma.expand(n_states) / n_states))
        expected_rows = (1 - rho) * beta + rho * torch.eye(n_states).to(beta)
        transition = pyro.sample("transition", dist.Dirichlet(concentration * expected_rows))
        return Chain(expect_log(beta), expect_log(transition))
