"""Choose the method for a model and guide, and run restarts."""

import copy
import math
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import pyro

from pyrodyn._errors import InputError, listing, one_of
from pyrodyn._executor import Executor
from pyrodyn._progress import progress_bar
from pyrodyn._torch import isolated, reseed
from pyrodyn._tracing import Run, Values
from pyrodyn.guides.joint import Guide
from pyrodyn.guides.mean_field import MeanField
from pyrodyn.inference import loop
from pyrodyn.inference.batches import Batches
from pyrodyn.inference.checkpoint import Checkpoint
from pyrodyn.inference.custom import custom_guide
from pyrodyn.inference.gradient import GradientTrainer
from pyrodyn.inference.initial import initial_guide
from pyrodyn.inference.natural import Ascent, NaturalTrainer
from pyrodyn.inference.structure import Structure
from pyrodyn.models import Model
from pyrodyn.models.base import Schedule

_MOST_PASSES = 300


@dataclass(frozen=True)
class Settings:
    """The training options of `fit`. None takes the model's default."""

    guide: Any = None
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
    networks: dict[str, Any] | None = None

    def schedule(self, default: Schedule) -> Schedule:
        """The model's schedule with the user's changes."""
        given = {f.name: v for f in fields(default) if (v := getattr(self, f.name)) is not None}
        share = default.kl_annealing / default.n_epochs
        return replace(
            default, **{"kl_annealing": int(share * (self.n_epochs or default.n_epochs))} | given
        )


@dataclass
class Trained:
    """The outcome of training."""

    model: Model
    posterior: Any
    elbo: float
    method: str
    is_bound: bool
    updates: dict[str, str]
    history: list[dict[str, float]]
    converged: bool
    notes: list[str]
    restarts: list[float] = field(default_factory=list)
    extras: dict[str, Any] = field(default_factory=dict)


