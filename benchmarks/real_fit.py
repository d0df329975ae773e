"""Whole fits to real EEG with and without momentum: eight people, six states.

The argument is the number of seeds; by default five.
"""

import sys
from unittest import mock

import numpy as np
from common import DATA, show, timed

import pyrodyn
from pyrodyn import analysis, prepare
from pyrodyn.inference import natural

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
    samples, seeds = prepared(), range(int(sys.argv[1]) if sys.argv[1:] else 5)
    fits("With momentum", samples, seeds)
    with mock.patch.object(natural, "_MANY_SAMPLES", np.inf):
        fits("Without", samples, seeds)
