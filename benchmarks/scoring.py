"""The bias and speed of DyNeMo's held-out score on real EEG: ``scoring.py [SEED]``.

The recordings are the resting ones of Zyma et al. (2019). Each model is fitted to the first 40 s,
and scores the next 10 s. The bias is measured against a run with eight times the effort, which is
itself a little low. The plain filter is the one that serves where no lookahead can be fitted.
"""

import sys
import tempfile
from unittest import mock

import numpy as np
from common import DATA, in_parallel, show, timed

import pyrodyn
from pyrodyn import observations, prepare
from pyrodyn.latents import lookahead

TRAIN, TEST, REFERENCE_PARTICLES, REPEATS = 4000, 1000, 512, 2
# For each case: the people, the last step of preparation, whether modes have means, and the passes.
CASES = {
    "Six people, aligned": (6, prepare.AlignCovariances(), False, 30),
    "One person, overfitted": (1, prepare.Standardize(), True, 100),
}


def recordings(case, start, stop):
    rest = np.load(DATA / "eegmat_6subjects_100Hz.npz")["rest"]
    return list(rest[: CASES[case][0], start:stop].astype(float))


def train(case, file, seed):
    """Fit and save a model, and return its reference score in nats a sample."""
    _, last_step, learn_mean, n_epochs = CASES[case]
    steps = [prepare.Standardize(), prepare.TimeDelayEmbed(7), prepare.PCA(40), last_step]
    model = pyrodyn.DyNeMo(6, observations.Gaussian(learn_mean=learn_mean))
    options = {"prepare": steps, "n_epochs": n_epochs, "seed": seed, "progress": False}
    fit = pyrodyn.fit(model, recordings(case, 0, TRAIN), **options)
    fit.save(file)
    test = recordings(case, TRAIN, TRAIN + TEST)
    return fit.score(test, n_particles=REFERENCE_PARTICLES, seed=seed).per_sample


def measure(label, fit, test, reference, seed):
    """Show the default score's bias and what it reports of itself, in nats a sample."""
    fit.score(test[0][:300])  # loads the compiled kernels
    scores, seconds = zip(*(timed(fit.score, test, seed=seed + 1 + i) for i in range(REPEATS)))
    count = scores[0].n_samples
    show(
        label,
        bias=reference - np.mean([score.per_sample for score in scores]),
        reported_bias=np.mean([score.bias for score in scores]) / count,
        reported_error=np.mean([score.monte_carlo_error for score in scores]) / count,
        samples_a_second=count / min(seconds),
    )


def report(case, file, reference, seed):
    given = (pyrodyn.load(file), recordings(case, TRAIN, TRAIN + TEST), reference, seed)
    measure(case, *given)
    with mock.patch.object(lookahead, "_has_slopes", return_value=False):
        measure("  the plain filter", *given)


if __name__ == "__main__":
    seed = int(sys.argv[1]) if sys.argv[1:] else 0
    with tempfile.TemporaryDirectory() as folder:
        jobs = [(case, f"{folder}/{i}.nc", seed) for i, case in enumerate(CASES)]
        for (case, file, _), reference in zip(jobs, list(in_parallel(train, jobs))):
            report(case, file, reference, seed)
