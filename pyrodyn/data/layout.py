"""How a model's data are laid out."""

from dataclasses import replace

import numpy as np
import torch

from pyrodyn.data import spans
from pyrodyn.data.batch import Batch, Summary


class Layout:
    """The program sees samples, in sequences. Subclass this if it is to see something else.

    Other Parameters
    ----------------
    segments : (segment, 2) array
        The [start, stop) rows of each.
    batch : core.Batch
        Of samples.
    data : core.Summary
        The prepared training data in a few numbers.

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

    @property
    def has_sample_rows(self) -> bool:
        """Provisional: whether each row of ``batch.x`` is one sample."""
        return self.unit == "sample"

    def pieces(self, segments: np.ndarray, length: int | None = None) -> np.ndarray:
        """The spans to train on: whole segments, or cuts of them for minibatches.

        Parameters
        ----------
        length : int, optional
            Of a cut, in samples.

        Returns
        -------
        (piece, 2) array
            The [start, stop) rows of each.
        """
        return segments if length is None else spans.cut(segments, length)

    def collate(self, batch: Batch) -> Batch:
        """Turn a batch of pieces into what the program observes.

        Returns
        -------
        core.Batch
            With a row of ``x`` for each `unit`.
        """
        return batch

    def collate_segments(self, batch: Batch) -> Batch:
        """Cut a batch of whole segments into pieces, and turn those into what the program observes.

        Returns
        -------
        core.Batch
            With a row of ``x`` for each `unit`.
        """
        return batch

    def values_per_piece(self, n_channels: int) -> int:
        """How many values `collate` makes of each piece.

        Parameters
        ----------
        n_channels : int
            The number of channels.

        Returns
        -------
        int
            Zero if it makes none.
        """
        return 0

    def independent_spans(self, segments: np.ndarray) -> np.ndarray:
        """The spans that are independent given the parameters.

        Returns
        -------
        (span, 2) array
            The [start, stop) rows of each.
        """
        return segments

    def placeholder(self, data: Summary, lags: int) -> Batch:
        """A tiny made-up batch, on which the program can show its sites where there are no data.

        Parameters
        ----------
        lags : int
            The samples of history that the observation model reads.

        Returns
        -------
        core.Batch
            Collated.
        """
        return replace(Batch.empty(data, 2, lags), x=data.mean.round().repeat(2, 1))

    def moment_matched(self, data: Summary, continuous: bool) -> Batch:
        """A small batch that stands for the data's size and mean.

        Parameters
        ----------
        continuous : bool
            Match their covariance too.

        Returns
        -------
        core.Batch
            Its ``scale`` makes up the size.
        """
        values, vectors = torch.linalg.eigh(data.covariance * data.n_channels)
        spokes = (vectors * values.clamp(min=0).sqrt()).T * continuous
        x = data.mean + torch.cat([spokes, -spokes])
        return replace(Batch.empty(data, len(x), 0), x=x, scale=data.n_samples / len(x))
