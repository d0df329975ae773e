"""The part of a fit that is only arrays and facts, and needs no model to read."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from pyrodyn.results import file
from pyrodyn.results.decoded import Decoded


def reweighted(traces: np.ndarray | None, courses: np.ndarray) -> np.ndarray:
    """Time courses weighted by the states' traces, if given, and renormalised."""
    return courses if traces is None else courses * traces / (courses @ traces)[:, None]


class Record:
    """Facts as JSON, labelled groups, and the training data's time courses."""

    def __init__(
        self, facts: dict[str, Any], groups: dict[str, xr.Dataset], decoded: Decoded
    ) -> None:
        self._facts, self._decoded, self._exported = facts, decoded, dict(groups)
        self._arrays: dict[str, np.ndarray] = {}
        self._own = {
            name: self._exported.pop(name) for name in ("parameters", "moments", "history")
        }
        self.elbo: float = facts["elbo"]
        self.elbo_method: str = facts["elbo_method"]
        self.diagnostics: dict[str, Any] = facts["diagnostics"]
        self.parameters: xr.Dataset = self._own["parameters"]
        self.means: xr.DataArray = self._own["moments"]["mean"]
        self.covariances: xr.DataArray = self._own["moments"]["covariance"]
        self.history: pd.DataFrame = self._own["history"].to_dataframe()

    @classmethod
    def _read(cls, path: str | Path) -> Self:
        """Read a saved fit's arrays. Use `pyrodyn.load` to get a working fit."""
        contents = file.read(Path(path))
        record = cls(contents.facts, contents.groups, contents.decoded)
        record._arrays = contents.arrays
        return record

    def _courses(self, decoded: Decoded, name: str, traces: Any = None) -> Sequence[xr.DataArray]:
        dead = self.diagnostics["dead_states"] * (decoded is self._decoded)
        attrs = {"n_states": len(self.means)} | ({"dead_states": dead} if dead else {})
        return decoded.labelled(lambda t, rows: t.label(reweighted(traces, rows), name, **attrs), 0)

    def _paths(self, decoded: Decoded) -> Sequence[xr.DataArray]:
        count = len(self.means)
        return decoded.labelled(
            lambda t, rows: t.label(rows.astype(int), "state_path", n_states=count), 1
        )
