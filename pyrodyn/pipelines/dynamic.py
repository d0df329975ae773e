"""Pipelines that fit a model. Options that they do not name go to `pyrodyn.fit`."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from pyrodyn import analysis, prepare
from pyrodyn._utils.errors import InputError
from pyrodyn._utils.files import user_path
from pyrodyn._utils.progress import progress_bar
from pyrodyn._utils.validation import one_of
from pyrodyn.core import Model
from pyrodyn.data import Dataset
from pyrodyn.data.readers.read import as_dataset
from pyrodyn.models import HMM, DyNeMo, DyNeSte
from pyrodyn.observations import Gaussian
from pyrodyn.pipelines import measures, running
from pyrodyn.pipelines.results import Results, folder_name
from pyrodyn.prepare.signal import Step
from pyrodyn.report import findings
from pyrodyn.results.fit import Fit

Band = tuple[float, float]
_NETWORK_LAGS, _BURST_LAGS = (15, 250.0), (21, 100.0)  # the paper's lags, and its rates in Hz
_DISCRETE: dict[str, Any] = {"hmm": HMM, "dyneste": DyNeSte}


def timed(data: Any) -> Dataset:
    """The data as a Dataset. Raises if they have no sampling rate."""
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


def discrete(name: str, n_states: int, learn_mean: bool) -> Model:
    """The model that a pipeline's ``model=`` names."""
    return _DISCRETE[one_of("model", name, _DISCRETE)](n_states, Gaussian(learn_mean))


def _first(band: Band | None, orthogonalize: bool) -> list[Step]:
    """The optional steps that come first: band-pass filtering and leakage correction."""
    filters: list[Step] = [prepare.Bandpass(*band)] if band else []
    return filters + [prepare.Orthogonalize()] * orthogonalize


def _embedded(
    model: Model,
    data: object,
    steps: list[Step],
    resample: float | None,
    n_lags: int | None,
    n_components: int | None,
    frequency_range: Band,
    options: dict[str, Any],
) -> Results:
    """Run a time-delay embedding pipeline, with `steps` before the embedding."""
    dataset = timed(data)
    _require_spectra(dataset, frequency_range, 2)
    slower, n_lags = running.embedding(dataset, n_lags, resample, _NETWORK_LAGS, frequency_range[1])
    size = n_components or min(2 * len(dataset.channels), 80, n_lags * len(dataset.channels))
    steps = [
        *slower,
        *steps,
        running.scaling(options),
        prepare.TimeDelayEmbed(n_lags),
        prepare.PCA(size, at_most=n_components is None),
        running.scaling(options),
    ]

    def analyse(result: Fit) -> running.Analyses:
        found = findings.of_spectra(result, dataset, frequency_range, options.get("client"))
        found["bands"] = bands = analysis.frequency_bands(found["spectra"])
        found["power"] = analysis.power_maps(found["spectra"], bands)
        if "coherence" in found:
            found["coherence"] = networks = analysis.coherence_networks(found["spectra"], bands)
            lowest = findings.relative(result, networks.isel(band=0))
            found["coherence_edges"] = analysis.threshold(lowest)
        return found

    settings: dict[str, object] = {"spectra": "{:g} to {:g} Hz".format(*frequency_range)}
    title = f"TDE-{type(model).__name__}"
    return running.run(title, model, dataset, steps, analyse, settings, options)


def tde_hmm(
    data: Any,
    n_states: int | str = 8,
    *,
    model: str = "hmm",
    band: Band | None = None,
    orthogonalize: bool = False,
    align_signs: bool = False,
    resample: float | None = None,
    n_lags: int | None = None,
    n_components: int | None = None,
    frequency_range: Band = (1, 45),
    **options: Any,
) -> Results:
    """Networks that differ in their spectra and phase coupling.

    Standardises, embeds, reduces and standardises again. Then fits zero-mean states.

    Parameters
    ----------
    data : Dataset
        Or anything that `pyrodyn.read` takes. It needs a sampling rate.
    n_states : int or "auto"
        The number of states. "auto" takes the simplest choice of `pyrodyn.sweep`.
    model : {"hmm", "dyneste"}
        The model to fit.
    band : (float, float), optional
        Filter to these edges first, in Hz.
    orthogonalize : bool
        Correct source leakage, by `prepare.Orthogonalize`.
    align_signs : bool
        Match the sources' signs across recordings, by `prepare.AlignSigns`.
    resample : float, optional
        A new sampling rate, in Hz.
    n_lags : int, optional
        The embedding's odd length, in samples: by default 15. Unless this or `resample` is given,
        data above 500 Hz are first resampled to 250.
    n_components : int, optional
        For PCA: by default twice the channels, and 80 at most.
    frequency_range : (float, float)
        The lowest and highest frequency of the spectra, in Hz.
    **options : dict
        ``align``, ``individual``, any of the `Questions`, and the options of `pyrodyn.fit`.

    Returns
    -------
    Results
        ``summary``, ``transitions``, ``spectra``, two NMF ``bands``, ``power``, ``coherence``
        and the thresholded ``coherence_edges``.

    Examples
    --------
    >>> data = pyrodyn.simulate.oscillating_networks(1500, 2, 4).data
    >>> results = pyrodyn.pipelines.tde_hmm(data, n_states=2, n_lags=7)
    >>> results["power"].sizes["state"]
    2
    """
    steps = _first(band, orthogonalize) + [prepare.AlignSigns()] * align_signs
    chosen = discrete(model, running.count_of(n_states, options), False)
    return _embedded(chosen, data, steps, resample, n_lags, n_components, frequency_range, options)


