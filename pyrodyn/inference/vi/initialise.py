"""Where training starts: the best of a few short runs, and of a search over a large study."""

import copy
import itertools
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from pyrodyn._utils.parts import changed
from pyrodyn.core import Amortised, Model
from pyrodyn.data.batch import Batch, Context
from pyrodyn.inference.batches import Batches, Local
from pyrodyn.inference.checkpoint import Checkpoint
from pyrodyn.inference.conjugacy import Structure
from pyrodyn.inference.objective import Likelihood, Tangent
from pyrodyn.inference.posteriors.mean_field import MeanField
from pyrodyn.inference.vi import loop
from pyrodyn.inference.vi.laplace import UnconstrainedSites
from pyrodyn.inference.vi.mapped import HasMaps, first_maps, part_with_maps, runs_of
from pyrodyn.inference.vi.natural import CoordinateAscent, NaturalTrainer
from pyrodyn.latents.marginalisation import states_of
from pyrodyn.site_names import replacement
from pyrodyn.tracing.dry_run import default_sites, made_up_trace
from pyrodyn.tracing.trace import ModelTrace, Values
from pyrodyn.training.starts import pooled_runs, split_merge
from pyrodyn.training.starts.kmeans import agreeing_with, at_random, at_random_scales
from pyrodyn.training.starts.problem import StartProblem

_TRIAL_PASSES = 5
_SUBSET_PASSES = 25
_WIDE_PASSES = 3
_EXPLORING_PASSES = 50  # a random guess shows its worth late
_POINT_PASSES = 12  # each of them runs an optimiser
_MOST_STATES_TO_SEARCH = 32
_STEPS_GIVEN_STATES = 30
_MANY_CHANNELS = 20
_LEVEL = 1e-4  # nats a sample: a smaller change in the ELBO counts as convergence
_FAR = 0.2  # nats a sample: a trial this far behind will not catch up
# The most that the priors may charge a trial for each state that it uses, in nats: a flat amount,
# and more for each entry of the state's covariance.
_STATE_COST, _ENTRY_COST = 1000.0, 1.5


def _restricted(model: Model, priors: Mapping[str, object]) -> Model:
    """The model with those of these priors that it has sites for, and their hyperpriors."""
    names = {site.name for site in default_sites(model) or ()}
    names |= {other for name in names if (other := replacement(name))}
    own = {name: prior for name, prior in priors.items() if name in names}
    trace = made_up_trace(changed(model, priors=own), 3)
    names |= set(trace.sites if trace else ())
    return changed(model, priors={name: prior for name, prior in priors.items() if name in names})


def _easier(model: Model, structure: Structure, probe: Batch) -> tuple[Model, Structure]:
    """The model, or a simpler one, with the user's non-conjugate priors put back to the defaults."""
    simpler = cast(Model, model.training.warm_start(model))
    kept = {
        name: prior
        for name, prior in model.priors.items()
        if name in structure.conjugate
        or (name in structure.derived and name not in model.site_roles.dependent_support)
    }
    if not structure.summed and simpler is model:  # `CoordinateAscent` cannot sum its states out
        return model, structure
    if simpler is model and len(kept) == len(model.priors):
        return model, structure
    if simpler is model:
        site_roles = replace(model.site_roles, dependent_support=())
        simpler = changed(model, priors=kept, site_roles=site_roles)
    else:
        simpler = _restricted(simpler, kept)
    return simpler, Structure.of(simpler, probe, linear=structure.linear or not structure.summed)


