"""Results as tables."""

from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from pyrodyn._utils.files import replacing, user_path


def as_frame(results: pd.DataFrame | xr.Dataset) -> pd.DataFrame:
    """A flat table. From a Dataset it takes the variables with the first variable's dimensions."""
    if isinstance(results, pd.DataFrame):
        return results.reset_index(drop=results.index.names == [None])
    dims = next(iter(results.values())).dims
    names = [name for name, variable in results.items() if variable.dims == dims]
    frame = results[names].to_dataframe(dims).reset_index()
    return frame[[column for column in frame if column not in names] + names]


def _inert(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = isinstance(value, str) and (
        value.lstrip()[:1] in tuple("=+-@") or value[:1] in tuple("\t\r")
    )
    return "'" + value if risky else value


def write_csv(path: str | Path, results: pd.DataFrame | xr.Dataset) -> None:
    """Write a table. Text that a spreadsheet would run as a formula gets a leading apostrophe.

    Parameters
    ----------
    path : path
        The CSV file.
    results : DataFrame or xarray.Dataset
        From a Dataset, only the variables with the first variable's dimensions are written.
    """
    frame = as_frame(results).map(_inert).rename(columns=_inert)
    with replacing(user_path(path)) as draft:
        frame.to_csv(draft, index=False, encoding="utf-8")