def tde_dynemo(
    data: Any,
    n_modes: int | str = 6,
    *,
    band: Band | None = None,
    orthogonalize: bool = False,
    align_signs: bool = False,
    resample: float | None = None,
    n_lags: int | None = None,
    n_components: int | None = None,
    frequency_range: Band = (1, 45),
    **options: Any,
) -> Results:
    """As `tde_hmm`, with DyNeMo and regression spectra.

    Parameters
    ----------
    data : Dataset
        Or anything that `pyrodyn.read` takes. It needs a sampling rate.
    n_modes : int or "auto"
        The number of modes. "auto" takes the simplest choice of `pyrodyn.sweep`.
    band : (float, float), optional
        Filter to these edges first, in Hz.
    orthogonalize : bool
        Correct source leakage, by `prepare.Orthogonalize`.
    align_signs : bool
        Match the sources' signs across recordings, by `prepare.AlignSigns`.
    resample : float, optional
        A new sampling rate, in Hz.
    n_lags : int, optional
        The embedding's odd length, in samples: by default 15. Unless this or `resample` is given,
        data above 500 Hz are first resampled to 250.
    n_components : int, optional
        For PCA: by default twice the channels, and 80 at most.
    frequency_range : (float, float)
        The lowest and highest frequency of the spectra, in Hz.
    **options : dict
        ``align``, ``individual``, any of the `Questions`, and the options of `pyrodyn.fit`.

    Returns
    -------
    Results
        Those of `tde_hmm`, with ``modes`` in place of ``transitions``.
    """
    steps = _first(band, orthogonalize) + [prepare.AlignSigns()] * align_signs
    model = DyNeMo(running.count_of(n_modes, options), Gaussian(False))
    return _embedded(model, data, steps, resample, n_lags, n_components, frequency_range, options)


def _enveloped(
    model: Model,
    data: object,
    band: Band | None,
    orthogonalize: bool,
    resample: float | None,
    smooth: int,
    options: dict[str, Any],
) -> Results:
    """Run an amplitude envelope pipeline."""
    dataset, client = timed(data), options.get("client")
    method = "regression" if model.latents.mixes else "mean"
    steps = [
        *running.resampling(dataset, resample),
        *_first(band, orthogonalize),
        prepare.AmplitudeEnvelope(smooth),
        running.scaling(options, has_offsets=False),
    ]

    def analyse(result: Fit) -> running.Analyses:
        courses = result.time_courses()
        amplitude = analysis.amplitude_maps(dataset, courses, band, method, client)
        networks = analysis.envelope_correlation(dataset, courses, band, client)
        return {
            "amplitude": amplitude / findings.scale_of(amplitude, result),
            "envelope_correlation": networks,
            "envelope_correlation_edges": analysis.threshold(networks.mean("recording")),
        }

    title = f"AE-{type(model).__name__}"
    settings: dict[str, object] = {"amplitude maps": f"by {method}"}
    measure = partial(measures.of_envelopes, band)
    return running.run(title, model, dataset, steps, analyse, settings, options, measure=measure)


def ae_hmm(
    data: Any,
    n_states: int | str = 8,
    *,
    model: str = "hmm",
    band: Band | None = (7, 13),
    orthogonalize: bool = False,
    resample: float | None = None,
    smooth: int = 5,
    **options: Any,
) -> Results:
    """Networks that differ in the amplitude envelope of one band.

    Parameters
    ----------
    data : Dataset
        Or anything that `pyrodyn.read` takes. It needs a sampling rate.
    n_states : int or "auto"
        The number of states. "auto" takes the simplest choice of `pyrodyn.sweep`.
    model : {"hmm", "dyneste"}
        The model to fit.
    band : (float, float), optional
        Filter to these edges first, in Hz.
    orthogonalize : bool
        Correct source leakage, by `prepare.Orthogonalize`.
    resample : float, optional
        A new sampling rate, in Hz.
    smooth : int
        The odd length of the envelope's moving average, in samples.
    **options : dict
        ``align``, ``individual``, any of the `Questions`, and the options of `pyrodyn.fit`.

    Returns
    -------
    Results
        ``summary``, ``transitions``, ``amplitude``, ``envelope_correlation`` and its ``_edges``.
    """
    return _enveloped(
        discrete(model, running.count_of(n_states, options), True),
        data,
        band,
        orthogonalize,
        resample,
        smooth,
        options,
    )


