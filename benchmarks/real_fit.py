"""Whole fits to real EEG over five seeds, with and without momentum: eight people, six states."""

from unittest import mock

import numpy as np
from common import DATA, show, timed

import pyrodyn
from pyrodyn import analysis, prepare
from pyrodyn.inference import momentum

STEPS = [
    prepare.Bandpass(1, 45),
    prepare.Resample(200),
    prepare.Standardize(),
    prepare.TimeDelayEmbed(15),
    prepare.PCA(40),
    prepare.Standardize(),
]


def prepared():
    """Each recording's prepared samples, so that only the fit is timed."""
    data = pyrodyn.read(DATA / "eegmat" / "*.edf")
    rate = data.sampling_frequency
    arrays = (array.dropna("time").values for array in prepare.apply(STEPS, data))
    return [
        x[np.round(np.arange(0, len(x) - 1, rate / 200)).astype(int)].astype(np.float32)
        for x in arrays
    ]


def fits(label, data, seeds):
    model = pyrodyn.HMM(6, pyrodyn.observations.Gaussian(learn_mean=False))
    found, seconds = zip(
        *(timed(pyrodyn.fit, model, data, seed=seed, progress=False) for seed in seeds)
    )
    elbos = np.array([fit.elbo / fit.diagnostics["n_samples"] for fit in found])
    best = found[elbos.argmax()].state_paths()
    show(
        label,
        n_samples=found[0].diagnostics["n_samples"],
        seconds=np.array(seconds),
        passes=[len(fit.history) for fit in found],
        best=f"{elbos.max():.4f}",
        behind=elbos.max() - elbos,
        dice_with_best=np.array([analysis.dice(best, fit.state_paths()) for fit in found]),
    )


if __name__ == "__main__":
    samples = prepared()
    fits("With momentum", samples, range(5))
    with mock.patch.object(momentum, "_PLAIN_PASSES", 10**6):
        fits("Without", samples, range(5))
