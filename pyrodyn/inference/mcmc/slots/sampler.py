"""Chains for a model in which a part has `slot_updates`, as `dynamics.StickyHDP` does.

Such a part draws its own sites given a path's counts. A sweep draws the path from the program,
tries splits and merges, and then draws the states' sites and the part's. All the data are one batch.
"""

import copy
import math

import numpy as np
import torch
from torch import Tensor

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.parts import Part, changed, parts_of
from pyrodyn._utils.prefixes import prefixed, strip_prefix
from pyrodyn.core import Model, ModelTrace
from pyrodyn.data import limits
from pyrodyn.distributions.chains.franchise import Counts, StickyUpdates
from pyrodyn.distributions.chains.reference import VaryingChain
from pyrodyn.distributions.emissions.linear_states import LinearStates
from pyrodyn.distributions.stock import unwrap
from pyrodyn.inference.batches import Local
from pyrodyn.inference.conjugacy import Structure
from pyrodyn.inference.mcmc.slots.regrouping import Arrangement, Regrouper
from pyrodyn.inference.mcmc.slots.traced_states import TracedStates
from pyrodyn.inference.mcmc.traced import completed_structure
from pyrodyn.inference.restarts import Job
from pyrodyn.inference.vi.natural import CoordinateAscent
from pyrodyn.latents.marginalisation import states_of
from pyrodyn.tracing.dry_run import has_users_code
from pyrodyn.tracing.trace import Values

SHARES = "slots/shares"  # kept beside the sites: each slot's share of the samples
_MANY = 0.5  # the share of the slots that a chain with many states begins with
_FIRST_UPDATES = 3
_BYTES_PER_VALUE = 48  # of the samples and of their (time, state) tables, with working copies


def part_with_slots(model: Model) -> Part | None:
    """The model's part that has `slot_updates`, if any."""
    return next((part for part in parts_of(model) if hasattr(part, "slot_updates")), None)


def require_no_slots(model: Model) -> None:
    """Raise for a model that only Gibbs sampling can fit."""
    if part := part_with_slots(model):
        raise InputError(
            f"{part!r} needs guide=pyrodyn.Gibbs(). Other ways of fitting keep the states that they "
            "start with, so they cannot count them. To choose among variational fits, use "
            "pyrodyn.sweep with the default dynamics."
        )


