"""One fit from the states that many independent runs have in common."""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from pyrodyn._utils.errors import InputError, listing, recorded_warnings, warn_about_fit
from pyrodyn._utils.executor import executor_for
from pyrodyn._utils.isolation import isolated
from pyrodyn._utils.progress import progress_bar, silenced
from pyrodyn._utils.validation import require_int
from pyrodyn.core import Batch, Model, ModelTrace
from pyrodyn.fitting.assembly import assemble
from pyrodyn.fitting.study import Study
from pyrodyn.inference.checkpoint import Checkpoint
from pyrodyn.inference.checks.choose_method import Plan, Request
from pyrodyn.inference.restarts import Job, Settings, Trained, chosen_guide
from pyrodyn.inference.vi.initialise import values_from_states
from pyrodyn.latents.marginalisation import states_of
from pyrodyn.prepare.signal import Step
from pyrodyn.results.fit import Fit
from pyrodyn.selection.trials import Run, correlations, independent_runs, kept_run
from pyrodyn.tracing.trace import Values
from pyrodyn.training.starts import kmeans

Optimum = tuple[Model, Values]
_HELD_VALUES = 16_000_000  # of samples, and of time courses, while the samples are clustered
_KMEANS_TRIES = 10
_LLOYD_STEPS = 30
_PASSES = 2  # from the clusters; long training would wander off to one of the many optima
_SUPPORTS = 0.7  # the correlation at which a run's state explains half of a state's variance
_WEAK_SUPPORT = 0.5


def consensus(
    model: Model,
    data: object,
    *,
    n_runs: int = 20,
    prepare: Sequence[Step] | None = None,
    seed: int = 0,
    progress: bool = True,
    client: object = None,
    **options: Any,
) -> Fit:
    """A fit of the states that many independent runs have in common.

    Samples that the runs tend to put in one state are clustered, and the parameters are estimated
    from those clusters. Where there are many optima, the result depends far less on the seed than
    one run does. It is not itself an optimum, so its ELBO may be below the best run's.

    Parameters
    ----------
    model : Model
        One whose states sum out, such as ``pyrodyn.HMM(n_states=8)`` or a Wishart mixture.
    data : Dataset
        Or anything that `pyrodyn.read` takes.
    n_runs : int
        Fits to all the data, each from random starts of its own.
    prepare : list, optional
        Steps from `pyrodyn.prepare`, in order. They are learnt once.
    seed : int
        The same seed gives the same result. Different seeds share no runs.
    progress : bool
        Show a progress bar.
    client : dask.distributed.Client, optional
        Spreads the runs over a cluster.
    **options : dict
        For `pyrodyn.fit`, in each run. ``guide`` may be ``"conjugate"`` or ``"point"``.

    Returns
    -------
    Fit
        Its ``diagnostics["consensus"]`` has each state's ``support``, which is the share of runs
        with a state whose time course correlates with its own by 0.7 or more; each state's mean
        ``correlation`` over the runs; and the ``run_elbos``.

    Examples
    --------
    >>> data = pyrodyn.simulate.markov(1000, 2, 5).data
    >>> pyrodyn.consensus(pyrodyn.HMM(2), data, n_runs=3).diagnostics["consensus"]["support"]
    [1.0, 1.0]
    """
    runs_options = independent_runs(require_int("n_runs", n_runs, 2), seed, options)
    if not isinstance(options.get("init", ""), str):
        raise InputError("A consensus needs runs from different starts. Leave out init=.")
    began, executor = time.perf_counter(), executor_for(client)
    notes: list[str] = []
    with recorded_warnings(notes), silenced(not progress), isolated(seed, gradients=True) as rng:
        study = Study(model, data, prepare, options.get("device", "cpu"), client, progress)
        settings = Settings(guide=options.get("guide"), seed=seed, n_epochs=_PASSES)
        plan = _plan(study, settings)
        task = partial(_run, model, study.preparation)
        running = executor.spread(task, runs_options, executor.put([study.data]))
        runs = list(progress_bar(running, "Fitting", progress, total=n_runs))
        trained = _pooled(study, plan, settings, runs, rng)
        warn_about_fit(*plan.notes, *trained.notes)
        result = assemble(study, plan, trained, settings, progress)
    result.diagnostics.update(warnings=notes, seconds=time.perf_counter() - began)
    return result


def _plan(study: Study, settings: Settings) -> Plan:
    """The checked program, if parameters that describe given states are all that its fit needs."""
    guide = settings.guide or chosen_guide(study.model, None)
    if guide not in ("conjugate", "point"):
        raise InputError(
            "A consensus is made with guide='conjugate' or guide='point'. For another guide or a "
            "sampler, pass the consensus to pyrodyn.fit as init=."
        )
    plan = study.plan(Request(point=guide == "point", own_guide=False, one_at_a_time=False))
    if not plan.structure().summed:
        raise InputError(
            f"{type(study.model).__name__} has no consensus: its states do not sum out, and the "
            "networks of different runs cannot be pooled. Take the consensus of an HMM, and pass it "
            "to pyrodyn.fit as init=."
        )
    return plan


def _run(model: Model, preparation: object, options: dict[str, Any], shared: list[Any]) -> Run:
    return kept_run(model, shared[0], {**options, "prepare": preparation})


