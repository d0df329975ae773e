"""Statistics, spectra and tests of a fit's time courses. Nothing here needs torch.

Every function takes and returns labelled arrays. Time courses and paths are as `Fit` gives them, a
DataArray per recording. `data` is whatever `pyrodyn.read` takes. Each time course is matched to its
recording automatically, and gaps and epochs are respected.
"""

from pyrodyn.analysis.checks import contrast, residual_checks
from pyrodyn.analysis.export import to_mne_annotations, to_mne_raw
from pyrodyn.analysis.group.permutation import (
    evoked_test,
    group_test,
    linear_test,
    paired_test,
    trait_test,
)
from pyrodyn.analysis.group.prediction import predict_trait
from pyrodyn.analysis.group.reliability import reliability
from pyrodyn.analysis.matching import (
    correlate,
    dice,
    match_states,
    riemannian_distance,
    rv_coefficient,
)
from pyrodyn.analysis.networks import (
    amplitude_maps,
    band_correlation,
    coherence_networks,
    dual_estimate,
    envelope_correlation,
    frequency_bands,
    power_maps,
    threshold,
)
from pyrodyn.analysis.renumbering import relabel
from pyrodyn.analysis.spectral.spectra import (
    covariance_spectra,
    multitaper,
    regression_spectra,
    time_course_spectra,
    welch,
)
from pyrodyn.analysis.spectral.time_frequency import (
    explained_power,
    reconstruct_spectrogram,
    reconstruction_error,
    spectrogram,
    wavelet,
)
from pyrodyn.analysis.temporal.cycles import tinda
from pyrodyn.analysis.temporal.evoked import epoch, evoked
from pyrodyn.analysis.temporal.mode_statistics import (
    activation_mixtures,
    activations,
    state_composition,
    summarize_modes,
)
from pyrodyn.analysis.temporal.sliding import sliding_window_states
from pyrodyn.analysis.temporal.state_statistics import fano_factor, summarize, transitions, visits

__all__ = [
    "activations",
    "activation_mixtures",
    "state_composition",
    "band_correlation",
    "reconstruction_error",
    "linear_test",
    "predict_trait",
    "amplitude_maps",
    "coherence_networks",
    "contrast",
    "correlate",
    "covariance_spectra",
    "dice",
    "dual_estimate",
    "envelope_correlation",
    "epoch",
    "evoked",
    "evoked_test",
    "explained_power",
    "fano_factor",
    "frequency_bands",
    "group_test",
    "match_states",
    "multitaper",
    "paired_test",
    "power_maps",
    "reconstruct_spectrogram",
    "regression_spectra",
    "relabel",
    "reliability",
    "residual_checks",
    "riemannian_distance",
    "rv_coefficient",
    "sliding_window_states",
    "spectrogram",
    "summarize",
    "summarize_modes",
    "threshold",
    "time_course_spectra",
    "tinda",
    "to_mne_annotations",
    "to_mne_raw",
    "trait_test",
    "transitions",
    "visits",
    "wavelet",
    "welch",
]
