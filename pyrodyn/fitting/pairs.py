"""`build` and `prior_predictive`: a model on its data, without training."""

from collections.abc import Sequence

import pyro
import torch
import xarray as xr

from pyrodyn._utils.isolation import isolated
from pyrodyn._utils.validation import known_options, one_of, require_int
from pyrodyn.core import Batch, Guide, Model, ModelTrace
from pyrodyn.core.guide import guide_class
from pyrodyn.fitting.study import Study
from pyrodyn.inference.initial import initial_guide
from pyrodyn.inference.plan import Request
from pyrodyn.prepare.signal import Step


@known_options
def build(
    model: Model,
    data: object,
    *,
    prepare: Sequence[Step] | None = None,
    guide: str | None = None,
    seed: int = 0,
    device: str | torch.device = "cpu",
) -> tuple[Model, Guide, Batch]:
    """The model and guide as plain callables, and all the data as the batch that they take.

    They run under stock Pyro: ``SVI(model_fn, guide_fn, optimiser, Trace_ELBO()).step(batch)``,
    with `TraceEnum_ELBO` where states are enumerated. Their parameters belong to the pair, not
    to Pyro's global store. The guide, ``"conjugate"`` or ``"point"``, starts from a rough guess.
    """
    with isolated(seed, gradients=True) as rng, pyro.validation_enabled(False):
        study = Study(model, data, prepare, device)
        choice = one_of("guide", guide or model.training.default_guide, ["conjugate", "point"])
        plan = study.plan(Request(point=choice == "point", by_hand=True))
        model, batches, summary = study.model, study.batches, study.summary
        structure = plan.structure()
        rough = initial_guide(model, structure, batches, plan.probe, rng, "rough")[1]
        certainty = min(4 * summary.n_channels, summary.n_samples)  # in samples
        shared = structure.guide(choice == "point", structure.matching(rough), certainty)
        batch = batches.take(batches.pieces(None))
        assign = len(ModelTrace(model, plan.probe, shared.centre()).of("enumerated")) == 1
    return model, guide_class(model)(model, shared, assign and structure.summed), batch


@known_options
def prior_predictive(
    model: Model,
    data: object,
    n_samples: int = 500,
    n_draws: int = 20,
    *,
    prepare: Sequence[Step] | None = None,
    seed: int = 0,
    covariates: object = None,
) -> xr.Dataset:
    """Draw parameters from the priors, and then data, to see what a model believes beforehand.

    `data` only gives the channels and the default priors' scale. The result has every global
    site, ``x`` and ``time_course``, along the dimension ``draw``. `covariates` are as in `Fit.sample`.
    """
    lead = {"draw": require_int("n_draws", n_draws)}
    with isolated(seed), pyro.validation_enabled(False):
        study = Study(model, data, prepare)
        plan = study.plan(Request(by_hand=True))
        labeller = study.labeller(plan, study.model)
        draws = [labeller.complete({}) for _ in range(n_draws)]
        simulated = labeller.simulate(draws, require_int("n_samples", n_samples), lead, covariates)
        return simulated.merge(labeller.sites(draws, lead))
