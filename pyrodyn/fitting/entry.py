"""`fit`: check the options, train, and check the result."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import torch
import xarray as xr

from pyrodyn._utils.errors import InputError, recorded_warnings, warn_about_fit
from pyrodyn._utils.isolation import isolated
from pyrodyn._utils.progress import silenced
from pyrodyn._utils.validation import known_options, one_of, positive, require_int
from pyrodyn.core import Model
from pyrodyn.fitting.assembly import assemble
from pyrodyn.fitting.fingerprint import job_name
from pyrodyn.fitting.study import Steps, Study
from pyrodyn.inference import distributed
from pyrodyn.inference.bootstrap.sampler import Bootstrap
from pyrodyn.inference.checkpoint import Checkpoint
from pyrodyn.inference.checks.choose_method import Plan, Request
from pyrodyn.inference.mcmc import gibbs, nuts
from pyrodyn.inference.mcmc.slots.sampler import part_with_slots, require_no_slots
from pyrodyn.inference.restarts import GuideChoice, Job, Settings, Trained, chosen_guide
from pyrodyn.inference.vi.autoguides import is_hand_written
from pyrodyn.prepare.signal import Step
from pyrodyn.results import diagnostics
from pyrodyn.results.fit import Fit, fitted_model_of
from pyrodyn.results.relabelling import start_in_order

Sampler = gibbs.Gibbs | nuts.NUTS | Bootstrap


@known_options
def fit(
    model: Model,
    data: object,
    *,
    prepare: Sequence[Step] | None = None,
    guide: GuideChoice | Sampler | None = None,
    seed: int = 0,
    n_restarts: int = 1,
    n_epochs: int | None = None,
    tolerance: float = 1e-5,
    batch_size: int | None = None,
    sequence_length: int | None = None,
    learning_rate: float | None = None,
    learning_rate_decay: float | None = None,
    gradient_clip: float | None = None,
    kl_annealing: int | None = None,
    n_starts: int = 1,
    start_epochs: int | None = None,
    init: str | Fit | Mapping[str, object] = "auto",
    progress: bool = True,
    device: str | torch.device = "cpu",
    checkpoint: str | Path | None = None,
    client: object = None,
) -> Fit:
    """Prepare the data and train a model on them. The model object is left unchanged.

    Before and after training, the objective is compared with a plain Pyro trace of the program.
    Where they differ, a slower general path is taken, with a warning, or the program is refused.

    Parameters
    ----------
    model : Model
        Such as ``pyrodyn.HMM(n_states=8)``.
    data : Dataset
        Or anything that `pyrodyn.read` takes.
    prepare : list of steps
        What they learn is kept with the fit and applied to new data.
    guide : str, callable or sampler, optional
        For the global sites: ``"conjugate"`` (the default for the HMM and Wishart mixture),
        ``"point"`` (for DyNeMo and DyNeSte), an autoguide class or a function of ``model`` that
        makes one, a guide function of ``batch``, ``pyrodyn.Gibbs()``, ``pyrodyn.NUTS()`` or
        ``pyrodyn.Bootstrap()``.
    seed : int
        The same seed gives the same fit. Global random state is left alone.
    n_restarts : int
        Whole runs, of which the best ELBO is kept.
    n_epochs : int
        The most passes over the data. Gradient training scales its schedules to it.
    tolerance : float
        Natural-gradient training stops once a pass gains fewer nats per sample than this.
    batch_size, sequence_length : int, optional
        Sequences (or windows) in a minibatch, and their length in samples. Natural-gradient
        training uses the full batch unless `batch_size` is given.
    learning_rate, learning_rate_decay, gradient_clip : float
        Adam's rate; the factor by which it falls over the second half; and the largest norm of the
        gradient per sample.
    kl_annealing : int
        Passes over which the weight of a latent sequence's KL term rises to one.
    n_starts, start_epochs : int
        Each run trains this many starts for this many passes, and goes on with the best.
    init : "auto", "explore", "random", "subset", Fit or dict
        ``"auto"`` takes the best of a few short HMM or mixture fits, and ``"subset"`` then trains
        on one recording first. A Fit gives its parameters, its preparation and, if they have the
        same form, its networks. A dict gives ``{site: value}``. ``"explore"`` takes the best of
        several random starts, as ``"auto"`` does in every restart and start but the first.
    progress : bool
        Show a progress bar.
    device : str or torch.device
        Where torch computes.
    checkpoint : path
        A file that is updated during training. The same call resumes from it.
    client : dask.distributed.Client
        Recordings are prepared on its workers and stay there.

    Returns
    -------
    Fit
        The posterior, with the preparation and the training data's time courses.

    Examples
    --------
    >>> truth = pyrodyn.simulate.markov(2000, n_states=2, n_channels=5)
    >>> fit = pyrodyn.fit(pyrodyn.HMM(n_states=2), truth.data)
    >>> pyrodyn.analysis.dice(truth.state_paths, fit.state_paths()) > 0.9
    True
    """
    sampler = _sampler(guide)
    counts = {
        "n_restarts": n_restarts,
        "n_epochs": n_epochs,
        "batch_size": batch_size,
        "sequence_length": sequence_length,
        "n_starts": n_starts,
        "start_epochs": start_epochs,
    }
    rates = {
        "learning_rate": learning_rate,
        "learning_rate_decay": learning_rate_decay,
        "gradient_clip": gradient_clip,
    }
    settings = Settings(
        guide="conjugate" if sampler else guide,  # type: ignore[arg-type]
        seed=require_int("seed", seed, 0),
        tolerance=0.0 if tolerance == 0 else positive("tolerance", tolerance),
        kl_annealing=None if kl_annealing is None else require_int("kl_annealing", kl_annealing, 0),
        **{name: require_int(name, value) for name, value in counts.items() if value is not None},  # type: ignore[arg-type]
        **{name: positive(name, value) for name, value in rates.items() if value is not None},  # type: ignore[arg-type]
    )
    settings, steps = _starting_point(settings, init, prepare)
    Checkpoint.require_writable(checkpoint)
    show = progress and distributed.is_first()
    began = time.perf_counter()
    notes: list[str] = []

    with recorded_warnings(notes), silenced(not show), isolated(seed, gradients=True):
        study = Study(model, data, steps, device, client, show)
        if not isinstance(sampler, gibbs.Gibbs):
            require_no_slots(model)
        choice = chosen_guide(model, settings.guide)
        request = Request(
            point=choice == "point",
            own_guide=is_hand_written(choice),
            one_at_a_time=settings.batch_size == 1,
        )
        plan = study.plan(request)
        trained = _train(study, plan, settings, sampler, checkpoint, show)
        site = _recheck(study, plan, trained)
        roles = plan.model.site_roles
        if site and roles.grouping == "any" and not roles.latent_sequences:
            plan = study.plan(replace(request, failed_at=site))
            trained = _train(study, plan, settings, sampler, None, show)
            site = _recheck(study, plan, trained)
        if site:
            doubt = (
                f"at the fitted values it disagrees with a plain Pyro trace at the site {site!r}"
            )
            trained.notes.append(f"Do not rely on the ELBO or on this optimum: {doubt}.")
            trained = replace(trained, is_bound=False, method=f"{trained.method}; {doubt}")
        warn_about_fit(*trained.notes)
        result = assemble(study, plan, trained, settings, show)
    result.diagnostics.update(warnings=notes, seconds=time.perf_counter() - began)
    return result


def _sampler(guide: object) -> Sampler | None:
    for cls in (gibbs.Gibbs, nuts.NUTS, Bootstrap):
        if guide is cls or (isinstance(guide, str) and guide == cls.__name__.lower()):
            return cls()
    return guide if isinstance(guide, Sampler) else None


def _train(
    study: Study,
    plan: Plan,
    settings: Settings,
    sampler: Sampler | None,
    checkpoint: str | Path | None,
    show: bool,
) -> Trained:
    job = Job(plan, study.batches, settings)
    warn_about_fit(*plan.notes)
    advice = diagnostics.size_advice(job.structure.sites, plan.model, study.summary.n_samples)
    if not part_with_slots(plan.model):  # most of whose states are spare
        warn_about_fit(*advice)
    is_on_cluster = study.samples.executor.remote and not job.natural
    if checkpoint and (is_on_cluster or (sampler and not sampler.can_resume)):
        warn_about_fit(
            "checkpoint= has no effect with NUTS, or with gradient training on a cluster."
        )
        checkpoint = None
    name = job_name(study, plan, settings) + str(sampler or "") if checkpoint else ""
    saved = Checkpoint(checkpoint, name, study.summary.mean.device)
    try:
        if sampler:
            return sampler.sample(job, saved, show)
        trained = job.run(saved, show)
    finally:
        saved.write()
    if not trained.converged:
        passes = len(trained.history)
        trained.notes.append(f"The ELBO was still changing after {passes} passes. Raise n_epochs.")
    return trained


def _recheck(study: Study, plan: Plan, trained: Trained) -> str | None:
    values = trained.posterior.expected()
    return plan.recheck(trained.model, study.batches, values, trained.log_joint)


def _starting_point(settings: Settings, init: object, steps: Steps) -> tuple[Settings, Steps]:
    if isinstance(init, Fit):
        earlier = fitted_model_of(init)
        own = earlier.preparation
        if steps is not None and steps is not own and repr(tuple(steps)) != repr(own.steps):  # type: ignore[arg-type]
            raise InputError(
                f"init= was prepared with {list(own.steps)}. Leave prepare= out to reuse that."
            )
        with isolated():
            centre = earlier.posterior.centre()
            trace = earlier.model.latents.trace(earlier.model, centre, earlier.example)
        start, networks = trace.values("global", "derived"), earlier.model.networks.state_dict()
        start, networks = start_in_order(init, start, networks)
        return replace(settings, start=start, networks=networks), own
    if isinstance(init, Mapping):
        start = {
            name: torch.tensor(xr.DataArray(value).values, dtype=torch.float64)
            for name, value in init.items()
        }
        return replace(settings, init="values", start=start), steps
    how = one_of("init (or give a Fit):", init, ["auto", "explore", "random", "subset"])
    return replace(settings, init=how), steps