class SlotSampler:
    """What the chains share: the data, and updates that have been checked against the program."""

    def __init__(self, job: Job) -> None:
        job.model = model = job.model.bind(job.batches.summary)
        self.job = job
        self.part = part_with_slots(model)
        self._require_suitable()
        priors = {name: unwrap(site.distribution) for name, site in job.structure.sites.items()}
        self.updates: StickyUpdates = self.part.slot_updates(priors, job.structure.derived)  # type: ignore[union-attr]
        self.batch = job.batches.take(job.batches.pieces(None))
        self.regrouper = Regrouper(self.batch, model.n_states, model.observation.learn_mean)

        # With the part's sites held at any values, those of the states are all that is left.
        typical = {name: site.value for name, site in job.structure.sites.items()}
        held = {name: typical.pop(name) for name in self.updates.sites if name in typical}
        self._typical = typical
        self._require_agreement()
        self._held = copy.copy(job)
        self._held.model = changed(model, priors={**model.priors, **held})
        self._structure = completed_structure(self._held)
        self._closed_form = self._linear_states()

    def _require_suitable(self) -> None:
        job, part = self.job, self.part
        if job.settings.start is not None:
            raise InputError(
                f"With {part!r} the chains start from many states and from one. Leave out init=."
            )
        if len(job.model.networks):
            raise InputError(f"With {part!r} no networks are trained. Use dynamics.Markov().")
        width = job.model.n_states + job.batches.summary.n_channels * (
            1 + job.model.observation.lags
        )
        limits.require_memory(
            float(_BYTES_PER_VALUE * job.batches.n_rows * width),
            f"Sampling {part!r} on all the data at once",
            "Count the states on fewer recordings.",
        )

    @torch.no_grad()
    def _require_agreement(self) -> None:
        """The part's sites must enter the program's log joint just as its updates assume."""
        model, probe, rng = self.job.model, self.job.probe, np.random.default_rng(0)
        rests = []
        for _ in range(2):
            path = rng.integers(model.n_states, size=probe.n_samples)
            own = self.updates.first(Counts.of(path, probe.bounds, model.n_states), rng)
            trace = ModelTrace(model, probe, self._typical | own)
            if not self._has_assumed_chain(trace, own):
                break
            # Nothing else may depend on those sites.
            prior = float(trace.log_prior()) - self.updates.log_prior(own)
            others = sum(float(site.term()) for site in states_of(trace).others)
            table = model.latents.stepper(model, self._typical | own, probe).table
            rests.append([prior, others, float(table.sum())])
        if len(rests) < 2 or not np.allclose(rests[0], rests[1], rtol=1e-8, atol=1e-4):
            raise InputError(
                f"The program does not use the sites of {self.part!r} as that part defines them, so "
                "its Gibbs updates would be wrong. Keep its chain, and its priors on 'beta' and "
                "'transition'; or subclass dynamics.Dynamics."
            )

    def _has_assumed_chain(self, trace: ModelTrace, own: Values) -> bool:
        """Whether the program's chain and the updates' give made-up evidence the same density."""
        states = states_of(trace)
        stepper = states.stepper()
        if stepper is None or any(site.scale != 1 for site in states.own):
            return False
        table = 5 * torch.arange(stepper.table.numel()).sin().to(stepper.table).view_as(
            stepper.table
        )
        first, rows = (logs.to(table) for logs in self.updates.log_chain(own))
        moves = rows.repeat(len(table), 1, 1)
        moves[trace.batch.bounds[:-1]] = first
        traced = (stepper.predict(table) + table).logsumexp(1)
        return torch.allclose(traced, VaryingChain(moves, table).pointwise(), atol=1e-6)

    @torch.no_grad()
    def _linear_states(self) -> LinearStates | None:
        """Closed-form updates of the states' sites, if they have the program's likelihood."""
        model, batch = self._held.model, self.batch
        priors = {name: unwrap(site.distribution) for name, site in self._structure.sites.items()}
        if has_users_code(model) or not LinearStates.suits(priors, batch):
            return None
        states = LinearStates({name: prior.detached() for name, prior in priors.items()}, batch)
        rng, rows = np.random.default_rng(0), np.arange(batch.n_samples)
        path = rows % model.n_states
        values = states.draw(path, self._typical, rng)
        traced = float(model.latents.stepper(model, values, batch).table[rows, path].sum())
        error = abs(states.log_likelihood(path, values) - traced)
        return states if error < 1e-5 * (abs(traced) + batch.n_samples) else None

    def begin(self, index: int, rng: np.random.Generator) -> "SlotChain":
        """A chain that starts from many states if its index is even, and otherwise from one."""
        model, batch = self.job.model, self.batch
        path = np.zeros(batch.n_samples, int)
        if index % 2 == 0:
            many = changed(model, n_states=math.ceil(_MANY * model.n_states))
            path = next(model.training.guesses(many, batch, rng)).argmax(1).cpu().numpy()
        states: LinearStates | TracedStates
        if self._closed_form:
            states, values = self._closed_form, self._typical
            for _ in range(_FIRST_UPDATES):
                values = states.draw(path, values, rng)
        else:
            values = self._fitted_to(path)
            states = TracedStates(self._held, self._structure, values, batch)
        own = self.updates.first(Counts.of(path, batch.bounds, model.n_states), rng)
        return SlotChain(self, states, values | own | self.shares(path))

    def _fitted_to(self, path: np.ndarray) -> Values:
        """The states' sites after some variational updates, with the states held at a path."""
        model, probe = self._held.model, self.job.probe
        structure = Structure.of(model, probe, self.job.structure.linear, not has_users_code(model))
        ascent = CoordinateAscent(model, structure, structure.guide(), probe)
        weights = torch.as_tensor(np.eye(model.n_states)[path], device=probe.observed.device)
        for _ in range(_FIRST_UPDATES):
            ascent.update(ascent.likelihood(Local([self.batch]), weights), measure_curvature=True)
        return ascent.guide.centre()

    def shares(self, path: np.ndarray) -> Values:
        """Each slot's share of a path, under the name that it has among a chain's values."""
        sizes = np.bincount(path, minlength=self.job.model.n_states)
        return {SHARES: torch.from_numpy(sizes / len(path))}

    @property
    def methods(self) -> dict[str, str]:
        """How each site is updated."""
        stepped = (
            set() if self._closed_form else self._typical.keys() - set(self._structure.conjugate)
        )
        fixed = {
            name: "fixed" for name in self.job.structure.derived if name in self.job.model.priors
        }
        return {n: "HMC" if n in stepped else "Gibbs" for n in self.job.structure.sites} | fixed

    @property
    def can_regroup(self) -> bool:
        """Whether the states can be split and merged."""
        return bool(self._closed_form) or TracedStates.can_weigh(self._held, self._structure)


class SlotChain:
    """The current values of one chain."""

    def __init__(
        self, sampler: SlotSampler, states: LinearStates | TracedStates, start: Values
    ) -> None:
        self._sampler = sampler
        self._states = states
        self._n_moves = states.n_moves if sampler.can_regroup else 0
        self.values = start

    def sweep(self, rng: np.random.Generator, number: int, n_warmup: int) -> None:
        """Move to the next draw."""
        sampler, states = self._sampler, self._states
        model, batch, updates = sampler.job.model, sampler.batch, sampler.updates
        with torch.no_grad():
            path = states_of(ModelTrace(model, batch, self.values)).sample_paths(1)[0]
        own = {n: value for n, value in self.values.items() if n not in (*updates.sites, SHARES)}
        now = Arrangement(path, updates.collapsed(self.values), own)
        for _ in range(self._n_moves * (2 if number < n_warmup else 1)):
            now = sampler.regrouper.move(now, states, rng)
        of_states = states.draw(now.path, now.values, rng, number, n_warmup)
        of_part = updates.draw(
            now.franchise, Counts.of(now.path, batch.bounds, model.n_states), rng
        )
        of_part = {name: value.to(batch.observed.device) for name, value in of_part.items()}
        self.values = of_states | of_part | sampler.shares(now.path)

    def state(self) -> dict[str, Tensor]:
        """Everything needed to go on from here."""
        return prefixed("values/", self.values) | prefixed("states/", self._states.state())

    def restore(self, state: dict[str, Tensor]) -> None:
        """The inverse of `state`."""
        self.values = strip_prefix("values/", state)
        self._states.restore(strip_prefix("states/", state))
