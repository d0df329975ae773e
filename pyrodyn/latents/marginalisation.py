"""Sum out, decode and draw the discrete states of a traced program, however it wrote them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from pyro.distributions import DiscreteHMM, Unit
from torch import Tensor
from torch.distributions import Distribution
from torch.nn.functional import one_hot

from pyrodyn._utils.errors import InputError, listing
from pyrodyn.distributions import Emission, augmentation, stock
from pyrodyn.distributions.base import SequenceDistribution
from pyrodyn.distributions.chains.hidden import HiddenChain
from pyrodyn.distributions.chains.reference import VaryingChain
from pyrodyn.distributions.enumerated import Selected
from pyrodyn.site_names import convention
from pyrodyn.tracing.trace import ModelTrace, TracedSite

Moments = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class Stepper:
    """Discrete states on one batch. Both functions take (time, state) log likelihoods.

    Attributes
    ----------
    table : (time, state) tensor
        The batch's own log likelihoods.
    predict : callable
        Gives the (time, state) log probability of each state, from the earlier rows alone.
    paths : callable
        Also takes a number of paths, and draws (path, time) states from the posterior.
    emission : Emission or None
        The samples' distribution under each state, if the program has one of these.
    memory : int or None
        How many past samples a forecast need look at, where more would be slow.
    """

    table: Tensor
    predict: Callable[[Tensor], Tensor]
    paths: Callable[[Tensor, int], np.ndarray]
    emission: Emission | None = None
    memory: int | None = None

    @property
    def distribution(self) -> Distribution | None:
        """The emission's distribution."""
        return self.emission.distribution if self.emission else None


class States:
    """The states of one trace. This class itself is for a program that has a single state.

    A *unit* is a row of ``batch.x``: a sample or a window. `own` are the sites that hold or depend
    on the states, and `others` the remaining data sites.
    """

    def __init__(self, trace: ModelTrace, own: list[TracedSite]) -> None:
        self.trace = trace
        self.own = own
        names = {site.name for site in own}
        self.others = [site for site in trace.of("data") if site.name not in names]

    def log_likelihood(self, weights: Tensor | None = None) -> Tensor:
        """log p(data | the global and local sites), scaled to the whole data.

        With (unit, state) `weights`, the gradient takes them for the posterior over states.
        """
        return sum((site.term() for site in self.others), self._own_term(weights))

    def pointwise(self) -> Tensor:
        """Each unit's unscaled log density given those before it, from every data site."""
        return self._own_pointwise() + shared_out(self.others, self.trace)

    def _own_term(self, weights: Tensor | None) -> Tensor:
        return self.trace.batch.data.mean.new_zeros(())

    def _own_pointwise(self) -> Tensor:
        return self.trace.batch.data.mean.new_zeros(len(self.trace.batch.observed))

    def decode(self) -> tuple[np.ndarray, np.ndarray]:
        """(unit, state) posterior probabilities, and the most probable path."""
        n_units = len(self.trace.batch.observed)
        return np.ones((n_units, 1)), np.zeros(n_units, int)

    def sample_paths(self, n_paths: int) -> np.ndarray:
        """(path, unit) draws from the posterior over states."""
        return np.zeros((n_paths, len(self.trace.batch.observed)), int)

    def stepper(self) -> Stepper | None:
        """See `Latents.stepper`; None if the states cannot be run forwards."""
        return None

    def moments(self) -> Moments | None:
        """Each state's mean and covariance, if one site's distribution gives them."""
        site = self._emitter()
        emission = getattr(site.distribution, "emission", None) if site else None
        return None if emission is None else emission.moments()

    def _emitter(self) -> TracedSite | None:
        """The first site that gives samples a distribution."""
        for site in self.own or self.others:
            is_auxiliary = site.name in self.trace.site_roles.auxiliary_sites
            is_factor = isinstance(site.distribution, Unit)
            if site.role == "data" and not is_auxiliary and not is_factor:
                return site
        return None


