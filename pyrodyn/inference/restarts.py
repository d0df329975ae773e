"""Choose the method for a model and guide, and run restarts."""

import copy
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace

import numpy as np
import pyro
from torch import Tensor

from pyrodyn._utils.errors import InputError, listing
from pyrodyn._utils.executor import Executor
from pyrodyn._utils.isolation import isolated, reseed
from pyrodyn._utils.parts import parts_of
from pyrodyn._utils.progress import progress_bar
from pyrodyn._utils.validation import one_of
from pyrodyn.core import Model, Schedule
from pyrodyn.core.guide import GuideFunction, guide_class
from pyrodyn.inference.batches import Batches
from pyrodyn.inference.checkpoint import Checkpoint
from pyrodyn.inference.checks.choose_method import Plan
from pyrodyn.inference.conjugacy import Structure
from pyrodyn.inference.posteriors.draws import Posterior
from pyrodyn.inference.posteriors.mean_field import MeanField
from pyrodyn.inference.vi import loop
from pyrodyn.inference.vi.adam import GradientTrainer
from pyrodyn.inference.vi.autoguides import custom_guide
from pyrodyn.inference.vi.initialise import initial_guide
from pyrodyn.inference.vi.mapped import hold_maps
from pyrodyn.inference.vi.natural import CoordinateAscent, NaturalTrainer
from pyrodyn.prepare.samples import Shard
from pyrodyn.site_names import convention, replacement
from pyrodyn.tracing.site_roles import UNCONSTRAINED
from pyrodyn.tracing.trace import Values

GuideChoice = str | Callable[..., object]
Trainer = NaturalTrainer | GradientTrainer
_MOST_PASSES = 300
_SEQUENCE_LENGTH = 500  # in minibatches of natural-gradient training


@dataclass(frozen=True)
class Settings:
    """The training options of `fit`. None takes the model's default."""

    guide: GuideChoice | None = None
    seed: int = 0
    n_restarts: int = 1
    n_epochs: int | None = None
    tolerance: float = 1e-5
    batch_size: int | None = None
    sequence_length: int | None = None
    learning_rate: float | None = None
    learning_rate_decay: float | None = None
    gradient_clip: float | None = None
    kl_annealing: int | None = None
    n_starts: int = 1
    start_epochs: int | None = None
    init: str = "auto"
    start: Values | None = None  # values to start from, and an earlier fit's networks
    networks: dict[str, Tensor] | None = None

    def schedule(self, default: Schedule) -> Schedule:
        """The model's schedule with the user's changes."""
        given = {f.name: v for f in fields(default) if (v := getattr(self, f.name)) is not None}
        share = default.kl_annealing / default.n_epochs
        given.setdefault("kl_annealing", int(share * (self.n_epochs or default.n_epochs)))
        return replace(default, **given)


@dataclass
class Trained:
    """The outcome of training. `log_joint` is the part of the ELBO that comes from the program."""

    model: Model
    posterior: Posterior
    elbo: float
    log_joint: float | None
    method: str
    is_bound: bool
    updates: dict[str, str]
    history: list[dict[str, float]]
    converged: bool
    notes: list[str]
    restarts: list[float] = field(default_factory=list)
    extras: dict[str, object] = field(default_factory=dict)  # for the diagnostics
    sample_stats: dict[str, list[list[float]]] | None = None  # None unless there are chains
    runs: dict[int, "Trained"] = field(default_factory=dict)  # the restarts that finished
    elbo_error: float = math.nan


def chosen_guide(model: Model, guide: GuideChoice | None) -> GuideChoice:
    """The user's ``guide=``, or else a guide function that the model defines, or its default."""
    if guide is None:
        return model.guide if inspect.ismethod(model.guide) else model.training.default_guide
    if isinstance(guide, str) or not callable(guide):
        name = "guide (or give an autoguide, a function, Gibbs, NUTS or Bootstrap):"
        one_of(name, guide, ["conjugate", "point"])
    return guide


