"""Prepare new data for a fit, and give any new people in them effects of their own."""

from dataclasses import replace
from typing import cast

import pandas as pd
import torch
from torch import Tensor

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.isolation import isolated
from pyrodyn._utils.parts import declared_personal
from pyrodyn.data import Dataset, notes
from pyrodyn.data.covariate_coding import learn_coding
from pyrodyn.inference.batches import Batches
from pyrodyn.inference.posteriors.draws import Posterior
from pyrodyn.inference.posteriors.point_factor import typical
from pyrodyn.inference.vi.newcomers import adapted
from pyrodyn.prepare.samples import Samples
from pyrodyn.results.fitted_model import FittedModel
from pyrodyn.tracing.dry_run import made_up_trace


def personal_sites(fitted: FittedModel) -> dict[str, str]:
    """The fitted sites that have a row for each person, with the label that says who is who."""
    declared = declared_personal(fitted.model)
    fitted_sites = fitted.posterior.centre() if declared else {}
    return {name: by for name, by in declared.items() if name in fitted_sites}


def _for_people_in(fitted: FittedModel, data: Dataset, by: str) -> tuple[FittedModel, Tensor]:
    """The fit with the levels of `by` that these data have, and each one's trained row or -1."""
    summary = fitted.example.data
    if by == "recording":
        known, present = fitted.known, list(dict.fromkeys(r.identity for r in data))
        fitted, summary = (
            replace(fitted, known=present),
            replace(summary, n_recordings=len(present)),
        )
    else:
        before, (now,) = (
            summary.covariate(by),
            [c for c in learn_coding(data, [by]) if c.name == by],
        )
        known, present = before.labels, now.labels
        now = replace(before, levels=now.levels)
        coding = tuple(now if own is before else own for own in summary.covariates)
        fitted = replace(fitted, preparation=replace(fitted.preparation, covariates=coding))
        summary = replace(summary, covariates=coding)
    places = pd.Series(range(len(known)), known).groupby(level=0).last()
    rows = torch.tensor(
        places.reindex(present, fill_value=-1).to_numpy(), device=summary.mean.device
    )
    return replace(fitted, example=replace(fitted.example, data=summary)), rows


def _keeps_other_sites(before: FittedModel, after: FittedModel, personal: dict[str, str]) -> bool:
    """Whether only the personal sites have changed shape. Other parts may count the levels too."""
    data = after.example.data
    trace = made_up_trace(after.model, data.n_channels, data.n_recordings, data.covariates, typical)
    shapes = {name: site.value.shape for name, site in (trace.sites if trace else {}).items()}
    return all(
        name in personal or shapes.get(name, value.shape) == value.shape
        for name, value in before.posterior.centre().items()
    )


def with_newcomers(
    fitted: FittedModel, data: object, client: object = None
) -> tuple[FittedModel, Samples]:
    """The fit that suits these data, and their prepared samples.

    That is the fit itself, unless it has personal sites and the data have new people. The sites then
    have a row for each person in the data, and the posterior is `Adapted`.
    """
    dataset, personal = fitted.conform(data), personal_sites(fitted)
    suited, rows = fitted, dict[str, Tensor]()
    if fitted.model.site_roles.grouping == "any" and not fitted.model.site_roles.needs_recording:
        for by in dict.fromkeys(personal.values()):
            try:
                with notes.collecting():
                    changed, own = _for_people_in(suited, dataset, by)
            except InputError:  # the data lack this label, which the program will report
                continue
            if (own < 0).any() and _keeps_other_sites(fitted, changed, personal):
                suited = changed
                rows |= {name: own for name in personal if personal[name] == by}
    samples = suited.prepare(dataset, client)
    if not rows:
        return fitted, samples
    summary = suited.example.data
    batches = Batches(samples, suited.model, summary)
    occupancy = summary.mean.new_tensor(fitted.occupancy)
    with isolated(gradients=True):
        posterior = adapted(suited.model, fitted.posterior, rows, batches, occupancy)
    example = batches.probes()[0]
    return replace(suited, posterior=cast(Posterior, posterior), example=example), samples
