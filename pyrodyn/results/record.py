"""The part of a fit that is only arrays and facts, and needs no model to read."""

from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from pyrodyn.results import file
from pyrodyn.results.decoded import Decoded


class Record:
    """Facts as JSON, labelled groups, and the training data's time courses."""

    def __init__(self, facts: dict[str, Any], groups: dict[str, xr.Dataset], decoded: Decoded) -> None:
        self._facts, self._decoded, self._exported = facts, decoded, dict(groups)
        self._arrays: dict[str, np.ndarray] = {}
        self._own = {name: self._exported.pop(name) for name in ("parameters", "moments", "history")}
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