class Job:
    """A model, its data and the settings: everything that restarts have in common."""

    def __init__(self, plan: Plan, batches: Batches, settings: Settings) -> None:
        self.model = model = plan.model
        self.batches = batches
        self.probe = plan.probe
        self.structure = plan.structure()
        if model.site_roles.grouping != "any":
            is_custom = not isinstance(chosen_guide(model, settings.guide), str)
            settings = replace(settings, batch_size=1 if is_custom else None)
        self.settings = settings
        self.guide = chosen_guide(model, settings.guide)
        full_batch = settings.batch_size is None
        self.natural = isinstance(self.guide, str) and self.structure.summed
        self.natural &= self.structure.linear or full_batch
        self.schedule = settings.schedule(model.training.schedule(model, batches.n_rows))
        self.n_epochs = self.schedule.n_epochs
        if self.natural:
            self.n_epochs = settings.n_epochs or _MOST_PASSES

    def trainer(self, rng: np.random.Generator) -> Trainer:
        """A trainer at a fresh initialisation."""
        settings, data, structure = self.settings, self.batches.summary, self.structure
        model, point = self.model.bind(data), self.guide == "point"
        is_own = False  # whether the initialisation left a guide for this very model
        fitted: MeanField | None = None
        if settings.start is None:
            settle = point or not self.natural
            factors, values, is_own = initial_guide(
                model, structure, self.batches, self.probe, rng, settings.init, settle, point
            )
            start, fitted = structure.matching(values), factors
        else:
            start = structure.matching(settings.start)
            _require_start(start, settings, structure)
        count = self.batches.n_rows // model.n_states
        if point or not is_own or not self.natural:
            factors = structure.guide(point, start, count)
        is_reused = _reuse(model, settings.networks)
        if self.natural:
            ascent = CoordinateAscent(model, structure, factors, self.probe)
            minibatch = None
            if settings.batch_size:
                minibatch = (settings.batch_size, settings.sequence_length or _SEQUENCE_LENGTH)
            tolerance = settings.tolerance * data.n_samples
            return NaturalTrainer(
                ascent, self.batches, tolerance, minibatch, bool(settings.n_epochs)
            )
        schedule = self.schedule
        if is_reused and settings.kl_annealing is None:
            schedule = replace(schedule, kl_annealing=0)
        if settings.init == "subset" and model.site_roles.grouping == "any":
            factors = structure.guide(point, self._on_subset(factors, rng), count)
        if fitted is not None and not structure.summed:
            hold_maps(model, factors, fitted, self.probe)
        shared: GuideFunction = factors
        if not isinstance(self.guide, str):
            shared = custom_guide(self.guide, model, structure, factors.centre(), self.probe)
        guide = guide_class(model)(model, shared)
        return GradientTrainer(guide, structure, self.batches, self.probe, schedule)

    def _on_subset(self, factors: MeanField, rng: np.random.Generator) -> Values:
        """The values from a short fit to one random recording, or a quarter of the only one."""
        part = self.batches.one_recording(rng)
        model = self.model.bind(self.batches.summary)
        schedule = model.training.schedule(model, part.n_rows)
        n_epochs = max(1, min(schedule.n_epochs, self.schedule.n_epochs) // 2)
        schedule = replace(schedule, n_epochs=n_epochs, kl_annealing=n_epochs // 2)
        guide = guide_class(model)(model, factors)
        trainer = GradientTrainer(guide, self.structure, part, self.probe, schedule)
        key = (int(rng.integers(2**31)), 0)
        loop.run(trainer, loop.Progress(), n_epochs, key, Checkpoint(), None)
        return factors.centre()

    def restart(
        self, restart: int, checkpoint: Checkpoint, label: str | None, explore: bool = False
    ) -> Trained | str:
        """One run from start to finish, or the reason why it was dropped.

        The usual start tends to one optimum whatever its seed, as a sampler's chains should. With
        `explore`, only the first start of the first restart is the usual one.
        """
        try:
            with pyro.get_param_store().scope():
                with progress_bar(None, "Initialising", label is not None, 0, bar_format="{desc}"):
                    trainer, progress = self._begin(restart, checkpoint, label, explore)
                key = (self.settings.seed, restart)
                loop.run(trainer, progress, self.n_epochs, key, checkpoint, label)
                reseed(self.settings.seed, restart, 2**31)
                elbo = trainer.finish()
            if not math.isfinite(elbo):
                raise FloatingPointError("the final ELBO was not finite")
        except loop.DIVERGENCE as error:
            return f"Restart {restart + 1} diverged and was dropped ({str(error).splitlines()[0][:80]})."
        return self._outcome(trainer, progress, elbo)

    def _begin(
        self, restart: int, checkpoint: Checkpoint, label: str | None, explore: bool
    ) -> tuple[Trainer, loop.Progress]:
        """Resume a run, or take the best of several short starts."""
        s, saved, tried = self.settings, checkpoint.resume(restart), []

        def started(start: int) -> Trainer:
            job = self
            if explore and (restart or start) and s.init == "auto":
                job = copy.copy(self)
                job.settings = replace(s, init="explore")
            return job.trainer(reseed(s.seed, restart, start))

        if saved:
            trainer = started(saved[1]["start"])
            trainer.restore(saved[0])
            return trainer, loop.Progress(**saved[1])
        if s.n_starts > 1 and not isinstance(self.guide, str):
            raise InputError(
                "n_starts works with the shipped guides. Use n_restarts with this one."
            )
        for start in range(s.n_starts):
            trainer, progress = started(start), loop.Progress(start)
            if s.n_starts == 1:
                return trainer, progress
            n_epochs = min(s.start_epochs or max(1, self.n_epochs // 10), self.n_epochs)
            stage = label and f"{label}, start {start + 1} of {s.n_starts}"
            loop.run(trainer, progress, n_epochs, (s.seed, restart), Checkpoint(), stage, False)
            tried.append((trainer, progress))
        return max(tried, key=lambda pair: pair[1].history[-1]["elbo"])

    def _outcome(self, trainer: Trainer, progress: loop.Progress, elbo: float) -> Trained:
        model, posterior, sites = trainer.model, trainer.posterior, self.structure.sites
        closed = posterior.conjugate if self.natural else {}
        other = "gradient (point estimate)" if posterior.is_point else "gradient"
        updates = {name: "natural gradient" if name in closed else other for name in sites}
        updates = {name.removesuffix(UNCONSTRAINED): how for name, how in updates.items()}
        replaced = [name for name in self.structure.derived if name in model.priors]
        updates |= {name: "fixed" for name in replaced if name not in updates}
        exact = self.natural and len(closed) == len(sites)
        method = "mean-field ELBO, in closed form" if exact else "ELBO, by Monte Carlo"
        caveats = [model.site_roles.caveat, model.layout.caveat]
        caveats += [part.caveat for part in parts_of(model)]
        reason = next(filter(None, caveats), None)
        if posterior.is_point and sites:
            method = "log likelihood" if self.structure.summed else method
            reason = "the parameters are point estimates"
        elif list(model.networks.parameters()):
            reason = "the network's weights are point estimates"
        if reason:
            method += f"; not a bound on the evidence, as {reason}"
        return Trained(
            model=model,
            posterior=posterior,
            elbo=elbo,
            elbo_error=trainer.elbo_error,
            log_joint=trainer.expected_log_joint(),
            method=method,
            is_bound=reason is None,
            updates=updates,
            history=progress.history,
            converged=progress.converged,
            notes=progress.notes,
        )

    def run(self, checkpoint: Checkpoint, show: bool) -> Trained:
        """The restart with the best ELBO."""
        count, samples = self.settings.n_restarts, self.batches.samples
        labels = ["Training" + (f" {i + 1} of {count}" if count > 1 else "") for i in range(count)]
        if samples.executor.remote and not self.natural:  # minibatches need the data beside them
            local = copy.copy(self)
            local.batches = copy.copy(self.batches)
            local.batches.samples = copy.copy(samples)
            local.batches.samples.executor, local.batches.samples.shards = Executor(), []
            outcomes = samples.executor.spread(local._on_worker, range(count), samples.shards)
        else:
            outcomes = (
                self.restart(i, checkpoint, labels[i] if show else None, explore=True)
                for i in range(count)
            )
        runs, elbos, dropped = {}, [], []
        for restart, outcome in enumerate(outcomes):
            elbos.append(math.nan if isinstance(outcome, str) else outcome.elbo)
            if isinstance(outcome, str):
                dropped.append(outcome)
            else:
                runs[restart] = outcome
        if not runs:
            raise InputError(
                f"Training failed. {dropped[0]} Check the priors and the data's scale "
                "(prepare.Standardize), or lower learning_rate."
            )
        best = max(runs.values(), key=lambda run: run.elbo)
        return replace(best, restarts=elbos, notes=dropped + best.notes, runs=runs)

    def _on_worker(self, restart: int, shards: list[Shard]) -> Trained | str:
        self.batches.samples.shards = shards
        with isolated(gradients=True):
            return self.restart(restart, Checkpoint(), None, explore=True)


def _reuse(model: Model, saved: dict[str, Tensor] | None) -> bool:
    """Load an earlier fit's networks, if they are of the same form."""
    own = model.networks.state_dict()
    if not saved or {k: v.shape for k, v in own.items()} != {k: v.shape for k, v in saved.items()}:
        return False
    model.networks.load_state_dict(saved)
    return True


def _require_start(start: Values, settings: Settings, structure: Structure) -> None:
    """Raise unless `init=` gave valid values, among them a parameter that tells states apart."""
    used = {*start, *map(replacement, start)}
    unused = [name for name in settings.start or () if name not in used]
    if settings.init == "values" and unused:
        shapes = listing(f"{n} {tuple(site.value.shape)}" for n, site in structure.sites.items())
        raise InputError(
            f"init gives an unknown site or an invalid value for {listing(unused)}. The "
            f"sites are {shapes}."
        )
    if not any(convention(name).describes_states for name in start):
        raise InputError(
            "init has no state parameters that suit this model. Match its states and channels."
        )
