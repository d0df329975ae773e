"""What a model function is given: some prepared samples, and facts about the whole data."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrodyn.data import spans
from pyrodyn.data.covariates import Covariate, Covariates, find
from pyrodyn.data.projection import Projection


@dataclass(frozen=True)
class Summary:
    """The prepared training data in a few numbers, from which default priors take their scale.

    Attributes
    ----------
    n_samples, n_recordings : int
        In all the training data.
    mean : (channel,) tensor
        In the prepared data's units.
    covariance : (channel, channel) tensor
        In those units squared.
    lag_covariance : (lag * channel, lag * channel) tensor
        Of the lagged context; empty for models that use none.
    from_scatter : bool
        Whether the data are `pyrodyn.scatter_matrices`.
    covariates : tuple
        How each is coded; see `covariate`.
    maximum : (channel,) tensor
        The largest value of each channel, for counts and categories. NaN for continuous data.
    projection : Projection or None
        Provisional: the map from the channels that enter PCA to the prepared samples. It is given
        to a model whose ``channel_space`` is true, where the preparation has such a map.
    """

    n_samples: int
    n_recordings: int
    mean: Tensor
    covariance: Tensor
    lag_covariance: Tensor
    from_scatter: bool = False
    covariates: tuple[Covariate, ...] = ()
    maximum: Tensor = field(default_factory=lambda: torch.tensor(torch.nan))
    projection: Projection | None = None

    @property
    def n_channels(self) -> int:
        """The number of prepared channels."""
        return len(self.mean)

    @property
    def variance(self) -> Tensor:
        """The variance of each channel."""
        return self.covariance.diagonal()

    def second_moment(self, centred: bool) -> Tensor:
        """The covariance of one state over all the data.

        Parameters
        ----------
        centred : bool
            About the mean, or else about zero.

        Returns
        -------
        (channel, channel) tensor
            In the prepared data's units squared.
        """
        return self.covariance if centred else self.covariance + torch.outer(self.mean, self.mean)

    def covariate(self, name: str) -> Covariate:
        """How a covariate is coded.

        Parameters
        ----------
        name : str
            Of a covariate, label or event.

        Returns
        -------
        Covariate
            Its ``levels``, ``mean`` and ``scale`` in the training data.
        """
        return self.covariates[find(self.covariates, name)]

    def n_levels(self, by: str) -> int:
        """The number of recordings, or of a covariate's levels, in the training data.

        Parameters
        ----------
        by : str
            ``"recording"``, or the name of a covariate, label or event.

        Returns
        -------
        int
            Zero for a number that has very many values.
        """
        return self.n_recordings if by == "recording" else len(self.covariate(by).levels)

    def columns(self, names: Sequence[str]) -> list[str]:
        """The names of the columns of ``covariates.design(names)``.

        Parameters
        ----------
        names : list of str
            Of covariates, labels or events.

        Returns
        -------
        list of str
            One for a number, and one for each level but the first for text.
        """
        return [column for name in names for column in self.covariate(name).columns]

    def column_scales(self, names: Sequence[str]) -> Tensor:
        """The scale by which each column of ``covariates.design(names)`` has been divided.

        Parameters
        ----------
        names : list of str
            Of covariates, labels or events.

        Returns
        -------
        (column,) tensor
            In the covariates' own units.
        """
        own = [self.covariate(name) for name in names]
        return self.mean.new_tensor([each.scale for each in own for _ in each.columns])

    def to(self, device: Any) -> "Summary":
        """A copy of the summary on another device.

        Parameters
        ----------
        device : str or torch.device
            Where the tensors go.

        Returns
        -------
        Summary
            A copy.
        """
        movable = {k: v for k, v in vars(self).items() if isinstance(v, Tensor | Projection)}
        return replace(self, **{k: v.to(device) for k, v in movable.items()})  # type: ignore[arg-type]


@dataclass(frozen=True)
class Batch:
    """Sequences of prepared samples laid end to end. Nothing may cross from one to the next.

    Attributes
    ----------
    x : (time, channel) tensor or None
        The prepared samples; None to draw them.
    bounds : (sequence + 1,) array
        Sequence s is ``x[bounds[s]:bounds[s + 1]]``.
    data : Summary
        Of all the training data.
    scale : float
        The whole data's size over this batch's: the weight of its likelihood.
    recording : (sequence,) array
        The training recording that each sequence comes from, or -1.
    opens : (sequence,) array
        False where a minibatch starts a sequence in the middle of a segment.
    history : (sequence, lag, channel) tensor
        The samples before each sequence, oldest first.
    covariates : mapping
        ``covariates[name]`` is a (time,) tensor. See also its ``codes`` and ``design``.
    extras : dict
        Whatever `Layout.collate` adds. In a score, the rows at which its blocks start.
    part : (int, int) or None
        Under torchrun: this rank's first row, and the rows over all ranks.
    replayed : (time, channel) tensor or None
        If given, each draw is one step ahead of these samples.
    """

    x: Tensor | None
    bounds: np.ndarray
    data: Summary
    recording: np.ndarray
    opens: np.ndarray
    history: Tensor
    scale: float = 1.0
    extras: dict[str, Any] = field(default_factory=dict)
    part: tuple[int, int] | None = None  # under torchrun: first row, and rows over all ranks
    replayed: Tensor | None = None  # if given, each draw is one step ahead of these samples
    covariates: Covariates = field(default_factory=Covariates)

    @classmethod
    def empty(cls, data: Summary, n_samples: int, lags: int) -> "Batch":
        """One unobserved sequence, whose past and covariates are the data's means.

        Parameters
        ----------
        data : Summary
            Of the training data.
        n_samples : int
            Its length in samples.
        lags : int
            The samples of history that the observation model reads.

        Returns
        -------
        Batch
            With ``x`` None.
        """
        past = data.mean.expand(1, lags, -1)
        typical = Covariates.typical(data.covariates, n_samples, str(data.mean.device))
        layout = (np.array([0, n_samples]), data, np.array([-1]), np.array([True]))
        return cls(None, *layout, past, covariates=typical)

    def unobserved(self) -> "Batch":
        """The same batch without `x`, for `pyro.infer.Predictive`.

        Returns
        -------
        Batch
            With ``x`` None.
        """
        return replace(self, x=None)

    @property
    def n_samples(self) -> int:
        """The number of samples in all sequences."""
        return int(self.bounds[-1])

    @property
    def observed(self) -> Tensor:
        """`x`, for code that cannot do without it."""
        if self.x is None:
            raise ValueError("This batch has no observations.")
        return self.x

    def rows_alone(self, rows: Tensor) -> "Batch":
        """A batch in which each of these rows is a sequence of its own, with its own past.

        Parameters
        ----------
        rows : (row,) tensor
            Indices into ``x``.

        Returns
        -------
        Batch
            With sequences of one sample.
        """
        context = Context(self, self.x)
        count = len(rows)
        past = self.history[:1].expand(count, -1, -1)
        if self.history.shape[1]:
            past = context.lagged[rows].flip(1)
        return replace(
            self,
            x=self.observed[rows],
            bounds=np.arange(count + 1),
            recording=context.recording[rows].cpu().numpy(),
            opens=np.zeros(count, bool),
            history=past,
            covariates=self.covariates.rows(rows.cpu().numpy()),
        )

    def span(self, start: int, stop: int) -> "Batch":
        """Some rows of one sequence, as a batch. Its history is that of the whole sequence.

        Parameters
        ----------
        start, stop : int
            In samples from the start of the batch.

        Returns
        -------
        Batch
            With one sequence.
        """
        index = int(np.searchsorted(self.bounds, start, side="right")) - 1
        own = slice(index, index + 1)
        return replace(
            self,
            x=None if self.x is None else self.x[start:stop],
            bounds=np.array([0, stop - start]),
            recording=self.recording[own],
            opens=self.opens[own],
            history=self.history[own],
            covariates=self.covariates.rows(slice(start, stop)),
        )

    def by_length(self) -> Iterator[Tensor]:
        """Group the sequences by their length.

        Returns
        -------
        iterator of (sequence, time) tensors
            Each group's indices into ``x``.
        """
        for _, rows in spans.by_length(spans.from_bounds(self.bounds)):
            yield torch.as_tensor(rows, device=self.data.mean.device)

    def map_sequences(self, function: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
        """Apply a function of (sequence, time, ...) tensors to rows laid end to end.

        Parameters
        ----------
        function : callable
            It is called once for each length of sequence.
        values : (time, ...) tensor
            A row for each sample of the batch.

        Returns
        -------
        (time, ...) tensor
            The results, laid end to end again.
        """
        groups = list(self.by_length())
        if len(groups) == 1:
            return function(values.unflatten(0, groups[0].shape)).flatten(0, 1)
        results = torch.cat([function(values[rows]).flatten(0, 1) for rows in groups])
        return results[torch.cat([rows.flatten() for rows in groups]).argsort()]

    def noise(self, draw: Callable[..., Tensor], width: int) -> Tensor:
        """Random numbers for each sample. The ranks of a parallel fit each take their rows of one draw.

        Parameters
        ----------
        draw : callable
            Such as ``torch.randn``.
        width : int
            How many for each sample.

        Returns
        -------
        (time, width) tensor
            In float32.
        """
        start, total = self.part or (0, self.n_samples)
        all_ranks = draw(total, width, dtype=torch.float32, device=self.data.mean.device)
        return all_ranks[start : start + self.n_samples]


class Context:
    """What an observation model may condition each sample on.

    Parameters
    ----------
    batch : core.Batch
        The sequences of prepared samples.
    x : (time, channel) tensor or None
        The samples from which `lagged` is taken.

    Attributes
    ----------
    lagged : (time, lag, channel) tensor
        ``lagged[t, 0]`` is the sample before t, ``lagged[t, 1]`` the one before that, and so on.
    recording : (time,) tensor
        The training recording that each sample comes from, or -1.
    covariates, data
        As in the `Batch`.
    """

    def __init__(self, batch: Batch, x: Tensor | None) -> None:
        self._batch, self._x = batch, x
        self.covariates = batch.covariates
        self.data = batch.data

    @cached_property
    def lagged(self) -> Tensor:
        history, bounds = self._batch.history, self._batch.bounds
        lags, sizes = history.shape[1], np.diff(bounds)
        x = history.new_zeros(bounds[-1], history.shape[2]) if self._x is None else self._x
        rows = np.arange(bounds[-1]) + lags * np.repeat(np.arange(1, len(sizes) + 1), sizes)
        joined = history.new_empty(len(x) + lags * len(sizes), x.shape[1], dtype=torch.float64)
        is_past = np.ones(len(joined), bool)
        is_past[rows] = False
        joined[rows], joined[is_past] = x.double(), history.flatten(0, 1).double()
        return joined[rows[:, None] - np.arange(1, lags + 1)]

    @cached_property
    def recording(self) -> Tensor:
        owners = np.repeat(self._batch.recording, np.diff(self._batch.bounds))
        return torch.as_tensor(owners, device=self._batch.history.device)

    def codes(self, by: str) -> Tensor:
        """Each sample's recording, or its level of a covariate.

        Parameters
        ----------
        by : str
            ``"recording"``, or the name of a covariate, label or event.

        Returns
        -------
        (time,) tensor
            Below ``data.n_levels(by)``, and -1 for one that the model has no values for.
        """
        return self.recording if by == "recording" else self.covariates.codes(by)