class _Trial:
    """A run on the subset, from a guess at the states. Trials sort by their `merit`."""

    def __init__(
        self,
        model: Model,
        structure: Structure,
        subset: Batch,
        probe: Batch,
        weights: Tensor,
        start: Values | None = None,
    ) -> None:
        self.guide = structure.guide(start=start)
        self.source = Local([subset])
        self.ascent = CoordinateAscent(model, structure, self.guide, probe)
        self.elbo = -np.inf
        self.refund = 0.0
        self.level = _LEVEL * subset.n_samples
        self.settled = False
        self.failed = True
        with suppress(torch.linalg.LinAlgError):
            given = self.ascent.likelihood(self.source, weights)
            for _ in range(1 + bool(self.ascent.free.factors) + (len(structure.blocks) > 1)):
                self.ascent.update(given, measure_curvature=True)
            self.failed = False

    def values(self) -> Values:
        """The centre of the guide, with the sites derived from it."""
        trace = ModelTrace(self.ascent.model, self.ascent.objective.probe, self.guide.centre())
        return trace.values("global", "derived")

    def run(self, n_passes: int) -> "_Trial":
        """Some more passes, or fewer if the ELBO levels off."""
        try:
            for _ in range(0 if self.settled or self.failed else n_passes):
                likelihood = self.ascent.likelihood(self.source)
                previous, self.elbo = self.elbo, self.ascent.elbo(likelihood)
                self.refund = self._excess_cost(likelihood)
                self.settled = not abs(self.elbo - previous) >= self.level
                if self.settled:
                    break
                self.ascent.update(likelihood)
        except torch.linalg.LinAlgError:
            self.failed = True
        if self.failed or np.isnan(self.elbo):
            self.elbo, self.failed = -np.inf, True
        return self

    @property
    def merit(self) -> float:
        """The ELBO, with a limit on what each state costs."""
        return self.elbo + self.refund

    def _excess_cost(self, likelihood: Likelihood) -> float:
        """What the priors charge for the states in use, beyond the limit.

        With 80 channels a vague prior charges about 20,000 nats for a covariance, and nothing for
        an empty state. The ELBO would then prefer a start that leaves real states empty, which
        training can never fill again and which predicts new data far worse.
        """
        ascent, size = self.ascent, self.ascent.objective.probe.data.n_channels
        if size < _MANY_CHANNELS or not isinstance(likelihood, Tangent):
            return 0.0
        values = self.guide.expected()
        trace = ModelTrace(ascent.model, ascent.objective.probe, values)
        counts = getattr(trace.statistics(likelihood.slopes), "counts", torch.zeros(()))
        if counts.shape != (ascent.model.n_states,):
            return 0.0
        limit = int((counts > size).sum()) * (_STATE_COST + _ENTRY_COST * size * (size + 1) / 2)
        return max(0.0, float(likelihood(trace, values)) - self.elbo - limit)

    def on(self, batch: Batch) -> "_Trial":
        """A copy that goes on from here with other data."""
        other, ascent = copy.copy(self), self.ascent
        other.guide = ascent.structure.guide()
        other.guide.restore(self.guide.state())
        probe = ascent.objective.probe
        other.ascent = CoordinateAscent(ascent.model, ascent.structure, other.guide, probe)
        other.source, other.level = Local([batch]), _LEVEL * batch.n_samples
        other.elbo, other.settled = -np.inf, False
        return other

    def as_points(self) -> "_Trial":
        """A copy that goes on from here with point estimates, whose optima are not the ELBO's."""
        other, ascent = copy.copy(self), self.ascent
        if not self.failed:
            other.guide = ascent.structure.guide(True, self.guide.centre())
            probe = ascent.objective.probe
            other.ascent = CoordinateAscent(ascent.model, ascent.structure, other.guide, probe)
            with suppress(torch.linalg.LinAlgError):  # the next pass meets it again, and fails
                other.ascent.update(other.ascent.likelihood(self.source), measure_curvature=True)
        return other

    def is_far_below(self, other: "_Trial") -> bool:
        """Whether it is too far behind to catch up."""
        return self.merit < other.merit - _FAR / _LEVEL * self.level

    def __lt__(self, other: "_Trial") -> bool:
        return self.merit < other.merit