class Job:
    """A model, its data and the settings: everything that restarts have in common."""

    def __init__(self, model: Model, batches: Batches, settings: Settings) -> None:
        self.model, self.batches, self.settings = model, batches, settings
        self.guide = model._default_guide if settings.guide is None else settings.guide
        if isinstance(self.guide, str) or not callable(self.guide):
            one_of(
                "guide (or give an autoguide, a function or NUTS):",
                self.guide,
                ["conjugate", "point"],
            )
        self.structure = Structure.of(model, batches.summary)
        typical = {name: site["value"] for name, site in self.structure.sites.items()}
        Run(
            model._summed_out, model._blank(batches.summary), typical
        )  # fail now, not after training
        minibatch = settings.batch_size is not None
        self.natural = isinstance(self.guide, str) and self.structure.summed
        self.natural &= self.structure.linear or not minibatch
        self.schedule = settings.schedule(model._schedule(batches.n_rows))
        self.n_epochs = (
            (settings.n_epochs or _MOST_PASSES) if self.natural else self.schedule.n_epochs
        )

    def trainer(self, rng: np.random.Generator) -> Any:
        """A trainer at a fresh initialisation."""
        s, data, structure = self.settings, self.batches.summary, self.structure
        model, point = self.model._bound(data), self.guide == "point"
        guide: Any = None
        values, own = s.start or {}, False
        if s.start is None:
            guide, values, own = initial_guide(
                model, structure, self.batches, rng, s.init, point or not self.natural
            )
        start, count = structure.matching(values), self.batches.n_rows // model.n_states
        if s.start is not None:
            _require_start(start, s, structure)
        if point or not own or not self.natural:
            guide = structure.guide(point, start, count)
        if self.natural:
            ascent = Ascent(model, structure, guide, data)
            minibatch = s.batch_size and (s.batch_size, s.sequence_length or 500)
            return NaturalTrainer(ascent, self.batches, s.tolerance * data.n_samples, minibatch)
        schedule = self.schedule
        if _reuse(model, s.networks) and s.kl_annealing is None:
            schedule = replace(schedule, kl_annealing=0)
        if s.init == "subset":
            guide = structure.guide(point, self._on_subset(guide, rng), count)
        shared = (
            guide
            if isinstance(self.guide, str)
            else custom_guide(self.guide, model, structure, guide.centre(), data)
        )
        return GradientTrainer(Guide(model, shared), structure, self.batches, schedule)

    def _on_subset(self, guide: MeanField, rng: np.random.Generator) -> Values:
        """The values from a short fit to one random recording, or a quarter of the only one."""
        part, data = self.batches.one_recording(rng), self.batches.summary
        schedule = self.model._schedule(part.n_rows)
        n_epochs = max(1, min(schedule.n_epochs, self.schedule.n_epochs) // 2)
        schedule = replace(schedule, n_epochs=n_epochs, kl_annealing=n_epochs // 2)
        trainer = GradientTrainer(
            Guide(self.model._bound(data), guide), self.structure, part, schedule
        )
        loop.run(
            trainer,
            loop.Progress(),
            n_epochs,
            (int(rng.integers(2**31)), 0),
            Checkpoint(None, "", None),
            None,
        )
        return guide.centre()

    def restart(self, restart: int, checkpoint: Checkpoint, label: str | None) -> Trained | str:
        """One run from start to finish, or the reason why it was dropped."""
        try:
            with pyro.get_param_store().scope():
                with progress_bar(None, "Initialising", label is not None, 0, bar_format="{desc}"):
                    trainer, progress = self._begin(restart, checkpoint, label)
                loop.run(
                    trainer,
                    progress,
                    self.n_epochs,
                    (self.settings.seed, restart),
                    checkpoint,
                    label,
                )
                reseed(self.settings.seed, restart, 2**31)
                elbo = trainer.finish()
            if not math.isfinite(elbo):
                raise FloatingPointError("the final ELBO was not finite")
        except loop.DIVERGENCE as error:
            return f"Restart {restart + 1} diverged and was dropped ({str(error).splitlines()[0][:80]})."
        return self._outcome(trainer, progress, elbo)

    def _begin(
        self, restart: int, checkpoint: Checkpoint, label: str | None
    ) -> tuple[Any, loop.Progress]:
        """Resume a run, or take the best of several short starts."""
        s, saved, tried = self.settings, checkpoint.resume(restart), []
        if saved:
            trainer = self.trainer(reseed(s.seed, restart, saved[1]["start"]))
            trainer.restore(saved[0])
            return trainer, loop.Progress(**saved[1])
        if s.n_starts > 1 and not isinstance(self.guide, str):
            raise InputError(
                "n_starts works with the shipped guides. Use n_restarts with this one."
            )
        for start in range(s.n_starts):
            trainer, progress = self.trainer(reseed(s.seed, restart, start)), loop.Progress(start)
            if s.n_starts == 1:
                return trainer, progress
            n_epochs = min(s.start_epochs or max(1, self.n_epochs // 10), self.n_epochs)
            stage = label and f"{label}, start {start + 1} of {s.n_starts}"
            loop.run(
                trainer,
                progress,
                n_epochs,
                (s.seed, restart),
                Checkpoint(None, "", None),
                stage,
                False,
            )
            tried.append((trainer, progress))
        return max(tried, key=lambda pair: pair[1].history[-1]["elbo"])

    def _outcome(self, trainer: Any, progress: loop.Progress, elbo: float) -> Trained:
        posterior, closed = trainer.posterior, trainer.ascent.closed if self.natural else {}
        other = "gradient (point estimate)" if posterior.is_point else "gradient"
        updates = {n: "natural gradient" if n in closed else other for n in self.structure.sites}
        updates |= {name: "fixed" for name in self.structure.derived if name in self.model.priors}
        exact = self.natural and len(closed) == len(self.structure.sites)
        method = "mean-field ELBO, in closed form" if exact else "ELBO, by Monte Carlo"
        reason = self.model._why_not_a_bound()
        if posterior.is_point and self.structure.sites:
            method = "log likelihood" if self.structure.summed else method
            reason = "the parameters are point estimates"
        elif any(True for _ in trainer.model._networks().parameters()):
            reason = "the prior network's weights are point estimates"
        method += f"; not a bound on the evidence, as {reason}" if reason else ""
        outcome = (updates, progress.history, progress.converged, progress.notes)
        return Trained(trainer.model, posterior, elbo, method, reason is None, *outcome)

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
                self.restart(i, checkpoint, labels[i] if show else None) for i in range(count)
            )
        best, elbos, dropped = None, [], []
        for outcome in outcomes:
            elbos.append(math.nan if isinstance(outcome, str) else outcome.elbo)
            if isinstance(outcome, str):
                dropped.append(outcome)
            elif best is None or outcome.elbo > best.elbo:
                best = outcome
        if best is None:
            raise InputError(
                f"Training failed. {dropped[0]} Check the priors and the data's scale "
                "(prepare.Standardize), or lower learning_rate."
            )
        return replace(best, restarts=elbos, notes=dropped + best.notes)

    def _on_worker(self, restart: int, shards: list[Any]) -> Trained | str:
        self.batches.samples.shards = shards
        with isolated(gradients=True), pyro.validation_enabled(False):
            return self.restart(restart, Checkpoint(None, "", None), None)


def _reuse(model: Model, saved: dict[str, Any] | None) -> bool:
    """Load an earlier fit's networks, if they are of the same form."""
    own = model._networks().state_dict()
    if not saved or {k: v.shape for k, v in own.items()} != {k: v.shape for k, v in saved.items()}:
        return False
    model._networks().load_state_dict(saved)
    return True


def _require_start(start: Values, settings: Settings, structure: Structure) -> None:
    """Raise unless `init=` gave something for the states to differ by."""
    unused = [name for name in settings.start or () if name not in start and name != "covariance"]
    if settings.init == "values" and unused:
        shapes = listing(f"{n} {tuple(site['value'].shape)}" for n, site in structure.sites.items())
        raise InputError(
            f"init gives an unknown site or an invalid value for {listing(unused)}. The "
            f"sites are {shapes}."
        )
    if not start.keys() - {"initial", "transition", "weights", "eta", "df"}:
        raise InputError(
            "init has no state parameters that suit this model. Match its states and channels."
        )
