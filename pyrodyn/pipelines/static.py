"""Time-averaged networks."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pyrodyn import analysis
from pyrodyn._utils.errors import InputError, recorded_warnings
from pyrodyn._utils.validation import known_options
from pyrodyn.pipelines.dynamic import Band, timed
from pyrodyn.pipelines.measures import BANDS
from pyrodyn.pipelines.questions import Questions
from pyrodyn.pipelines.results import Results

_BANDS = {name: band for name, band in BANDS.items() if name != "gamma"}


@known_options
def static_networks(
    data: Any,
    *,
    bands: Mapping[str, Band] | None = None,
    frequency_range: Band = (1, 45),
    percentile: float = 95,
    group: str | None = None,
    paired: str | None = None,
    covariates: Sequence[str] | None = None,
    client: Any = None,
    blocks: str | None = None,
) -> Results:
    """Welch spectra, and power, coherence and envelope correlation in each of some bands.

    Parameters
    ----------
    data : Dataset
        Or anything that `pyrodyn.read` takes.
    bands : dict, optional
        ``{name: (low, high)}`` in Hz: by default delta, theta, alpha and beta.
    frequency_range : (float, float)
        The lowest and highest frequency of the spectra, in Hz.
    percentile : float
        Out of 100. The ``_edges`` results keep the group-mean connections above this percentile.
    group, paired : str, optional
        As in `Questions`. The logarithm of the power is tested.
    covariates : list of str, optional
        Labels to adjust those tests for.
    client : dask.distributed.Client, optional
        Spreads the recordings over a cluster.
    blocks : str, optional
        As in `Questions`.

    Returns
    -------
    Results
        ``spectra``, ``power``, ``coherence``, ``envelope_correlation``, and the ``_edges`` of the
        last two. It has no ``fit``.
    """
    data, notes = timed(data), list[str]()
    if bands is None:
        nyquist = (data.sampling_frequency or 0) / 2
        bands = {name: band for name, band in _BANDS.items() if band[1] < nyquist}
    if not bands:
        raise InputError(
            "No band lies below half the sampling rate. Give bands= and frequency_range=."
        )
    questions = Questions(group, paired, covariates, blocks=blocks)
    questions.rehearse(data)
    with recorded_warnings(notes):
        spectra = analysis.welch(data, frequency_range=frequency_range, client=client)
        envelopes = [
            analysis.envelope_correlation(data, band=band, client=client) for band in bands.values()
        ]
    found = {
        "spectra": spectra,
        "power": analysis.power_maps(spectra, dict(bands)),
        "coherence": analysis.coherence_networks(spectra, dict(bands)),
        "envelope_correlation": xr.concat(envelopes, "band").assign_coords(band=list(bands)),
    }
    for name in ("coherence", "envelope_correlation"):
        found[f"{name}_edges"] = analysis.threshold(found[name].mean("recording"), percentile)  # type: ignore[arg-type]
    with recorded_warnings(notes):
        found |= questions.of_statistics(xr.apply_ufunc(np.log, found["power"]))
    named = ", ".join(f"{name} {low:g} to {high:g} Hz" for name, (low, high) in bands.items())
    size = f"{len(data)} recordings of {len(data.channels)} channels"
    return Results("Static networks", None, found, {"data": size, "bands": named}, notes)
