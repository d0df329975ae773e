"""Precomputed scatter matrices as data.

Each matrix is stored as one row: its degrees of freedom, followed by its entries.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyrodyn._utils.errors import InputError
from pyrodyn.data.dataset import Dataset
from pyrodyn.data.recording import Recording, numeric


def scatter_matrices(
    matrices: Any, degrees_of_freedom: Any, channels: Sequence[str] | None = None
) -> Dataset:
    """Data for `WishartMixture` from scatter matrices, the sums of x x' over windows.

    Parameters
    ----------
    matrices : (window, channel, channel) array, or a list with one for each recording
        Multiply a covariance matrix by its window's length to get the scatter matrix.
    degrees_of_freedom : float, (window,) array, or a list with one for each recording
        The window's length in samples, or its sum if it is tapered.
    channels : list of str, optional
        Their names.

    Returns
    -------
    Dataset
        With a row for each window.
    """
    several = isinstance(matrices, list | tuple) and np.ndim(matrices[0]) == 3
    stacks = matrices if several else [matrices]
    own = several and isinstance(degrees_of_freedom, list | tuple)
    recordings = []
    for i, stack in enumerate(stacks):
        name = f"recording-{i}"
        rows = _rows(numeric(stack, name), degrees_of_freedom[i] if own else degrees_of_freedom)
        names = [str(c) for c in (range(np.shape(stack)[1]) if channels is None else channels)]
        if len(names) != np.shape(stack)[1]:
            raise InputError(f"{len(names)} channel names for {np.shape(stack)[1]} channels.")
        recording = Recording(rows, name=name)
        recordings.append(recording._with(None, channels=names, _named=True, is_scatter=True))
    return Dataset(recordings)


def _rows(stack: np.ndarray, dof: Any) -> np.ndarray:
    if stack.ndim != 3 or stack.shape[1] != stack.shape[2] or not np.isfinite(stack).all():
        raise InputError(
            "Scatter matrices must be finite, of shape (window, channel, channel); got "
            f"{stack.shape}."
        )
    if np.shape(dof) not in ((), (len(stack),)) or not np.all(np.asarray(dof) > 0):
        raise InputError("degrees_of_freedom must be a positive number, or one for each window.")
    tolerance = 1e-5 * np.abs(stack).max(axis=(1, 2))
    skew = np.abs(stack - stack.transpose(0, 2, 1)).max(axis=(1, 2))
    if (bad := (skew > tolerance) | (np.linalg.eigvalsh(stack)[:, 0] < -10 * tolerance)).any():
        raise InputError(
            f"Matrix {bad.argmax()} is not symmetric positive semi-definite. "
            "Give the sum of x x' over each window."
        )
    return np.column_stack([np.broadcast_to(dof, len(stack)), stack.reshape(len(stack), -1)])


def unpack(rows: Any) -> tuple[Any, Any]:
    """The matrices and degrees of freedom in an array or tensor of rows."""
    size = math.isqrt(rows.shape[1] - 1)
    return rows[:, 1:].reshape(-1, size, size), rows[:, 0]
