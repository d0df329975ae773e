"""A list of steps that has learnt from training data and can be applied to any recording."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import takewhile
from typing import Any

import numpy as np
import xarray as xr

from pyrodyn._utils.errors import InputError, listing
from pyrodyn._utils.executor import Executor
from pyrodyn._utils.progress import progress_bar
from pyrodyn.data import Dataset, Recording, limits, notes, spans
from pyrodyn.data.covariates import Covariate
from pyrodyn.data.dataset import conform
from pyrodyn.data.notes import Note
from pyrodyn.data.readers.read import as_dataset
from pyrodyn.data.recording import DRIFT, same_rate
from pyrodyn.prepare.aligning import AlignCovariances
from pyrodyn.prepare.cleaned import FillMissing, learn_filling
from pyrodyn.prepare.filling import channel_moments, filled
from pyrodyn.prepare.filters import AmplitudeEnvelope, Resample
from pyrodyn.prepare.linear import PCA, Standardize, TimeDelayEmbed
from pyrodyn.prepare.signal import Signal, Step
from pyrodyn.prepare.sources import AlignSigns

_SMALL = 400_000  # data with no more values than this are kept in double precision
_LEAST_SHARDS = 8  # on a cluster, however small the study


class Groups:
    """A dataset cut into groups of recordings, each a unit of work for the executor.

    A `grouping` of "recording" makes a group of each recording, and "all" makes a single group.
    These are for programs that need one recording, or all the data, in each batch.
    """

    def __init__(self, data: Dataset, executor: Executor, grouping: str = "any") -> None:
        sizes = np.array([r.n_samples * len(r.channels) for r in data])
        limit = limits.SHARD_VALUES
        if executor.remote:
            limit = min(limit, sizes.sum() / _LEAST_SHARDS)
        limit = {"recording": 1, "all": sizes.sum()}.get(grouping, limit)
        self.indices = spans.grouped(sizes, limit)
        self.handles = executor.put([[data[int(i)] for i in group] for group in self.indices])
        self.labels = [recording.labels for recording in data]
        self.executor, self.from_scatter = executor, data[0].is_scatter
        self.dtype = np.float64 if sizes.sum() <= _SMALL or data[0].is_scatter else np.float32


@dataclass(frozen=True)
class Preparation:
    """Fitted steps, and the channels and rate of the data that they expect."""

    steps: tuple[Step, ...]
    channels: list[str]
    sampling_frequency: float | None
    continuous: bool = True  # False for counts, where a flat stretch is data
    keeps_incomplete: bool = False  # whether a sample that lacks some channels is kept
    covariates: tuple[Covariate, ...] = ()
    # Each channel's mean and standard deviation, to fill in a channel that a recording lacks.
    stand_ins: np.ndarray | None = None
    filling: FillMissing = field(default_factory=FillMissing)  # it does nothing until it has learnt

    @classmethod
    def learn(
        cls,
        steps: Any,
        data: Dataset,
        groups: Groups,
        continuous: bool = True,
        show: bool = False,
        keeps_incomplete: bool = False,
    ) -> "Preparation":
        """Let each step learn in turn, from the output of those before it."""
        steps = [] if steps is None else list(steps) if isinstance(steps, Sequence) else [steps]
        if wrong := [step for step in steps if not isinstance(step, Step)]:
            raise InputError(
                f"prepare takes a list of steps, such as [prepare.Standardize()]; got {wrong[0]!r}."
            )
        if steps and data[0].is_scatter:
            raise InputError("Scatter matrices cannot be prepared. Leave out prepare=.")
        done = cls((), data.channels, data.sampling_frequency, continuous)
        done = done.keeping_incomplete(keeps_incomplete, steps, data)
        if continuous and not data[0].is_scatter:
            filling = next((step for step in steps if isinstance(step, FillMissing)), done.filling)
            done = replace(done, filling=learn_filling(filling, list(data)))
        for step in steps:
            survey = partial(done._survey, groups, None, show)
            done = replace(done, steps=(*done.steps, step._learn(survey)))
        return done

    def keeping_incomplete(self, keep: bool, steps: Sequence[Step], data: Dataset) -> "Preparation":
        """A copy that keeps samples with missing channels, or not, as `keep` says.

        To keep them, every step must be `Standardize`, since other steps would mix the filled-in
        values with observed ones.
        """
        if keep and (
            mixing := [step for step in steps if not isinstance(step, Standardize | FillMissing)]
        ):
            raise InputError(
                f"{mixing[0]!r} needs every channel of every sample. With missing channels, prepare "
                "with Standardize alone; or use Gaussian(), for which such samples are gaps."
            )
        moments = channel_moments(recording.values for recording in data) if keep else None
        if moments is not None and not moments[1].all():
            empty = [name for name, spread in zip(data.channels, moments[1]) if not spread]
            raise InputError(
                f"Channel {listing(empty)} is flat or missing in every recording. Read with exclude={empty}."
            )
        return replace(self, keeps_incomplete=keep, stand_ins=moments)

    def completed(self, recording: Recording, values: np.ndarray) -> tuple[np.ndarray, list[Note]]:
        """A recording's values with what it lacks filled in, and any notes on that."""
        if self.keeps_incomplete:
            return filled(values, self.stand_ins), []
        return self.filling._filled(recording, values)

    def of_signal(self) -> "Preparation":
        """The steps that make the signal: those before any embedding, PCA or alignment."""
        later = TimeDelayEmbed | PCA | AlignCovariances
        steps = tuple(takewhile(lambda step: not isinstance(step, later), self.steps))
        return replace(self, steps=steps, keeps_incomplete=False)

    @property
    def looking_ahead(self) -> list[Step]:
        """The non-causal steps: those that make a prepared sample depend on later samples."""
        return [step for step in self.steps if not _is_causal(step)]

    def _survey(
        self, groups: Groups, new_to: Step | None, show: bool, task: Callable[[Signal], Any]
    ) -> Iterator[Any]:
        """Apply `task` to each prepared recording, or only to those new to the step `new_to`."""
        parts = groups.executor.map(_survey, groups.handles, self, task, groups.dtype, new_to)
        for part in progress_bar(parts, "Learning", show, total=len(groups.handles)):
            yield from part

    def meeting(self, groups: Groups) -> "Preparation":
        """A copy whose steps have also learnt about any new subjects in these data."""
        done = replace(self, steps=())
        for step in self.steps:
            if any(map(step._is_new, groups.labels)):
                step = step._meet(partial(done._survey, groups, step, False))
            done = replace(done, steps=(*done.steps, step))
        return done

    def conform(self, data: Any) -> Dataset:
        """New data with the training data's channels, or an error that names the difference."""
        recordings, least = [], self._own_rate() or self.sampling_frequency or 0
        for recording in self._read(data):
            recording = recording.as_trained_on(self.channels)
            if recording.sampling_frequency is None:
                recording = recording.with_rate(self.sampling_frequency)
            own, rate = recording.sampling_frequency, self.sampling_frequency
            if own and own > (1 - DRIFT) * least and not same_rate(own, rate):
                rate = (
                    own  # it will be resampled; a slower one lacks frequencies that the fit needs
                )
            recordings.append(conform(recording, self.channels, rate, "the training data"))
        return Dataset(recordings)

    def _read(self, data: object) -> Dataset:
        """The data, without a warning that channels were left out if this preparation uses them."""
        with notes.collecting() as told:
            dataset = as_dataset(data)
        if any(name in dataset[0].left_out for name in self.channels):
            told = [note for note in told if note.kind != "left out"]
        notes.pass_on(told)
        return dataset

    @property
    def n_lags(self) -> int | None:
        """The factor by which embedding multiplies the rank; None if a step is non-linear."""
        if any(isinstance(step, AmplitudeEnvelope) for step in self.steps):
            return None
        return 1 + sum(s.n_lags - 1 for s in self.steps if isinstance(s, TimeDelayEmbed))

    @property
    def standardises_recordings(self) -> bool:
        """Whether a step removes the differences in amplitude between recordings or subjects."""
        return any(
            isinstance(step, AlignCovariances)
            or (isinstance(step, Standardize) and not step.pooled)
            for step in self.steps
        )

    @property
    def standardised_by(self) -> str | None:
        """The label whose recordings keep their differences in amplitude, if there is one."""
        steps = [step for step in self.steps if isinstance(step, Standardize) and not step.pooled]
        return steps[0].by if steps else None

    @property
    def ranks_raw_variance(self) -> bool:
        """Whether PCA precedes any standardising, and so sees the channels in their own units."""
        first = next((s for s in self.steps if isinstance(s, PCA | Standardize)), None)
        return isinstance(first, PCA)

    def learnt_alike(self, other: "Preparation") -> bool:
        """Whether the same steps in `other` transform data in the same way."""
        pairs = [
            (a._learnt[n], b._learnt.get(n, np.zeros(0)))
            for a, b in zip(self.steps, other.steps)
            for n in a._learnt
        ]
        same_rate = self.sampling_frequency == other.sampling_frequency
        same_input = same_rate and self.channels == other.channels
        return same_input and all(
            a.shape == b.shape and np.allclose(a, b, rtol=1e-4, atol=1e-4 * np.abs(a).max())
            for a, b in pairs
        )

    def run(self, recording: Recording, values: np.ndarray, dtype: Any) -> Signal:
        """Apply the steps to one recording, whose values the caller has loaded."""
        return self.run_completed(recording, self.completed(recording, values)[0], dtype)

    def run_completed(self, recording: Recording, values: np.ndarray, dtype: Any) -> Signal:
        """As `run`, for values that `completed` has given."""
        signal = reference = Signal.of(recording, values, self.continuous, dtype)
        if (blocks := recording.training_blocks) is not None and self.steps:
            own = self.completed(blocks, blocks.values)[0]
            reference = Signal.of(blocks, own, self.continuous, dtype)
        for step in (*self.resampling(recording), *self.steps):
            same, signal = reference is signal, step._apply(signal, reference)
            reference = signal if same else step._apply(reference, reference)
        return signal

    def _own_rate(self) -> float | None:
        """The rate to which a step resamples before any step counts in samples, if one does."""
        for step in self.steps:
            if isinstance(step, Resample | TimeDelayEmbed | AmplitudeEnvelope | AlignSigns):
                return step.sampling_frequency if isinstance(step, Resample) else None
        return None

    def resampling(self, recording: Recording) -> list[Resample]:
        """The step that brings a recording to the study's rate, if it needs one."""
        rates = recording.sampling_frequency, self.sampling_frequency
        if None in rates or same_rate(*rates) or self._own_rate():
            return []
        if not self.continuous:
            raise InputError(
                f"{recording.name} is sampled at {rates[0]:g} Hz and the study at {rates[1]:g} Hz. "
                "Counts cannot be resampled, so sum them into bins of one length first."
            )
        return [Resample(rates[1] or 0)]

    def labelled(self, data: Any) -> list[xr.DataArray]:
        """Each recording prepared, as (time, channel) on its own time axis."""
        arrays, dataset = [], self.conform(data)
        ready = self.meeting(Groups(dataset, Executor()))
        for recording in dataset:
            signal = ready.run(recording, recording.values, np.float64).dense()
            array = signal.timeline.label(signal.values, "x").rename(state="channel")
            if self.keeps_incomplete:
                array = array.where(~np.isnan(recording.values))
            arrays.append(array.assign_coords(channel=signal.channels))
        return arrays

    def to_lagged_channels(self) -> tuple[np.ndarray, int]:
        """The matrix that undoes alignment and PCA, and the number of lags.

        The matrix's rows are the original channels, lag by lag. Standardising each recording by
        itself cannot be undone for the group. If it follows PCA, it is assumed to have divided by
        the components' standard deviations. If it precedes PCA, the result stays in standardised
        units. Alignment is undone as for a subject with the group's covariance.
        """
        matrix: np.ndarray = np.eye(len(self.channels))
        lags, spread = 1, None
        for step in self.steps:
            if isinstance(step, TimeDelayEmbed):
                if lags > 1:
                    raise InputError("Covariances cannot be mapped back through two embeddings.")
                matrix, lags = np.kron(np.eye(step.n_lags), matrix), step.n_lags
                spread = None if spread is None else np.tile(spread, lags)
            elif isinstance(step, PCA):
                spread = np.sqrt(step._learnt["variance"])
                matrix = matrix @ step._learnt["components"] * (spread if step.whiten else 1)
                spread = None if step.whiten else spread
            elif isinstance(step, Standardize):
                scale, spread = step._learnt["scale"] if step.pooled else spread, None
                matrix = matrix * (1 if scale is None else scale)
            elif isinstance(step, AlignCovariances):
                matrix, spread = matrix @ step._colouring(), None
        return matrix, lags

    def to_channels(self, covariances: np.ndarray) -> np.ndarray:
        """Map prepared covariances back to the channels, as (state, lag, channel, channel).

        With L embedded copies, the lags run from -(L - 1) to L - 1.
        """
        matrix, lags = self.to_lagged_channels()
        size = len(self.channels)
        blocks = (matrix @ covariances @ matrix.T).reshape(-1, lags, size, lags, size)
        return np.stack([blocks.diagonal(-lag, 1, 3).mean(-1) for lag in range(1 - lags, lags)], 1)


