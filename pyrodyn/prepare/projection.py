"""The steps from the first PCA onwards, as one matrix."""

import numpy as np
import torch

from pyrodyn.data.projection import Projection
from pyrodyn.prepare.aligning import AlignCovariances
from pyrodyn.prepare.linear import PCA, Standardize, TimeDelayEmbed
from pyrodyn.prepare.preparation import Preparation
from pyrodyn.prepare.signal import Step, learnt_by


def _from_first_pca(preparation: Preparation) -> tuple[Step, ...]:
    steps = preparation.steps
    return next((steps[i:] for i, step in enumerate(steps) if isinstance(step, PCA)), ())


def obstacle(preparation: Preparation) -> str | None:
    """Why no one matrix leads from the channels to the prepared samples, if none does."""
    for step in preparation.steps:
        if isinstance(step, AlignCovariances):
            return f"{step!r} mixes the channels differently for each person"
    for step in _from_first_pca(preparation):
        if not isinstance(step, PCA | Standardize | TimeDelayEmbed):
            return f"{step!r} comes after PCA, and is not one matrix applied to each sample"
    return None


def projection_of(preparation: Preparation) -> Projection | None:
    """The map of a preparation that has no `obstacle`; None if it has no PCA.

    Standardising each recording by itself is taken to divide by the pooled standard deviations.
    """
    if not (steps := _from_first_pca(preparation)):
        return None
    first = learnt_by(steps[0])
    size = len(first["components"])
    matrix: np.ndarray = np.eye(size)
    spread = np.ones(size)  # of the matrix's outputs
    for step in steps:
        learnt = learnt_by(step)
        if isinstance(step, PCA):
            matrix, spread = learnt["components"].T @ matrix, np.sqrt(learnt["variance"])
            if step.whiten:
                matrix, spread = matrix / spread[:, None], np.ones_like(spread)
        elif isinstance(step, TimeDelayEmbed):
            matrix, spread = np.kron(np.eye(step.n_lags), matrix), np.tile(spread, step.n_lags)
        else:
            matrix, spread = matrix / learnt.get("scale", spread)[:, None], np.ones_like(spread)
    variance = float(first["variance"][0] / first["explained"][0] / size)
    return Projection(torch.tensor(matrix), tuple(preparation.channels), variance)
