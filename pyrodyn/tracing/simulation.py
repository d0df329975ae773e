"""Draw data from a program, even one that cannot run without something to observe."""

from dataclasses import replace

import torch
from torch import Tensor

from pyrodyn._utils.errors import InputError
from pyrodyn.data.batch import Batch
from pyrodyn.tracing.program import Program
from pyrodyn.tracing.trace import ModelTrace, PartialTrace, TracedSite, Values


def joined(
    sites: list[TracedSite], axis: str, n_rows: int, row_shape: tuple[int, ...]
) -> Tensor | None:
    """The sites' values as (row, ...) data, joined along "time" or "channel"; None if they do not fit."""
    values = [site.value.double() for site in sites]
    try:
        if axis == "time":
            whole = torch.cat([value.reshape(-1, *row_shape) for value in values])
        else:
            whole = torch.cat([value.reshape(n_rows, -1) for value in values], 1)
    except (RuntimeError, ValueError):
        return None
    return whole if whole.shape == (n_rows, *row_shape) else None


def require_any_recording(model: Program) -> None:
    """Raise if the samples' distribution is known for the training recordings alone."""
    site_roles = model.site_roles
    auxiliary = site_roles.auxiliary_sites
    if needy := [site for site in site_roles.needs_recording if site not in auxiliary]:
        raise InputError(
            f"{type(model).__name__} cannot draw a new recording: its site {needy[0]!r} indexes "
            "by batch.recording. Give it a rule for recording -1, which is a new one."
        )


def simulated(model: Program, values: Values, batch: Batch) -> tuple[ModelTrace, Tensor]:
    """A trace in which the data were drawn, and its (time, channel) samples."""
    site_roles, name = model.site_roles, type(model).__name__
    if site_roles.joined_by is None:
        raise InputError(f"{name} does not observe the samples themselves, so it cannot draw them.")
    require_any_recording(model)

    def samples(trace: ModelTrace) -> Tensor | None:
        sites = [site for site in trace.of("data") if site.name not in site_roles.auxiliary_sites]
        return joined(sites, site_roles.joined_by or "", batch.n_samples, (batch.data.n_channels,))

    trace = PartialTrace(model, batch, values)
    if trace.error is None and (x := samples(trace)) is not None:
        return trace, x
    if isinstance(trace.error, torch.linalg.LinAlgError):
        raise trace.error
    # The program reads batch.x. That is harmless if other samples leave its draws as they were.
    draws = []
    for shift in (0.0, 1.0):
        wave = torch.arange(batch.n_samples).to(batch.data.mean).cos()[:, None] + shift
        made_up = replace(batch, x=batch.data.mean + wave * batch.data.variance.sqrt())
        with torch.random.fork_rng([], enabled=not shift):
            trace = PartialTrace(model, made_up, values, unobserve=True)
        draws.append(None if trace.error else samples(trace))
    first, second = draws
    if first is None or second is None or not torch.equal(first, second):
        raise InputError(
            f"{name} cannot draw new samples: its distributions depend on the observed ones, or "
            "on their number. Condition on the past through an observation model's lags."
        ) from trace.error
    return trace, second