def _is_causal(step: Step) -> bool:
    if isinstance(step, Standardize):
        return step.pooled
    return isinstance(step, PCA) or (isinstance(step, TimeDelayEmbed) and step.n_lags == 1)


def _survey(
    recordings: list[Recording],
    done: Preparation,
    task: Callable[[Signal], Any],
    dtype: Any,
    new_to: Step | None,
) -> list[Any]:
    """The results of `task` for a group. Moments are summed here, so that a worker sends little."""
    results: list[Any] = []
    for recording in recordings:
        if new_to is not None and not new_to._is_new(recording.labels):
            continue
        result = task(done.run(recording, recording.values, dtype))
        if results and not isinstance(result, np.ndarray):
            result = results.pop() + result
        results.append(result)
    return results


def apply(steps: Sequence[Step], data: Any) -> list[xr.DataArray]:
    """Learn the steps from `data` and apply them, to see what a model would be given.

    Parameters
    ----------
    steps : list
        Such as ``[Standardize(), PCA(10)]``.
    data : Dataset
        Or anything that `pyrodyn.read` takes.

    Returns
    -------
    list of DataArray (time, channel)
        One per recording, on its original time axis, with NaN in gaps.
    """
    data = as_dataset(data)
    return Preparation.learn(steps, data, Groups(data, Executor())).labelled(data)