class _CompiledChain(States):
    """A `HiddenChain`."""

    def __init__(self, trace: ModelTrace, site: TracedSite, chain: HiddenChain) -> None:
        super().__init__(trace, [site])
        self.site = site
        self.chain = chain

    def _own_term(self, weights: Tensor | None) -> Tensor:
        if weights is None:
            return self.site.term()
        return self.chain.log_prob_given(self.site.value, weights) * self.site.scale

    def _own_pointwise(self) -> Tensor:
        return shared_out([self.site], self.trace)

    def decode(self) -> tuple[np.ndarray, np.ndarray]:
        return self.chain.decode(self.site.value)

    def sample_paths(self, n_paths: int) -> np.ndarray:
        return self.chain.sample_paths(self.site.value, n_paths)

    def stepper(self) -> Stepper:
        chain = self.chain
        table = chain.emission.log_prob(self.site.value)
        return Stepper(table, chain.predict, chain.paths_given, chain.emission)


class _PlainChain(States):
    """A chain written in stock Pyro."""

    @cached_property
    def chain(self) -> VaryingChain:
        """The chain's log transition probabilities and the samples' log likelihoods."""
        raise NotImplementedError

    def _own_term(self, weights: Tensor | None) -> Tensor:
        if weights is not None:
            return self.chain.log_prob_given(weights) * self.own[0].scale
        total = self.chain.pointwise().sum()
        if augmentation.is_active():
            path = one_hot(self.chain.sample_paths(1)[0], self.chain.log_likelihood.shape[1])
            total = augmentation.with_gradient_of(total, self.chain.log_prob_given(path.to(total)))
        return total * self.own[0].scale

    def _own_pointwise(self) -> Tensor:
        return self.chain.pointwise()

    def decode(self) -> tuple[np.ndarray, np.ndarray]:
        return self.chain.marginals().cpu().numpy(), self.chain.viterbi().cpu().numpy()

    def sample_paths(self, n_paths: int) -> np.ndarray:
        return self.chain.sample_paths(n_paths).cpu().numpy()

    def stepper(self) -> Stepper:
        chain = self.chain

        def predict(table: Tensor) -> Tensor:
            return replace(chain, log_likelihood=table).predict()

        def paths(table: Tensor, n_paths: int) -> np.ndarray:
            return replace(chain, log_likelihood=table).sample_paths(n_paths).cpu().numpy()

        return Stepper(chain.log_likelihood, predict, paths)


class _DiscreteHMMs(_PlainChain):
    """Pyro's `DiscreteHMM`, for the whole batch or for each sequence in turn."""

    @cached_property
    def chain(self) -> VaryingChain:
        parts = [VaryingChain.of_stock(stock.unwrap(s.distribution), s.value) for s in self.own]
        moves = torch.cat([part.log_moves for part in parts])
        return VaryingChain(moves, torch.cat([part.log_likelihood for part in parts]))

    def _own_term(self, weights: Tensor | None) -> Tensor:
        if weights is None and not augmentation.is_active():
            return torch.stack([site.term() for site in self.own]).sum()
        return super()._own_term(weights)

    def moments(self) -> Moments | None:
        states = stock.unwrap(self.own[0].distribution).observation_dist
        exact = stock.exact_moments(states)
        if exact and _varies(exact[0].reshape(-1, *exact[0].shape[-2:])):
            return None
        return stock.state_moments(states)


class _MarkovLoop(_PlainChain):
    """An enumerated site for each time point, followed by what that time point observes."""

    @cached_property
    def chain(self) -> VaryingChain:
        moves: list[Tensor] = []
        likelihoods: list[Tensor] = []
        for site in self.own:
            if site.role == "enumerated":
                n_states, is_left = len(site.value), len(moves) % 2 == 1
            # The two enumerated dimensions, as (the previous state, this one).
            table = _enumerated_dims(site.log_prob().double(), self.trace).flatten(2).sum(2)
            table = (table.T if is_left else table).expand(n_states, n_states)
            if site.role == "enumerated":
                moves.append(table)
                likelihoods.append(torch.zeros_like(table[0]))
            elif table.stride(0):  # it depends on the previous state too
                moves[-1] = moves[-1] + table
            else:
                likelihoods[-1] = likelihoods[-1] + table[0]
        return VaryingChain(torch.stack(moves), torch.stack(likelihoods))

    def moments(self) -> Moments | None:
        return super().moments() or _moments_by_state(self._emitter(), self.trace.n_states)


