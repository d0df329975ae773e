"""How a model's data are laid out."""

from dataclasses import replace

import numpy as np
import torch

from pyrodyn.data import spans
from pyrodyn.data.batch import Batch, Summary


class Layout:
    """The program sees samples, in sequences. Subclass this if it is to see something else.

    Spans are (n, 2) integer arrays of [start, stop) rows.

    Attributes
    ----------
    unit : str
        What a row of ``batch.x`` is.
    reads_scatter : bool
        Whether the data may be `pyrodyn.scatter_matrices`.
    caveat : str or None
        Why the ELBO does not bound the evidence, if the pieces do not count each sample once.
    """

    unit = "sample"
    reads_scatter = False
    caveat: str | None = None

    def pieces(self, segments: np.ndarray, length: int | None = None) -> np.ndarray:
        """The spans to train on: whole segments, or for minibatches cuts of `length`."""
        return segments if length is None else spans.cut(segments, length)

    def collate(self, batch: Batch) -> Batch:
        """Turn a batch of pieces into what the program observes."""
        return batch

    def collate_segments(self, batch: Batch) -> Batch:
        """The same for a batch of whole segments, which are first cut into pieces."""
        return batch

    def values_per_piece(self, n_channels: int) -> int:
        """How many values `collate` makes of each piece; zero if it makes none."""
        return 0

    def independent_spans(self, segments: np.ndarray) -> np.ndarray:
        """The spans that are independent given the parameters."""
        return segments

    def placeholder(self, data: Summary, lags: int) -> Batch:
        """A tiny made-up batch, on which the program can show its sites where there are no data."""
        return replace(Batch.empty(data, 2, lags), x=data.mean.round().repeat(2, 1))

    def moment_matched(self, data: Summary, continuous: bool) -> Batch:
        """A small batch that stands for the data's size, mean and, if `continuous`, covariance."""
        values, vectors = torch.linalg.eigh(data.covariance * data.n_channels)
        spokes = (vectors * values.clamp(min=0).sqrt()).T * continuous
        x = data.mean + torch.cat([spokes, -spokes])
        return replace(Batch.empty(data, len(x), 0), x=x, scale=data.n_samples / len(x))
