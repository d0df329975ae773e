"""The pipeline that trains nothing: it applies a saved fit to new recordings."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pyrodyn._utils.errors import InputError, listing, recorded_warnings, warn_about_data
from pyrodyn._utils.files import user_path
from pyrodyn._utils.progress import silenced
from pyrodyn._utils.validation import one_of
from pyrodyn.data import Dataset
from pyrodyn.pipelines import measures, running
from pyrodyn.pipelines.importing import REFERENCE, from_osl
from pyrodyn.pipelines.questions import Questions
from pyrodyn.pipelines.results import Results
from pyrodyn.report import findings
from pyrodyn.results.applied import applied
from pyrodyn.results.fit import Fit, fitted_model_of, load
from pyrodyn.results.new_people import personal_sites
from pyrodyn.results.record import record_of

_SLOWEST_FOR_SPECTRA = 5  # Hz; slower data, such as fMRI, get each region's activity instead


def _opened(source: Fit | str | Path) -> Fit:
    if isinstance(source, Fit):
        return source
    path = user_path(source)
    if (path / "trans_prob.npy").exists():
        return from_osl(path)
    return load(path / "fit.nc" if path.is_dir() else path)


def _scores(fit: Fit, data: object, client: object, summary: xr.Dataset) -> xr.Dataset:
    """Each recording's log density a sample, and its rank among a published model's own recordings."""
    sums = fit.score(data, client=client).units.groupby("recording", sort=False).sum()
    each = (sums["log_likelihood"] / sums["n_samples"]).reindex(summary["recording"].values)
    found = xr.Dataset({"per_sample": ("recording", each.to_numpy())}, summary["recording"].coords)
    if reference := record_of(fit).facts.get(REFERENCE):
        below = np.mean(each.to_numpy()[:, None] > -np.array(reference), axis=1)
        found["percentile"] = ("recording", np.where(each.isna(), np.nan, 100 * below))
    return found


def _warn_of_reused_labels(fit: Fit, data: Dataset) -> None:
    """Two studies often number their subjects alike, and one's effects do not suit the other's."""
    fitted = fitted_model_of(fit)
    is_new = [recording.identity not in fitted.known for recording in data]
    for by in set(personal_sites(fitted).values()) & set(data.labels):
        trained = fitted.example.data.covariate(by).labels if by != "recording" else []
        if reused := sorted(set(data.labels[by][is_new].map(str)) & set(trained)):
            warn_about_data(
                f"The fit was trained on a {by} labelled {listing(reused)}, whose own effects these "
                "recordings now get. If these are other people, give them other labels."
            )


def apply(
    fit: Fit | str | Path,
    data: object,
    *,
    client: object = None,
    progress: bool = True,
    **options: Any,
) -> Results:
    """Decode, summarise and test new recordings under a fit, which does not change.

    Parameters
    ----------
    fit : Fit or path
        A saved fit, a pipeline's folder, or a folder for `pyrodyn.from_osl`.
    data : Dataset
        Unprepared, in any form that `pyrodyn.read` takes.
    client : dask.distributed.Client, optional
        Spreads the recordings over a cluster.
    progress : bool
        Show progress bars.
    **options : dict
        Any of the `Questions` that need no further fit.

    Returns
    -------
    Results
        ``summary``, each recording's ``score``, and spectra or regional maps. Its ``fit`` has the
        new time courses, and its ``save`` writes those in place of a fit.

    Examples
    --------
    >>> train, test = pyrodyn.simulate.markov(500, 2, 3, n_recordings=2).data
    >>> results = pyrodyn.pipelines.apply(pyrodyn.fit(pyrodyn.HMM(2), train), test)
    >>> results["summary"]["mean_lifetime"].shape
    (1, 2)
    """
    fit, questions, notes = _opened(fit), Questions.take_from(options), list[str]()
    for name in options:
        one_of("option", name, list(vars(questions)))
    if questions.n_surrogates or questions.agreement:
        raise InputError(
            "n_surrogates and agreement train new fits. Give them to another pipeline."
        )
    with recorded_warnings(notes), silenced(not progress):
        dataset = fitted_model_of(fit).conform(data)
        questions.rehearse(dataset)
        _warn_of_reused_labels(fit, dataset)
        result = applied(fit, dataset, client)
        found, measure = findings.of_states(result), measures.spectral
        found["score"] = _scores(fit, dataset, client, found["summary"])
        rate = fitted_model_of(fit).preparation.sampling_frequency or dataset.sampling_frequency
        if fit.model.observation.continuous and not dataset[0].is_scatter:
            if rate and rate > _SLOWEST_FOR_SPECTRA:
                with suppress(InputError):  # recordings that are too short for spectra
                    found |= findings.of_spectra(result, dataset, (1, min(45, rate / 2)), client)
            else:
                found, measure = found | findings.of_regions(result), measures.of_regions
        found |= running.answers(result, dataset, questions, found, measure)
    result.diagnostics["warnings"] = []  # those of the training were about other data
    settings: dict[str, object] = {"applied to": f"{len(dataset)} recordings, with no training"}
    return Results(f"{type(fit.model).__name__}, applied", result, found, settings, notes, False)