class _Mixture(States):
    """One or two enumerated sites in a plate over the units."""

    @cached_property
    def _joint(self) -> Tensor:
        """log p(other state, state, data) as (other state, state, unit)."""
        axis = next(iter(self.own[0].plates.values()))
        tables = [self._by_unit(site, axis) for site in self.own]
        table = sum(tables[1:], tables[0])
        return table if state_site(self.trace) is self.own[0] else table.transpose(0, 1)

    @cached_property
    def _table(self) -> Tensor:
        """log p(state, data) as (state, unit)."""
        return self._joint[0] if len(self._joint) == 1 else self._joint.logsumexp(0)

    def _by_unit(self, site: TracedSite, axis: int | None) -> Tensor:
        """A site's log density as (second state, first state, unit), summed over other plates."""
        table = _enumerated_dims(site.log_prob(), self.trace).movedim(axis or -1, 2)
        return table if table.dim() == 3 else table.flatten(3).sum(3)

    def _own_term(self, weights: Tensor | None) -> Tensor:
        each = self._table.logsumexp(0) if weights is None else weights.T * self._table
        if augmentation.is_active():
            options = self._joint.flatten(0, 1).T
            drawn = torch.multinomial(options.detach().softmax(1), 1)
            each = augmentation.with_gradient_of(each, options.gather(1, drawn)[:, 0])
        scale = self.own[0].scale
        return (each * scale.flatten()).sum() if isinstance(scale, Tensor) else each.sum() * scale

    def _own_pointwise(self) -> Tensor:
        return self._table.logsumexp(0)

    def decode(self) -> tuple[np.ndarray, np.ndarray]:
        probabilities = self._table.softmax(0).T.cpu().numpy()
        return probabilities, probabilities.argmax(1)

    def sample_paths(self, n_paths: int) -> np.ndarray:
        return torch.multinomial(self._table.softmax(0).T, n_paths, True).T.cpu().numpy()

    def stepper(self) -> Stepper | None:
        if len(self.trace.of("enumerated")) > 1:
            return None
        site, *observed = self.own
        axis = next(iter(site.plates.values()))
        log_prior = self._by_unit(site, axis)[0].expand_as(self._table).T
        selected = [s.distribution for s in observed if isinstance(s.distribution, Selected)]

        def paths(table: Tensor, n_paths: int) -> np.ndarray:
            return torch.multinomial((log_prior + table).softmax(1), n_paths, True).T.cpu().numpy()

        table = self._table.T - log_prior
        emission = selected[0].emission if selected else None
        return Stepper(table, lambda _: log_prior, paths, emission)

    def moments(self) -> Moments | None:
        if len(self.trace.of("enumerated")) > 1:
            return None
        return super().moments() or _moments_by_state(self._emitter(), self.trace.n_states)


def state_site(trace: ModelTrace) -> TracedSite:
    """The enumerated site that holds the states; under ``pyro.markov``, the first of them."""
    sites = trace.of("enumerated")
    if not is_mixture(trace):
        return sites[0]
    sizes = [len(site.distribution.enumerate_support(expand=False)) for site in sites]
    fitting = [site for site, size in zip(sites, sizes) if size == trace.n_states] or sites[:1]
    if len(fitting) > 1:
        fitting = [site for site in fitting if convention(site.name).holds_states]
    if not fitting:
        raise InputError(
            f"The sites {sites[0].name!r} and {sites[1].name!r} could each be the states. "
            "Name the one that is 'states'."
        )
    return fitting[0]


def _enumerated_dims(log_prob: Tensor, trace: ModelTrace) -> Tensor:
    """Pad on the left, so that the two enumerated dimensions come first and the plates follow."""
    first = trace.of("enumerated")[0]
    n_dims = first.value.dim() - len(first.distribution.event_shape) + 1
    return log_prob.reshape(*[1] * (n_dims - log_prob.dim()), *log_prob.shape)


