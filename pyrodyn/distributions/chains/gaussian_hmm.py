"""Compiled Gibbs sweeps that serve one model: the Gaussian HMM, on small data.

There a traced sweep spends nearly all its time in Python. A compiled one is so much cheaper that
many can go between two draws, which makes up for slow mixing where states overlap.
"""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from pyrodyn.data.batch import Batch
from pyrodyn.distributions.conjugate import Conjugate
from pyrodyn.kernels import gaussian_hmm_gibbs as kernel
from pyrodyn.kernels.compiling import announce

_WORK_PER_DRAW = 1_000_000  # multiplications, which take about a millisecond
_WORK_PER_DENSITY = 20  # beside the channels squared
_LEAST_CONCENTRATION = 0.5  # below it, drawn probabilities may be too small for the scaled filter


class GaussianHMMSweeps:
    """Sweeps over one batch, under independent conjugate `priors` on the HMM's sites."""

    @staticmethod
    def per_draw(priors: Mapping[str, Conjugate], n_samples: int) -> int:
        """How many sweeps to run between draws; zero if the priors or the data do not suit."""
        if priors.keys() | {"mean"} != set(kernel.Draw._fields):
            return 0
        least = min(priors[name].concentration.min() for name in ("initial", "transition"))
        shape = priors["precision"].shape()
        if least < _LEAST_CONCENTRATION or len(shape) != 3 or least.device.type != "cpu":
            return 0
        work = n_samples * shape[0] * (shape[1] ** 2 + _WORK_PER_DENSITY)
        return min(50, _WORK_PER_DRAW // work)

    def __init__(self, priors: Mapping[str, Conjugate], batch: Batch) -> None:
        self._x = batch.observed.double().numpy()
        self._opens = np.isin(np.arange(len(self._x)), batch.bounds)
        names = [name for name in ("initial", "transition", "precision", "mean") if name in priors]
        arrays = [part.contiguous().numpy() for name in names for part in priors[name].parameters()]
        if "mean" not in priors:  # empty arrays tell the kernel that the means are zero
            size = batch.data.n_channels
            arrays += [np.zeros((0, size)), np.zeros((0, size, size))]
        self._priors = kernel.Priors(*arrays)
        announce(kernel.run, "Gibbs")

    def run(
        self, values: dict[str, Tensor], n_sweeps: int, rng: np.random.Generator
    ) -> tuple[dict[str, Tensor], float]:
        """The values after some sweeps, and the log likelihood that the last sweep began with."""
        every = {"mean": torch.zeros_like(values["precision"][:, 0])} | values
        draw = kernel.Draw(*(every[name].numpy().copy() for name in kernel.Draw._fields))
        log_likelihood = kernel.run(self._x, self._opens, self._priors, draw, n_sweeps, rng)
        if not all(np.isfinite(array).all() for array in draw):
            raise torch.linalg.LinAlgError("a matrix was not positive definite")
        return {name: torch.from_numpy(getattr(draw, name)) for name in values}, log_likelihood
