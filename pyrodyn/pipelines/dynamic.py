"""Pipelines that fit a model. Options that they do not name go to `pyrodyn.fit`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pyrodyn import analysis, prepare
from pyrodyn._utils.errors import InputError, recorded_warnings
from pyrodyn._utils.files import user_path
from pyrodyn._utils.progress import progress_bar
from pyrodyn._utils.validation import one_of
from pyrodyn.data import Dataset, access
from pyrodyn.data.reading import as_dataset
from pyrodyn.fitting.entry import fit
from pyrodyn.models import HMM, DyNeMo, DyNeSte
from pyrodyn.observations import Gaussian
from pyrodyn.pipelines.results import Results, folder_name
from pyrodyn.report import findings

Band = tuple[float, float]
_DISCRETE: dict[str, Any] = {"hmm": HMM, "dyneste": DyNeSte}


def timed(data: Any) -> Dataset:
    """The data, which must have a sampling rate."""
    if (data := as_dataset(data)).sampling_frequency is None:
        raise InputError(
            "The pipelines need a sampling rate. Read the data with sampling_frequency=."
        )
    return data


def _require_spectra(data: Dataset, frequency_range: Band, n_bands: int) -> None:
    """Raise before training if the spectra that follow it would have too few frequencies."""
    whole = analysis.welch(data[:1], frequency_range=frequency_range, coherence=False)
    if whole.sizes["frequency"] < n_bands:
        raise InputError(f"frequency_range={frequency_range} holds one frequency. Widen it.")


def _discrete(name: str, n_states: int, learn_mean: bool) -> Any:
    return _DISCRETE[one_of("model", name, _DISCRETE)](n_states, Gaussian(learn_mean))


def _first(band: Band | None, orthogonalize: bool, options: dict[str, Any]) -> list[Any]:
    if "prepare" in options:
        raise InputError("A pipeline chooses its own preparation. Use pyrodyn.fit for another.")
    if options.keys() & {"n_states", "n_modes"}:
        raise InputError("The DyNeMo pipelines take n_modes, and the others n_states.")
    return ([prepare.Bandpass(*band)] if band else []) + [prepare.Orthogonalize()] * orthogonalize


def _embedded(
    title: str,
    model: Any,
    data: Any,
    steps: list[Any],
    n_lags: int,
    n_components: int | None,
    frequency_range: Band,
    options: dict[str, Any],
) -> Results:
    data, notes = timed(data), list[str]()
    _require_spectra(data, frequency_range, 2)
    size = n_components or min(2 * len(data.channels), 80, n_lags * len(data.channels))
    steps = [
        *steps,
        prepare.Standardize(),
        prepare.TimeDelayEmbed(n_lags),
        prepare.PCA(size, at_most=n_components is None),
        prepare.Standardize(),
    ]
    result = fit(model, data, prepare=steps, **options)
    with recorded_warnings(notes):
        found = findings.of_states(result) | findings.of_spectra(
            result, data, frequency_range, options.get("client")
        )
        found["bands"] = bands = analysis.frequency_bands(found["spectra"])
        found["power"] = analysis.power_maps(found["spectra"], bands)
        if "coherence" in found:
            found["coherence"] = networks = analysis.coherence_networks(found["spectra"], bands)
            found["coherence_edges"] = analysis.threshold(
                networks.isel(band=0) - networks.isel(band=0).mean("state")
            ).rename("coherence")
    return Results(
        title, result, found, {"spectra": "{:g} to {:g} Hz".format(*frequency_range)}, notes
    )


def tde_hmm(
    data: Any,
    n_states: int = 8,
    *,
    model: str = "hmm",
    band: Band | None = None,
    orthogonalize: bool = False,
    align_signs: bool = False,
    n_lags: int = 15,
    n_components: int | None = None,
    frequency_range: Band = (1, 45),
    **options: Any,
) -> Results:
    """Networks that differ in their spectra and phase coupling.

    Filters to `band` if given, standardises, embeds, reduces (to twice the channels, 80 at most)
    and standardises again. Then fits zero-mean states with ``"hmm"`` or ``"dyneste"``.

    Returns
    -------
    Results
        ``summary``, ``transitions``, ``spectra``, two NMF ``bands``, ``power``, ``coherence``
        and the thresholded ``coherence_edges``.
    """
    steps = _first(band, orthogonalize, options) + [prepare.AlignSigns()] * align_signs
    chosen = _discrete(model, n_states, False)
    return _embedded(
        f"TDE-{type(chosen).__name__}",
        chosen,
        data,
        steps,
        n_lags,
        n_components,
        frequency_range,
        options,
    )


def tde_dynemo(
    data: Any,
    n_modes: int = 6,
    *,
    band: Band | None = None,
    orthogonalize: bool = False,
    align_signs: bool = False,
    n_lags: int = 15,
    n_components: int | None = None,
    frequency_range: Band = (1, 45),
    **options: Any,
) -> Results:
    """As `tde_hmm`, with DyNeMo and regression spectra. ``modes`` replaces ``transitions``."""
    steps = _first(band, orthogonalize, options) + [prepare.AlignSigns()] * align_signs
    return _embedded(
        "TDE-DyNeMo",
        DyNeMo(n_modes, Gaussian(False)),
        data,
        steps,
        n_lags,
        n_components,
        frequency_range,
        options,
    )


def _enveloped(
    model: Any,
    data: Any,
    band: Band | None,
    orthogonalize: bool,
    smooth: int,
    options: dict[str, Any],
) -> Results:
    data, notes, client = timed(data), list[str](), options.get("client")
    steps = [
        *_first(band, orthogonalize, options),
        prepare.AmplitudeEnvelope(smooth),
        prepare.Standardize(),
    ]
    result = fit(model, data, prepare=steps, **options)
    with recorded_warnings(notes):
        courses, method = result.time_courses(), "regression" if model.latents.mixes else "mean"
        found = findings.of_states(result) | {
            "amplitude": analysis.amplitude_maps(data, courses, band, method, client)
        }
        found["envelope_correlation"] = networks = analysis.envelope_correlation(
            data, courses, band, client
        )
        found["envelope_correlation_edges"] = analysis.threshold(networks.mean("recording"))
    return Results(
        f"AE-{type(model).__name__}", result, found, {"amplitude maps": f"by {method}"}, notes
    )


def ae_hmm(
    data: Any,
    n_states: int = 8,
    *,
    model: str = "hmm",
    band: Band | None = (7, 13),
    orthogonalize: bool = False,
    smooth: int = 5,
    **options: Any,
) -> Results:
    """Networks that differ in the amplitude envelope of one `band`, smoothed over `smooth` samples.

    Returns
    -------
    Results
        ``summary``, ``transitions``, ``amplitude``, ``envelope_correlation`` and its ``_edges``.
    """
    return _enveloped(_discrete(model, n_states, True), data, band, orthogonalize, smooth, options)


def ae_dynemo(
    data: Any,
    n_modes: int = 6,
    *,
    band: Band | None = (7, 13),
    orthogonalize: bool = False,
    smooth: int = 5,
    **options: Any,
) -> Results:
    """As `ae_hmm`, with DyNeMo, and amplitude maps by regression."""
    return _enveloped(DyNeMo(n_modes), data, band, orthogonalize, smooth, options)


class _ByChannel(dict[str, Results]):
    """Results for each channel."""

    def save(self, folder: str | Path, overwrite: bool = False, parcellation: Any = None) -> None:
        """Save each channel's results in a folder of its own."""
        for i, (channel, results) in enumerate(self.items()):
            results.save(user_path(folder) / folder_name(i, channel), overwrite)