def _varies(by_unit: Tensor) -> bool:
    """Whether the units, along the first dimension, have different moments."""
    return not bool((by_unit == by_unit[0]).all())


def _moments_by_state(site: TracedSite | None, n_states: int) -> Moments | None:
    """For a stock distribution whose leftmost batch dimension is the enumerated state."""
    if site is None:
        return None
    distribution = site.distribution
    if distribution.batch_shape[:1] != (n_states,) or len(distribution.event_shape) != 1:
        return None
    size = distribution.event_shape[0]
    if exact := stock.exact_moments(distribution):
        means = exact[0].reshape(n_states, -1, size).transpose(0, 1)
        covariances = exact[1].reshape(n_states, -1, size, size).transpose(0, 1)
        return None if _varies(means) or _varies(covariances) else (means[0], covariances[0])
    n_units = distribution.batch_shape[1:].numel()
    draws = distribution.sample(torch.Size([stock.N_MOMENT_DRAWS // n_units + 1])).double()
    by_state = draws.reshape(-1, n_states, n_units, size).transpose(1, 2).flatten(0, 1)
    return stock.moments_of_draws(by_state)


def by_unit(site: TracedSite, n_units: int) -> Tensor | None:
    """A data site's log density for each unit; None if it is not a sum over units."""
    distribution = site.distribution
    if isinstance(distribution, SequenceDistribution):
        each = distribution.pointwise(site.value)
        return each if site.mask is None else each * site.mask
    each = stock.unwrap(distribution).log_prob(site.value) if site.mask is None else site.log_prob()
    return each.reshape(n_units, -1).sum(1).double() if each.shape[:1] == (n_units,) else None


def shared_out(sites: list[TracedSite], trace: ModelTrace) -> Tensor:
    """The log density of some data sites, divided among the units that they belong to."""
    batch = trace.batch
    total = batch.data.mean.new_zeros(len(batch.observed))
    sizes = torch.as_tensor(np.diff(batch.bounds), device=total.device)
    for site in sites:
        if (each := by_unit(site, len(total))) is not None:
            total = total + each
        elif (each := by_unit(site, len(sizes))) is not None:
            total = total + (each / sizes).repeat_interleave(sizes)
        else:
            total = total + site.log_prob().sum() / len(total)
    return total


def is_mixture(trace: ModelTrace) -> bool:
    """Whether the enumerated sites are one or two, alone in one plate."""
    enumerated = trace.of("enumerated")
    return 0 < len(enumerated) <= 2 and all(
        len(site.plates) == 1 and site.plates == enumerated[0].plates for site in enumerated
    )


def states_of(trace: ModelTrace) -> States:
    """The discrete states of a trace on an observed batch."""
    enumerated, data = trace.of("enumerated"), trace.of("data")
    if is_mixture(trace):
        plate = next(iter(enumerated[0].plates))
        return _Mixture(trace, enumerated + [site for site in data if plate in site.plates])
    if enumerated:
        return _MarkovLoop(trace, _loop_sites(trace))
    for site in data:
        if isinstance(site.distribution, HiddenChain):
            return _CompiledChain(trace, site, site.distribution)
    chains = [site for site in data if isinstance(stock.unwrap(site.distribution), DiscreteHMM)]
    return _DiscreteHMMs(trace, chains) if chains else States(trace, [])


def _loop_sites(trace: ModelTrace) -> list[TracedSite]:
    """The enumerated sites and the data sites that depend on them, in the order sampled."""
    enumerated = trace.of("enumerated")
    in_plates = any(dim is not None for site in enumerated for dim in site.plates.values())
    n_states = {len(site.value) for site in enumerated}
    if in_plates or len(enumerated) != trace.batch.n_samples or len(n_states) > 1:
        raise InputError(
            f"The enumerated sites {listing((repr(site.name) for site in enumerated), 3)} cannot be "
            "decoded. Sample the states in one plate over the samples, or one for each sample "
            "under pyro.markov; or sum them out with HiddenChain or DiscreteHMM."
        )
    sites = list(trace.sites.values())
    first = next(i for i, site in enumerate(sites) if site.role == "enumerated")
    return [site for site in sites[first:] if site.role in ("enumerated", "data")]
