"""Spectra and summaries against osl-dynamics: 5 minutes of 38 channels at 250 Hz, with 8 states."""

import numpy as np
from common import alone, best_time, peak_gb, peer, show
from scipy.ndimage import gaussian_filter1d

import pyrodyn
from pyrodyn import analysis, simulate

OPTIONS = {
    "multitaper": (analysis.multitaper, {}),
    "regression": (
        analysis.regression_spectra,
        {"window": 4, "step": 0.08, "n_sub_windows": 8, "level": "one_sd"},
    ),
}


def ours(method, x, alpha):
    (function, options), data = OPTIONS[method], pyrodyn.read(x, 250)

    def run():
        return function(data, alpha, frequency_range=(1, 45), standardize=True, **options)

    return run().isel(recording=0), best_time(run), peak_gb()


if __name__ == "__main__":
    truth = simulate.oscillating_networks(75_000, 8, 38, sampling_frequency=250)
    x = truth.data[0].values.astype(np.float32)
    alpha = (0.992 * gaussian_filter1d(truth.time_courses[0].values, 5, axis=0) + 0.001).astype(
        np.float32
    )
    osl = peer("osl", "spectra", x=x, alpha=alpha)
    for method, theirs in zip(OPTIONS, osl["seconds"]):
        found, seconds, memory = alone(ours, method, x, alpha)
        found = found.sel(frequency=osl[f"{method} frequency"], method="nearest", tolerance=1e-3)
        ratio = osl[f"{method} psd"] / found["psd"].values
        show(method, seconds=seconds, osl_seconds=theirs, ratio=theirs / seconds, peak_gb=memory)
        gap = np.abs(osl[f"{method} coherence"] - found["coherence"].values)
        show(
            "  agreement",
            psd_ratio_5_50_95=np.percentile(ratio, [5, 50, 95]),
            coherence_gap_50_95=np.percentile(gap, [50, 95]),
        )
    summary = analysis.summarize(truth.state_paths[0].copy(data=alpha.argmax(1)))
    show(
        "Summaries, largest relative gap",
        **{name: np.abs(osl[name] / own.values[0] - 1).max() for name, own in summary.items()},
    )
