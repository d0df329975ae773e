"""A fit's stored results: parameters, time courses and metadata. Reading them needs no model."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self, cast

import numpy as np
import pandas as pd
import xarray as xr

from pyrodyn._utils.files import user_path
from pyrodyn._utils.validation import require
from pyrodyn.data.timeline import Timeline
from pyrodyn.results.decoded import Decoded
from pyrodyn.results.io import file

Facts = dict[str, Any]  # JSON
_OWN_GROUPS = ("parameters", "moments", "history")


def reweighted(traces: np.ndarray | None, courses: np.ndarray) -> np.ndarray:
    """Time courses weighted by the states' traces, if given, and renormalised."""
    return courses if traces is None else courses * traces / (courses @ traces)[:, None]


class Record:
    """A fit's metadata (`facts`), its labelled datasets (`groups`), and the training data's time courses.

    `exported` holds the groups for ArviZ once they have been made, and `arrays` what a saved
    fit's model is rebuilt from.
    """

    def __init__(self, facts: Facts, groups: dict[str, xr.Dataset], decoded: Decoded) -> None:
        self.facts = facts
        self.decoded = decoded
        self.groups = {name: groups[name] for name in _OWN_GROUPS}
        self.exported = {name: group for name, group in groups.items() if name not in _OWN_GROUPS}
        self.arrays: dict[str, np.ndarray] = {}
        self.elbo: float = facts["elbo"]
        self.elbo_error: float = facts.get("elbo_error", np.nan)  # older files lack it
        self.elbo_method: str = facts["elbo_method"]
        self.diagnostics: Facts = facts["diagnostics"]
        self.means: xr.DataArray = self.named(groups["moments"]["mean"])
        self.covariances: xr.DataArray = self.named(groups["moments"]["covariance"])
        self.history: pd.DataFrame = groups["history"].to_dataframe()

    @classmethod
    def read(cls, path: str | Path) -> Self:
        """Read a saved fit's arrays. Use `pyrodyn.load` to get a working fit."""
        contents = file.read(user_path(path))
        record = cls(contents.facts, contents.groups, contents.decoded)
        record.arrays = contents.arrays
        return record

    @property
    def width_caveat(self) -> str | None:
        """Why the posterior is narrower than the data warrant, if the preparation makes it so."""
        if self.diagnostics["guide"] == "Bootstrap":
            return None
        embeddings = [
            step for step in self.facts["preparation"] if step.startswith("TimeDelayEmbed(")
        ]
        if all(step.endswith("n_lags=1)") for step in embeddings):
            return None
        return (
            "Delay embedding repeats each sample at every lag, and the model counts each copy as "
            "new. So the posterior is too narrow. For intervals that hold, fit an HMM or a Wishart "
            "mixture with guide=pyrodyn.Bootstrap(), or judge effects across subjects."
        )

    def traces(self) -> np.ndarray:
        """The trace of each state's covariance."""
        return np.einsum("kcc->k", self.covariances.values)

    def courses(
        self,
        decoded: Decoded | None = None,
        name: str = "time_course",
        weighted: bool = False,
        **notes: str,
    ) -> Sequence[xr.DataArray]:
        """Labelled (time, state) arrays: the training data's time courses, or those in `decoded`."""
        decoded = decoded or self.decoded
        attrs: dict[str, object] = {"n_states": len(self.means), **notes}
        if decoded is self.decoded and self.diagnostics["dead_states"]:
            attrs["dead_states"] = list(self.diagnostics["dead_states"])
        traces = self.traces() if weighted else None

        def label(timeline: Timeline, rows: np.ndarray) -> xr.DataArray:
            return self.named(timeline.label(reweighted(traces, rows), name, **attrs))

        return decoded.labelled(label, 0)

    def second_courses(self, decoded: Decoded | None = None) -> Sequence[xr.DataArray]:
        """Labelled (time, mode) time courses of the second set of modes, in a model with two sets."""

        def label(timeline: Timeline, rows: np.ndarray) -> xr.DataArray:
            return self.named(timeline.label(rows, "time_course", n_states=rows.shape[1]))

        return (decoded or self.decoded).labelled(label, 2)

    def second_paths(self, decoded: Decoded | None = None) -> Sequence[xr.DataArray]:
        """Labelled (time,) paths of the largest mode in the second set, in a model with two sets."""

        def label(timeline: Timeline, rows: np.ndarray) -> xr.DataArray:
            return timeline.label(rows.argmax(1), "state_path", n_states=rows.shape[1])

        return (decoded or self.decoded).labelled(label, 2)

    def named(self, array: xr.DataArray) -> xr.DataArray:
        """The array with its state axis named "mode" for figures, if the model mixes modes."""
        if not self.facts["mixes"]:
            return array
        return array.assign_coords(state=array["state"].assign_attrs(long_name="mode"))

    def paths(self, decoded: Decoded | None = None) -> Sequence[xr.DataArray]:
        """Labelled (time,) state paths: the training data's, or those in `decoded`."""
        count = len(self.means)
        return (decoded or self.decoded).labelled(
            lambda t, rows: t.label(rows.astype(int), "state_path", n_states=count), 1
        )


def record_of(fit: object) -> Record:
    """The record of a `Fit`, whose states are numbered as its model's are; or a record itself."""
    record = getattr(fit, "_record", fit)
    require(record, Record, "a fit, from pyrodyn.fit or pyrodyn.load")
    return cast(Record, record)


def shown_record_of(fit: object) -> Record:
    """As `record_of`, with the states numbered as the user sees them after any relabelling."""
    return record_of(getattr(fit, "_shown", fit))
