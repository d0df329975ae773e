"""Spectra and summaries against osl-dynamics: 5 minutes of 38 channels at 250 Hz, with 8 states."""

import numpy as np
from common import alone, best_time, peak_gb, peer, show
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d, uniform_filter1d

import pyrodyn
from pyrodyn import analysis, simulate

OPTIONS = {
    "multitaper": (analysis.multitaper, {}),
    "regression": (
        analysis.regression_spectra,
        {"window": 4, "step": 0.08, "n_sub_windows": 8},
    ),
}


def ours(method, x, alpha):
    (function, options), data = OPTIONS[method], pyrodyn.read(x, 250)

    def run():
        return function(
            data, alpha, frequency_range=(1, 45), standardize=True, debias=False, **options
        )

    return run().isel(recording=0), best_time(run), peak_gb()


def as_osl_reports(found, alpha):
    """Pure modes' spectra in osl-dynamics' convention: see docs/from-osl-dynamics.md."""
    coefficient = found["psd"] * uniform_filter1d(alpha, 1000, 0).std(0)[:, None, None]
    gain = np.sqrt(coefficient / found["mean_psd"])
    coherence = found["coherence"] * gain * gain.rename(channel="channel_2")
    return found.assign(psd=coefficient + found["mean_psd"], coherence=coherence)


if __name__ == "__main__":
    truth = simulate.oscillating_networks(75_000, 8, 38, sampling_frequency=250)
    x = truth.data[0].values.astype(np.float32)
    alpha = (0.992 * gaussian_filter1d(truth.time_courses[0].values, 5, axis=0) + 0.001).astype(
        np.float32
    )
    osl = peer("osl", "spectra", x=x, alpha=alpha)
    for method, theirs in zip(OPTIONS, osl["seconds"]):
        found, seconds, memory = alone(ours, method, x, alpha)
        found = as_osl_reports(found, alpha) if method == "regression" else found
        # osl-dynamics pads short windows with zeros, so its grid is finer: interpolate from it.
        psd, coherence = (
            CubicSpline(osl[f"{method} frequency"], osl[f"{method} {name}"], -1)(found["frequency"])
            for name in ("psd", "coherence")
        )
        ratio = psd / found["psd"].values
        show(method, seconds=seconds, osl_seconds=theirs, ratio=theirs / seconds, peak_gb=memory)
        gap = np.abs(coherence - found["coherence"].values)
        show(
            "  agreement",
            psd_ratio_5_50_95=np.percentile(ratio, [5, 50, 95]),
            coherence_gap_50_95=np.nanpercentile(gap, [50, 95]),
        )
    summary = analysis.summarize(truth.state_paths[0].copy(data=alpha.argmax(1)))
    show(
        "Summaries, largest relative gap",
        **{name: np.abs(osl[name] / own.values[0] - 1).max() for name, own in summary.items()},
    )