def _pooled(
    study: Study, plan: Plan, settings: Settings, runs: list[Run], rng: np.random.Generator
) -> Trained:
    """Cluster the samples, estimate the parameters from the clusters, and count the support."""
    optima = [(run.fitted.model, run.fitted.posterior.centre()) for run in runs]
    model, start = optima[int(np.argmax([run.elbo for run in runs]))]
    n_states = model.n_states
    used = np.concatenate([run.used for run in runs])
    n_clusters = int(np.ceil(np.median([run.used.sum() for run in runs])))
    groups = _ward(correlations(study.batches.total(_products, optima)), used, n_clusters)
    width = max(len(used), study.summary.n_channels)
    subset, _ = study.batches.subset(rng, _HELD_VALUES // width)
    labels = _clusters(_courses(subset, optima), groups, rng)

    # With the best run's numbering, its networks and any priors for single states still apply.
    weights = np.eye(n_states)[labels]
    overlap = _courses(subset, [(model, start)]).T @ weights
    weights = weights[:, linear_sum_assignment(overlap, maximize=True)[1]]
    given = torch.as_tensor(weights, device=study.summary.mean.device)
    values = values_from_states(model, plan.structure(), subset, plan.probe, given, start)
    settings = replace(settings, start=values, networks=model.networks.state_dict())
    trained = Job(plan, study.batches, settings).restart(0, Checkpoint(), None)
    if isinstance(trained, str):
        raise InputError(f"No parameters suit the consensus. {trained} Use fewer states.")
    if site := plan.recheck(
        trained.model, study.batches, trained.posterior.expected(), trained.log_joint
    ):
        raise InputError(
            f"At the consensus, the objective disagrees with a plain Pyro trace at the site "
            f"{site!r}. Use pyrodyn.fit with n_restarts=, which can take a slower path."
        )

    optima.insert(0, (trained.model, trained.posterior.centre()))
    products = study.batches.total(_products, optima)
    matched = _matched(correlations(products)[:n_states, n_states:], used)
    support = (matched >= _SUPPORTS).mean(axis=0)
    found = {
        "support": support.tolist(),
        "correlation": matched.mean(axis=0).tolist(),
        "run_elbos": [run.elbo for run in runs],
    }
    return replace(
        trained,
        converged=all(run.converged for run in runs),
        notes=trained.notes + _advice(support, weights.any(axis=0), runs),
        restarts=[trained.elbo],
        extras={"consensus": found},
    )


@torch.no_grad()
def _courses(batch: Batch, optima: list[Optimum]) -> np.ndarray:
    """All the runs' probabilities side by side, as (unit, run x state)."""
    each = [states_of(ModelTrace(model, batch, values)).decode()[0] for model, values in optima]
    return np.hstack(each)


def _products(batch: Batch, optima: list[Optimum]) -> np.ndarray:
    """The cross-products of a constant and the runs' probabilities, which add over batches."""
    columns = np.insert(_courses(batch, optima), 0, 1, axis=1)
    return columns.T @ columns


def _ward(correlation: np.ndarray, used: np.ndarray, n_clusters: int) -> np.ndarray:
    """Ward's clusters of the time courses, as (run x state, cluster) weights that average them.

    The Euclidean distance between standardised time courses is sqrt(2 (1 - r)). A time course that
    is unused or constant has no correlation, and joins no cluster.
    """
    from scipy.cluster.hierarchy import cut_tree, linkage

    kept = np.flatnonzero(used & np.isfinite(correlation.diagonal()))
    if n_clusters == 1 or len(kept) < n_clusters:
        return np.ones((len(used), 1))
    pairs = correlation[np.ix_(kept, kept)][np.triu_indices(len(kept), 1)]
    tree = linkage(np.sqrt(2 * (1 - pairs.clip(max=1))), "ward")
    members = np.zeros((len(used), n_clusters))
    members[kept, cut_tree(tree, n_clusters)[:, 0]] = 1
    return members / members.sum(axis=0)


def _clusters(courses: np.ndarray, groups: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A cluster for each unit, by k-means on its probabilities in all the runs.

    The distance between two units then measures how seldom a run puts them in one state. The
    search starts from the averages of Ward's `groups`, and from random centres.
    """
    n_clusters = groups.shape[1]
    starts = (
        (courses @ groups).argmax(axis=1),
        kmeans.cluster(courses, n_clusters, rng, _KMEANS_TRIES),
    )
    settled = [_lloyd(courses, labels, n_clusters) for labels in starts]
    return min(settled, key=lambda pair: pair[0])[1]


def _lloyd(points: np.ndarray, labels: np.ndarray, n_clusters: int) -> tuple[float, np.ndarray]:
    """Lloyd's steps from some labels: the squared distances' sum, up to a constant, and the labels."""
    for _ in range(_LLOYD_STEPS):
        members = np.eye(n_clusters)[labels]
        centres = members.T @ points / np.maximum(members.sum(axis=0), 1)[:, None]
        distances = (centres**2).sum(axis=1) - 2 * points @ centres.T
        before, labels = labels, distances.argmin(axis=1)
        if np.array_equal(before, labels):
            break
    return float(distances.min(axis=1).sum()), labels


def _matched(correlation: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Each state's correlation with its match in each run, as (run, state); 0 where there is none."""
    n_states = len(correlation)
    blocks = np.split(np.nan_to_num(correlation) * used, len(used) // n_states, axis=1)
    return np.array([block[linear_sum_assignment(block, maximize=True)] for block in blocks])


def _advice(support: np.ndarray, is_used: np.ndarray, runs: list[Run]) -> list[str]:
    notes = []
    weak = np.flatnonzero(is_used & (support < _WEAK_SUPPORT))
    if len(weak) and is_used.sum() > 1:
        notes.append(
            f"Fewer than half of the runs found state {listing(weak)}, so the data hardly "
            "determine it. Use fewer states, and see diagnostics['consensus']."
        )
    if unfinished := sum(not run.converged for run in runs):
        notes.append(f"The ELBO was still changing in {unfinished} of the runs. Raise n_epochs.")
    return notes
