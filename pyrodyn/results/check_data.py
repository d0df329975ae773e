"""Refuse new data that a fitted program cannot describe."""

from functools import partial

from pyrodyn._utils.errors import InputError, listing
from pyrodyn.core import Batch, Model
from pyrodyn.inference.checks import validate
from pyrodyn.prepare.samples import Samples
from pyrodyn.results.decoded import on_shard
from pyrodyn.results.fitted_model import FittedModel
from pyrodyn.tracing.trace import PartialTrace, Values


def require_suitable(fitted: FittedModel, samples: Samples, scoring: bool) -> None:
    """Raise if the program cannot describe these samples. A score needs its auxiliary sites too."""
    model, site_roles = fitted.model, fitted.model.site_roles
    unused = () if scoring else site_roles.auxiliary_sites
    needy = [name for name in site_roles.needs_recording if name not in unused]
    strangers = [t.name for t in samples.timelines if t.identity not in fitted.known]
    if needy and strangers:
        raise InputError(
            f"The site {needy[0]!r} indexes by batch.recording, which is -1 for {listing(strangers)}: "
            "the fit was not trained on it. Give the program a rule for a new recording, or hold "
            "out blocks of the training recordings, with split(by='block')."
        )
    may_not_know_recording = site_roles.needs_recording and strangers
    if site_roles.bounded or site_roles.grouping != "any" or may_not_know_recording:
        task = partial(_try_program, model, fitted.posterior.centre())
        list(samples.map(on_shard, task, samples.lags, samples.lags, fitted.example.data, 0))


def _try_program(model: Model, values: Values, segments: Batch) -> None:
    batch = model.layout.collate_segments(segments)
    trace = PartialTrace(model.latents.equivalent(model), batch, values)
    try:
        if trace.error:
            raise trace.error
        validate.require_inside(validate.outside_support(batch, model, values))
        if model.site_roles.grouping != "any":
            trace.total("data")
    except (RuntimeError, LookupError) as error:
        raise InputError(
            f"{type(model).__name__}'s program cannot run on these data ({error!r:.120}). It seems "
            "to be written for the size or the recordings of its training data."
        ) from error
