"""The posterior of the number of states in use, as a labelled array."""

import numpy as np
import xarray as xr

from pyrodyn._utils.errors import InputError
from pyrodyn.results.record import Record


def state_count(record: Record) -> xr.DataArray:
    """The probabilities that a sampler left in the diagnostics, along "n_states"."""
    found = record.diagnostics.get("state_count")
    if found is None:
        raise InputError(
            "This fit holds no draws of the number of states. Fit HMM(20, "
            "dynamics=dynamics.StickyHDP()) with guide=pyrodyn.Gibbs(), or use pyrodyn.sweep."
        )
    coords = {"n_states": np.arange(1, len(found) + 1)}
    return xr.DataArray(np.array(found), coords, list(coords), "probability")
