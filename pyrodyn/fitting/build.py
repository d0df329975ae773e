"""`build` and `prior_predictive`: a model on its data, without training."""

from collections.abc import Sequence

import torch
import xarray as xr

from pyrodyn._utils.isolation import isolated
from pyrodyn._utils.validation import known_options, one_of, require_int
from pyrodyn.core import Batch, Guide, Model, ModelTrace
from pyrodyn.core.guide import guide_class
from pyrodyn.fitting.study import Study
from pyrodyn.inference.checks.choose_method import Request
from pyrodyn.inference.vi.initialise import initial_guide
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

    They run under stock Pyro, with `TraceEnum_ELBO` where states are enumerated. Their parameters
    belong to the pair, not to Pyro's global store.

    Parameters
    ----------
    model : Model
        Such as ``pyrodyn.HMM(n_states=8)``.
    data : Dataset
        Or anything that `pyrodyn.read` takes.
    prepare : list, optional
        Steps from `pyrodyn.prepare`, in order.
    guide : {"conjugate", "point"}, optional
        For the global sites. It starts from a rough guess.
    seed : int
        The same seed gives the same result.
    device : str or torch.device
        Where torch computes.

    Returns
    -------
    tuple
        The model, the guide, and a `core.Batch` of (time, channel) prepared samples.

    Examples
    --------
    >>> model, guide, batch = pyrodyn.build(pyrodyn.HMM(2), pyrodyn.simulate.markov(200).data)
    >>> svi = pyro.infer.SVI(model, guide, pyro.optim.Adam({}), pyro.infer.Trace_ELBO())
    >>> loss = svi.step(batch)
    """
    with isolated(seed, gradients=True) as rng:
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

    Parameters
    ----------
    model : Model
        Such as ``pyrodyn.HMM(n_states=8)``.
    data : Dataset
        It only gives the channels and the default priors' scale.
    n_samples : int
        The samples in each simulation.
    n_draws : int
        The number of simulations.
    prepare : list, optional
        Steps from `pyrodyn.prepare`, in order.
    seed : int
        The same seed gives the same result.
    covariates : DataFrame or dict, optional
        A row for each sample, or a dictionary of columns or single values.

    Returns
    -------
    xarray.Dataset
        ``x`` (draw, time, channel) in prepared units, ``time_course`` (draw, time, state), and
        every global site.

    Examples
    --------
    >>> data = pyrodyn.simulate.markov(200, n_channels=3).data
    >>> pyrodyn.prior_predictive(pyrodyn.HMM(2), data, n_samples=50, n_draws=4)["x"].shape
    (4, 50, 3)
    """
    lead = {"draw": require_int("n_draws", n_draws)}
    with isolated(seed):
        study = Study(model, data, prepare)
        plan = study.plan(Request(by_hand=True))
        labeller = study.labeller(plan, study.model)
        draws = [labeller.complete({}) for _ in range(n_draws)]
        simulated = labeller.simulate(draws, require_int("n_samples", n_samples), lead, covariates)
        return simulated.merge(labeller.sites(draws, lead))