def ae_dynemo(
    data: Any,
    n_modes: int | str = 6,
    *,
    band: Band | None = (7, 13),
    orthogonalize: bool = False,
    resample: float | None = None,
    smooth: int = 5,
    **options: Any,
) -> Results:
    """As `ae_hmm`, with DyNeMo, and amplitude maps by regression.

    Parameters
    ----------
    data : Dataset
        Or anything that `pyrodyn.read` takes. It needs a sampling rate.
    n_modes : int or "auto"
        The number of modes. "auto" takes the simplest choice of `pyrodyn.sweep`.
    band : (float, float), optional
        Filter to these edges first, in Hz.
    orthogonalize : bool
        Correct source leakage, by `prepare.Orthogonalize`.
    resample : float, optional
        A new sampling rate, in Hz.
    smooth : int
        The odd length of the envelope's moving average, in samples.
    **options : dict
        ``align``, ``individual``, any of the `Questions`, and the options of `pyrodyn.fit`.

    Returns
    -------
    Results
        Those of `ae_hmm`, with ``modes`` in place of ``transitions``.
    """
    return _enveloped(
        DyNeMo(running.count_of(n_modes, options)),
        data,
        band,
        orthogonalize,
        resample,
        smooth,
        options,
    )


class _ByChannel(dict[str, Results]):
    """Results for each channel."""

    def save(
        self,
        folder: str | Path,
        overwrite: bool = False,
        parcellation: object = None,
        formats: Sequence[str] | str = "png",
    ) -> None:
        """Save each channel's results in a folder of its own."""
        for i, (channel, results) in enumerate(self.items()):
            results.save(user_path(folder) / folder_name(i, channel), overwrite, formats=formats)


def bursts(
    data: Any,
    n_states: int | str = 3,
    *,
    model: str = "hmm",
    channels: Sequence[str] | None = None,
    band: Band | None = None,
    resample: float | None = None,
    n_lags: int | None = None,
    frequency_range: Band = (1, 45),
    **options: Any,
) -> dict[str, Results]:
    """Bursts of oscillation, from one zero-mean model of each channel's delay embedding.

    Parameters
    ----------
    data : Dataset
        Or anything that `pyrodyn.read` takes. It needs a sampling rate.
    n_states : int or "auto"
        The number of states. "auto" takes the simplest choice of `pyrodyn.sweep`.
    model : {"hmm", "dyneste"}
        The model to fit.
    channels : list of str, optional
        By default all.
    band : (float, float), optional
        Filter to these edges first, in Hz.
    resample : float, optional
        A new sampling rate, in Hz.
    n_lags : int, optional
        The embedding's odd length, in samples: by default 21. Unless this or `resample` is given,
        data above 500 Hz are first resampled to 100.
    frequency_range : (float, float)
        The lowest and highest frequency of the spectra, in Hz.
    **options : dict
        ``align``, ``individual``, any of the `Questions`, and the options of `pyrodyn.fit`.

    Returns
    -------
    dict
        `Results` for each channel, with ``summary`` (which adds ``burst_count`` per second and
        ``mean_amplitude``) and ``spectra``. Its ``save`` writes a folder for each.
    """
    data, results, checkpoint = timed(data), _ByChannel(), options.pop("checkpoint", None)
    _require_spectra(data, frequency_range, 1)
    slower, n_lags = running.embedding(data, n_lags, resample, _BURST_LAGS, frequency_range[1])
    steps = [
        *slower,
        *_first(band, False),
        running.scaling(options),
        prepare.TimeDelayEmbed(n_lags),
    ]
    steps.append(prepare.PCA(n_lags, at_most=True))  # a filter can leave fewer dimensions than lags
    names = (
        data.channels if channels is None else [channels] if isinstance(channels, str) else channels
    )
    data[0].with_channels(names)  # raises now for a name that would fail later
    for i, name in enumerate(progress_bar(names, "Channels", options.get("progress", True))):
        own = Dataset(recording.with_channels([name]) for recording in data)
        saved = checkpoint and user_path(checkpoint).with_suffix(f".{i}.npz")
        results[name] = running.run(
            f"Bursts in channel {name}",
            discrete(model, running.count_of(n_states, options), False),
            own,
            steps,
            partial(_of_bursts, own, frequency_range),
            {"channel": name},
            options | {"checkpoint": saved},
        )
    return results


def _of_bursts(data: Dataset, frequency_range: Band, result: Fit) -> running.Analyses:
    summary = analysis.summarize(result.state_paths(), data).squeeze("channel")
    found = {"summary": summary.rename(switching_rate="burst_count")}
    return found | findings.of_spectra(result, data, frequency_range)
