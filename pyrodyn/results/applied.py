"""A fit whose stored time courses are those of other data, so that any analysis of a fit serves."""

from dataclasses import replace

import torch

from pyrodyn._utils.errors import warn_about_fit
from pyrodyn.data import Dataset
from pyrodyn.results import decoding, diagnostics
from pyrodyn.results.decoded import Decoded
from pyrodyn.results.fit import Fit
from pyrodyn.results.record import Record
from pyrodyn.results.relabelling import RelabelledFit, in_order


def applied(fit: Fit, data: Dataset, client: object = None, trained_on: str = "other data") -> Fit:
    """The same model and posterior, with the time courses and the states' verdicts of `data`.

    `trained_on` tells a report's reader how the training data relate to these.
    """
    if isinstance(fit, RelabelledFit):
        return in_order(applied(fit._trained, data, client, trained_on), fit._order)
    record, data = fit._record, fit._fitted.conform(data)
    fitted, samples = fit._meet(data, client)
    task, summary = decoding.decoder(fit.model, fitted.posterior, fit._guide), fitted.example.data
    decoded = Decoded.of(samples, task, summary, 0, True)
    means, covariances = (
        torch.tensor(m.values).to(summary.mean) for m in (fit.means, fit.covariances)
    )
    usage, notes = diagnostics.usage(
        fit.model, fitted.preparation, data, samples, summary, decoded, (means, covariances)
    )
    warn_about_fit(*notes)
    facts = record.facts | {"diagnostics": record.diagnostics | usage, "trained_on": trained_on}
    facts["positions"] = facts["positions"] or data[0].positions
    other = Record(facts, record.groups, decoded)
    other.arrays = dict(record.arrays)
    return Fit(other, replace(fit._fitted, training=data))