def bursts(
    data: Any,
    n_states: int = 3,
    *,
    model: str = "hmm",
    channels: Sequence[str] | None = None,
    band: Band | None = None,
    n_lags: int = 21,
    frequency_range: Band = (1, 45),
    **options: Any,
) -> dict[str, Results]:
    """Bursts of oscillation, from one zero-mean model of each channel's delay embedding.

    Returns
    -------
    dict
        `Results` for each channel, with ``summary`` (which adds ``burst_count`` per second and
        ``mean_amplitude``) and ``spectra``. Its ``save`` writes a folder for each.
    """
    data, results, checkpoint = timed(data), _ByChannel(), options.pop("checkpoint", None)
    _require_spectra(data, frequency_range, 1)
    steps = [*_first(band, False, options), prepare.Standardize(), prepare.TimeDelayEmbed(n_lags)]
    steps.append(prepare.PCA(n_lags, at_most=True))  # a filter can leave fewer dimensions than lags
    names = (
        data.channels if channels is None else [channels] if isinstance(channels, str) else channels
    )
    access.with_channels(data[0], names)  # raises now for a name that would fail later
    for i, name in enumerate(progress_bar(names, "Channels", options.get("progress", True))):
        own, notes = (
            Dataset(access.with_channels(recording, [name]) for recording in data),
            list[str](),
        )
        saved = checkpoint and user_path(checkpoint).with_suffix(f".{i}.npz")
        result = fit(
            _discrete(model, n_states, False), own, prepare=steps, checkpoint=saved, **options
        )
        with recorded_warnings(notes):
            summary = analysis.summarize(result.state_paths(), own).squeeze("channel")
            summary = summary.rename(switching_rate="burst_count")
            found = {"summary": summary} | findings.of_spectra(result, own, frequency_range)
        results[name] = Results(
            f"Bursts in channel {name}", result, found, {"channel": name}, notes
        )
    return results
