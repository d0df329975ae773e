"""Where training starts: the best of a few short runs on a subset of the data."""

from contextlib import suppress

import numpy as np
import torch

from pyrodyn._tracing import Run, Values
from pyrodyn.guides.mean_field import MeanField
from pyrodyn.inference.batches import Batches, OneBatch
from pyrodyn.inference.natural import Ascent
from pyrodyn.inference.structure import Structure
from pyrodyn.models import Model

_TRIAL_PASSES = 6
_SUBSET_PASSES = 40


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


def initial_guide(
    model: Model, structure: Structure, batches: Batches, rng: np.random.Generator, how: str, settle: bool = False
) -> tuple[MeanField, Values, bool]:
    """A mean-field guide, its values, and whether it is for this very model.

    Each of the model's guesses at the states gives an update and a few passes. The best goes on
    to converge on the subset, unless training proper will do just that and `settle` is off.
    If `how` is "rough" the first guess, and if it is "random" the last,
    gets its one update and no more.
    """
    easy, structure = _easier(model, structure, batches)
    subset, whole = batches.subset(rng)
    source, guesses, trials = OneBatch(subset), list(easy._starts(subset, rng)), []
    rough = how in ("rough", "random")
    for weights in {"rough": guesses[:1], "random": guesses[-1:]}.get(how, guesses):
        ascent = Ascent(easy, structure, structure.guide(), batches.summary)
        with suppress(torch.linalg.LinAlgError):
            given = ascent.likelihood(source, weights)
            for _ in range(1 + bool(ascent.free.factors) + (len(structure.blocks) > 1)):
                ascent.update(given, measure_curvature=True)
            passes = 0 if rough or len(guesses) == 1 else _TRIAL_PASSES
            trials.append((_run(ascent, source, passes, subset.n_samples), ascent))
    if not trials:
        raise FloatingPointError("no initial guess gave positive-definite covariances")
    best = max(trials, key=lambda trial: np.nan_to_num(trial[0], nan=-np.inf))[1]
    if not rough and (settle or easy is not model or not whole):
        _run(best, source, _SUBSET_PASSES, subset.n_samples)
    values = Run(easy, easy._blank(batches.summary), best.guide.centre()).values("global", "derived")
    return best.guide, values, easy is model


def _run(ascent: Ascent, source: OneBatch, n_passes: int, n_samples: int) -> float:
    elbo = -np.inf
    for _ in range(n_passes):
        likelihood = ascent.likelihood(source)
        previous, elbo = elbo, ascent.elbo(likelihood)
        if abs(elbo - previous) < 1e-4 * n_samples:
            break
        ascent.update(likelihood)
    return elbo