def initial_guide(
    model: Model,
    structure: Structure,
    batches: Batches,
    probe: Batch,
    rng: np.random.Generator,
    how: str,
    settle: bool = False,
    point: bool = False,
) -> tuple[MeanField, Values, bool]:
    """A mean-field guide, its values, and whether it is for this very model.

    Each of the model's guesses at the states gets a few passes on a subset, and the best are
    refined. Where there is more to the data than the subset, a search competes. A lone guess is
    left for the main training to refine, unless `settle`. If `how` is "rough" the first guess, and if it is
    "random" a random one, gets one update and no more. If it is "explore", the guesses are random
    and run for longer, as point estimates if `point`.
    """
    if (part := part_with_maps(model)) is not None:
        return *_through_maps(part, model, structure, batches, probe, rng, how), False
    subset, is_whole = batches.subset(rng)
    if how == "explore" and model.latents.mixes:
        # Random guesses do not lead to modes, so their usual search is given other data instead.
        subset, is_whole = batches.subset(rng, min(subset.n_samples, batches.n_rows // 2))
    if (values := model.training.first_values(model, subset, rng, how == "random")) is not None:
        return structure.guide(True, structure.matching(values)), values, False
    easy, easy_structure = _easier(model, structure, probe)
    if how != "random" and not (model.training.refine_start and easy_structure.summed):
        how = "rough"
    known = model.observation.known_states(Context(subset, subset.x), model.n_states)
    if how == "random":
        guesses = list(at_random(StartProblem.of(model, subset, rng)))
    else:
        every = model.training.guesses(model, subset, rng)
        if how == "explore":
            every = _varied_guesses(easy, easy_structure, subset, rng, every)
        every = every if known is None else agreeing_with(known, every)
        guesses = list(itertools.islice(every, 1 if how == "rough" else None))
    if not easy_structure.summed:
        guide = structure.guide(True)
        return guide, _given_states(model, structure, subset, guesses[0], {}), False

    def trial_from(weights: Tensor) -> _Trial:
        return _Trial(easy, easy_structure, subset, probe, weights)

    is_lone = len(guesses) == 1 and is_whole and easy is model and not settle
    if is_lone or how in ("rough", "random"):
        best = trial_from(guesses[0])
    elif how == "explore" and point and easy is model and is_whole:
        best = max(trial_from(weights).as_points().run(_POINT_PASSES) for weights in guesses)
    else:
        n_passes = _EXPLORING_PASSES if how == "explore" else _TRIAL_PASSES
        trials = [trial_from(weights).run(n_passes) for weights in guesses]
        if not is_whole and known is None and _suits_search(easy, easy_structure):
            best = _with_search(trials, subset, batches, rng, is_favoured=how != "explore")
        else:
            best = _refined(trials, subset, rng)
    if best.failed:
        raise FloatingPointError("no initial guess gave positive-definite covariances")

    values = best.values()
    if easy is not model and structure.sites.keys() - structure.matching(values).keys():
        # The user's priors or program bring sites of their own. Start those from these states.
        weights = guesses[0]
        if model.training.refine_start:
            with torch.no_grad():
                trace = ModelTrace(easy, subset, best.guide.centre())
                weights = torch.as_tensor(states_of(trace).decode()[0]).to(weights)
        if model.priors:
            full = cast(Model, model.training.warm_start(model))
            full = model if full is model else _restricted(full, model.priors)
            own = structure if full is model else Structure.of(full, probe)
            values = _Trial(full, own, subset, probe, weights, own.matching(values)).values()
        if not structure.summed:
            values = _given_states(model, structure, subset, weights, structure.matching(values))
    return best.guide, values, easy is model


def _through_maps(
    part: HasMaps,
    model: Model,
    structure: Structure,
    batches: Batches,
    probe: Batch,
    rng: np.random.Generator,
    how: str,
) -> tuple[MeanField, Values]:
    """Whiten each person, and start the shared states on the result as if all were one person."""
    maps, updates = first_maps(part, batches, probe.data), part.map_updates(probe.data)

    def whitened(batch: Batch) -> Batch:
        runs = [updates.shared_samples(x, person, maps) for person, x in runs_of(part, batch)]
        return replace(batch, x=torch.cat(runs))

    warm = model if structure.summed else cast(Model, model.training.warm_start(model))
    pooled = _restricted(changed(warm, observation=part.shared()), model.priors)
    seen = batches.seen_through(whitened, pooled)
    values = (
        maps | initial_guide(pooled, Structure.of(pooled, probe), seen, probe, rng, how, True)[1]
    )
    summed = model if structure.summed else _restricted(warm, model.priors)
    own = structure if structure.summed else Structure.of(summed, probe)
    values |= {n: torch.zeros_like(own.sites[n].value) for n in updates.sites[1:] if n in own.sites}
    guide = own.guide(False, own.matching(values), batches.n_rows // model.n_states)
    if structure.summed:
        return guide, values
    # Minibatches show each person too seldom to train a map, so the maps are fitted here in full.
    ascent = CoordinateAscent(summed, own, guide, probe)
    trainer = NaturalTrainer(ascent, batches.of(batches.samples, summed), _LEVEL * batches.n_rows)
    key = (int(rng.integers(2**31)), 0)
    loop.run(trainer, loop.Progress(), _EXPLORING_PASSES, key, Checkpoint(), None)
    return guide, ModelTrace(summed, probe, guide.centre()).values("global", "derived")


def values_from_states(
    model: Model, structure: Structure, subset: Batch, probe: Batch, weights: Tensor, start: Values
) -> Values:
    """The global sites after an update from `start`, with the states held at `weights`."""
    return _Trial(model, structure, subset, probe, weights, start).guide.centre()


def _varied_guesses(
    model: Model,
    structure: Structure,
    subset: Batch,
    rng: np.random.Generator,
    own: Iterator[Tensor],
) -> Iterator[Tensor]:
    """Guesses that differ from one restart to the next. `own` are the model's usual ones."""
    problem = StartProblem.of(model, subset, rng)
    if _is_gaussian_enough(model):
        yield from pooled_runs.from_quick_runs(problem)
        if structure.written and not model.priors:  # those runs were of this very model
            return
    yield from at_random_scales(problem)
    yield next(own)


def _is_gaussian_enough(model: Model) -> bool:
    """Whether Gaussian states of single samples can stand in for the model's own."""
    observation = model.observation
    return observation.continuous and not observation.lags and model.layout.has_sample_rows


def _suits_search(model: Model, structure: Structure) -> bool:
    """Whether a search on Gaussian states suits this model, and its passes are cheap."""
    takes_any_samples = model.site_roles.grouping == "any"
    is_closed_form = structure.linear and structure.sites.keys() <= set(structure.conjugate)
    has_few_states = 1 < model.n_states <= _MOST_STATES_TO_SEARCH
    return _is_gaussian_enough(model) and takes_any_samples and is_closed_form and has_few_states


def _with_search(
    trials: list[_Trial],
    subset: Batch,
    batches: Batches,
    rng: np.random.Generator,
    is_favoured: bool,
) -> _Trial:
    """The result of a split-merge search on a larger subset, unless a trial does better.

    If the search `is_favoured`, trials that do not clearly lead on their own subset go no further.
    """
    ascent = trials[0].ascent
    model = ascent.model
    wide, _ = batches.subset(rng, split_merge.capacity(batches.summary.n_channels))
    (weights,) = split_merge.from_stretches(StartProblem.of(model, wide, rng))
    searched = _Trial(model, ascent.structure, wide, ascent.objective.probe, weights)
    # On the subset a trial can lead by chance: by about half a nat for each covariance entry.
    chance = model.n_states * batches.summary.n_channels**2 / 4
    if is_favoured and searched.on(subset).run(_TRIAL_PASSES).merit > max(trials).merit - chance:
        return searched
    # States that are briefer than a window, for one, are better found from single samples.
    finalists = (searched, _refined(trials, subset, rng))
    return max(trial.on(wide).run(_WIDE_PASSES) for trial in finalists)


def _refined(trials: list[_Trial], subset: Batch, rng: np.random.Generator) -> _Trial:
    """The best of the trials, improved by splitting and merging states for as long as that pays."""
    best = _best_of(trials)
    model, structure, probe = best.ascent.model, best.ascent.structure, best.ascent.objective.probe
    for _ in range(0 if best.failed else model.n_states):
        with torch.no_grad():
            weights = model.training.split_merge(model, best.guide.centre(), subset, rng)
        if weights is None:
            break
        trial = _Trial(model, structure, subset, probe, weights).run(_TRIAL_PASSES)
        if trial.is_far_below(best) or trial.run(_SUBSET_PASSES).merit < best.merit + best.level:
            break
        best = trial
    return best


def _best_of(trials: list[_Trial]) -> _Trial:
    """Run on the best three trials that are distinct and not far behind, and take the best."""
    trials = sorted(trials)
    distinct = [t for t, above in zip(trials, trials[1:]) if above.merit - t.merit > t.level]
    finalists = [*distinct, trials[-1]][-3:]
    return max(t.run(_SUBSET_PASSES) for t in finalists if not t.is_far_below(trials[-1]))


def _given_states(
    model: Model, structure: Structure, subset: Batch, weights: Tensor, known: Values
) -> Values:
    """The `known` values, and for the other sites their mode with the states held at `weights`."""
    factors = structure.guide(True, known).unconstrained
    free = UnconstrainedSites({name: f for name, f in factors.items() if name not in known})
    if not free.factors:
        return known
    latent: Values = {}
    if model.latents.is_amortised:
        site = ModelTrace(model, subset, known).of("local")[0]
        latent = {site.name: cast(Amortised, model.latents).latent_for(weights)}
        if latent[site.name].shape != site.value.shape:
            return known

    def log_joint(values: Values) -> Tensor:
        trace = ModelTrace(model, subset, known | values | latent)
        return trace.log_prior() + states_of(trace).log_likelihood(weights)

    free.precondition(log_joint)
    free.climb(log_joint, _STEPS_GIVEN_STATES)
    return known | {name: factor.centre() for name, factor in free.factors.items()}
