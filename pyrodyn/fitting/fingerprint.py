"""A digest of everything that decides the outcome of training, by which a checkpoint is known."""

import hashlib
import inspect
import re
from dataclasses import replace

import numpy as np
import torch

from pyrodyn.core import Batch, Model
from pyrodyn.fitting.study import Study
from pyrodyn.inference.checks.choose_method import Plan
from pyrodyn.inference.restarts import Settings, chosen_guide
from pyrodyn.prepare.samples import Shard
from pyrodyn.results.io import config
from pyrodyn.tracing.trace import Values

_DIGITS = 7  # of a log density; the rest may change with the number of threads


def job_name(study: Study, plan: Plan, settings: Settings) -> str:
    """A digest of the job, in which the program is represented by its log joint at test values."""
    model = study.model
    densities = list(plan.check.seen)
    if model.site_roles.needs_recording:  # it holds values of its own for every recording
        values = {name: site.value for name, site in plan.check.structure.sites.items()}
        densities.append(study.batches.total(_by_recording, model, values))
    parts = (
        repr(model),
        config.encode(model),
        [f"{density:.{_DIGITS}g}" for density in densities],
        _code(chosen_guide(model, settings.guide)),
        study.preparation.steps,
        study.samples.fingerprint,
        study.preparation.covariates,
        list(study.samples.map(Shard.covariate_checksum)),
        replace(settings, start=None, networks=None),
        {name: float(value.sum()) for name, value in (settings.start or {}).items()},
    )
    without_addresses = re.sub(r"0x[0-9a-f]+", "", repr(parts))
    return hashlib.sha1(without_addresses.encode()).hexdigest()


@torch.no_grad()
def _by_recording(batch: Batch, model: Model, values: Values) -> float:
    sites = model.latents.trace(model, values, batch).of("data")
    names = model.site_roles.needs_recording
    return sum(float(site.term()) for site in sites if site.name in names)


def _code(guide: object) -> object:
    """A guide function's instructions, and the numbers that it closes over."""
    function = getattr(guide, "__func__", guide)
    if not inspect.isfunction(function):
        return None
    closure = inspect.getclosurevars(function)
    numeric = int | float | str | np.ndarray | torch.Tensor
    known = {**closure.globals, **closure.nonlocals}
    numbers = {name: known[name] for name in sorted(known) if isinstance(known[name], numeric)}
    code = function.__code__
    constants = [constant for constant in code.co_consts if isinstance(constant, numeric)]
    return code.co_code, code.co_names, constants, function.__defaults__, numbers
