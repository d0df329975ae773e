"""Where training starts: the best of a few short runs on a subset of the data."""

import itertools
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from pyrodyn._tracing import Run, Values
from pyrodyn.data.batch import Batch
from pyrodyn.guides.mean_field import MeanField
from pyrodyn.inference.batches import Batches, OneBatch
from pyrodyn.inference.natural import Ascent
from pyrodyn.inference.structure import Structure
from pyrodyn.models import Model
from pyrodyn.models.starts import at_random

_TRIAL_PASSES = 5
_SUBSET_PASSES = 25


def _easier(model: Model, structure: Structure, batches: Batches) -> tuple[Model, Structure]:
    """The model, or a simpler one, with the user's non-conjugate priors put back to the defaults."""
    simpler = model._simpler() or model
    fixed = {n for n in structure.derived if n in model.priors}
    kept = {n: p for n, p in model.priors.items() if n in structure.conjugate or n in fixed}
    if simpler is model and len(kept) == len(model.priors):
        return model, structure
    names = {site["name"] for site in simpler._outline() or ()} | {"covariance"}
    simpler = simpler._with(priors={n: p for n, p in kept.items() if n in names})
    return simpler, Structure.of(simpler, batches.summary)


class _Trial:
    """A run on the subset, from a guess at the states. Trials sort by their ELBO."""

    def __init__(
        self,
        model: Model,
        structure: Structure,
        subset: Batch,
        weights: Tensor,
        start: Values | None = None,
    ) -> None:
        self.guide, self.source = structure.guide(start=start), OneBatch(subset)
        self.ascent = Ascent(model, structure, self.guide, subset.data)
        self.elbo, self.level, self.settled, self.failed = (
            -np.inf,
            1e-4 * subset.n_samples,
            False,
            True,
        )
        with suppress(torch.linalg.LinAlgError):
            given = self.ascent.likelihood(self.source, weights)
            for _ in range(1 + bool(self.ascent.free.factors) + (len(structure.blocks) > 1)):
                self.ascent.update(given, measure_curvature=True)
            self.failed = False

    def values(self) -> Values:
        """The centre of the guide, with the sites derived from it."""
        model = self.ascent.model
        run = Run(model, model._blank(self.source.batch.data), self.guide.centre())
        return run.values("global", "derived")

    def run(self, n_passes: int) -> "_Trial":
        """Some more passes, or fewer if the ELBO levels off."""
        try:
            for _ in range(0 if self.settled or self.failed else n_passes):
                likelihood = self.ascent.likelihood(self.source)
                previous, self.elbo = self.elbo, self.ascent.elbo(likelihood)
                self.settled = not abs(self.elbo - previous) >= self.level
                if self.settled:
                    break
                self.ascent.update(likelihood)
        except torch.linalg.LinAlgError:
            self.failed = True
        if self.failed or np.isnan(self.elbo):
            self.elbo, self.failed = -np.inf, True
        return self

    def is_far_below(self, other: "_Trial") -> bool:
        """Whether it is too far behind, at 0.2 nats a sample, to catch up."""
        return self.elbo < other.elbo - 2000 * self.level

    def __lt__(self, other: "_Trial") -> bool:
        return self.elbo < other.elbo


def initial_guide(
    model: Model,
    structure: Structure,
    batches: Batches,
    rng: np.random.Generator,
    how: str,
    settle: bool = False,
) -> tuple[MeanField, Values, bool]:
    """A mean-field guide, its values, and whether it is for this very model.

    Each of the model's guesses at the states gets a few passes on a subset. The best three go on
    to converge, and the best of those is improved by splitting and merging states. A lone guess is
    left for training proper, unless `settle`. If `how` is "rough" the first guess, and if it is
    "random" a random one, gets one update and no more.
    """
    wanted = structure
    easy, structure = _easier(model, structure, batches)
    subset, whole = batches.subset(rng)
    how = "rough" if model._mixes and how != "random" else how  # passes would make states of modes
    if how == "random":
        guesses = [at_random(subset, model.n_states, rng)]
    else:
        guesses = list(itertools.islice(model._starts(subset, rng), 1 if how == "rough" else None))
    lone = len(guesses) == 1 and whole and easy is model and not settle
    rounds = (0, 0) if lone or how in ("rough", "random") else (_TRIAL_PASSES, _SUBSET_PASSES)
    trials = sorted(_Trial(easy, structure, subset, weights).run(rounds[0]) for weights in guesses)
    distinct = [
        t
        for t, above in zip(trials, [*trials[1:], None])
        if not above or above.elbo - t.elbo > t.level
    ]
    best = max(
        trial.run(rounds[1]) for trial in distinct[-3:] if not trial.is_far_below(trials[-1])
    )
    for _ in range(model.n_states if rounds[1] and best.elbo > -np.inf else 0):
        with torch.no_grad():
            weights = easy._regrouped(best.guide.centre(), subset, rng)
        if weights is None:
            break
        trial = _Trial(easy, structure, subset, weights).run(rounds[0])
        if trial.is_far_below(best) or trial.run(rounds[1]).elbo < best.elbo + best.level:
            break
        best = trial
    if best.failed:
        raise FloatingPointError("no initial guess gave positive-definite covariances")
    values = best.values()
    if wanted.sites.keys() - wanted.matching(values).keys() and model.priors:
        # The user's priors bring sites of their own. Start those from the states just found.
        with torch.no_grad():
            found = Run(easy, subset, best.guide.centre()).decode()[0]
        weights = guesses[0] if model._mixes else torch.as_tensor(found).to(guesses[0])
        full = model._simpler() or model
        own = Structure.of(full, batches.summary)
        values = _Trial(full, own, subset, weights, own.matching(values)).values()
    return best.guide, values, easy is model
