"""Several recordings with the same channels."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyrodyn._utils.errors import InputError, listing, warn_about_data
from pyrodyn._utils.validation import known_options, one_of, require_int
from pyrodyn.data import spans
from pyrodyn.data.recording import Recording, same_rate
from pyrodyn.data.retiming import cropped

_BLOCKS = 20  # in a split of a single continuous recording


class Dataset(Sequence[Recording]):
    """Recordings with the same channels, in the same order.

    ``data[0]`` is a `Recording`; ``data[[0, 2]]``, a slice or a Boolean mask gives a Dataset.

    Parameters
    ----------
    recordings : iterable of Recording
        `pyrodyn.read` makes them, and the Dataset too.

    Attributes
    ----------
    channels : list of str
        Their names.
    sampling_frequency : float or None
        In Hz. If the recordings differ, it is the lowest of their rates. Models and spectra then see
        them all at that rate, and time courses come back on each recording's own time axis.
    """

    def __init__(self, recordings: Iterable[Recording]) -> None:
        recordings = list(recordings)
        if not recordings:
            raise InputError("There are no recordings. Give at least one.")
        first = next((r for r in recordings if r._named), recordings[0])
        self.channels: list[str] = first.channels
        self._recordings, seen, rates = [], Counter[str](), [first.sampling_frequency]
        for recording in recordings:
            own = recording.sampling_frequency
            if own and rates[0] and not any(same_rate(own, rate) for rate in rates):
                rates.append(own)
            rate = next((rate for rate in rates if same_rate(own, rate)), rates[0])
            recording = conform(recording, self.channels, rate, first.name)
            seen[recording.name] += 1
            if seen[recording.name] > 1:
                recording = recording._with(None, name=f"{recording.name}#{seen[recording.name]}")
            self._recordings.append(recording)
        self.sampling_frequency: float | None = min(filter(None, rates), default=None)

    def __len__(self) -> int:
        return len(self._recordings)

    def __iter__(self) -> Iterator[Recording]:
        return iter(self._recordings)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, int | np.integer):
            return self._recordings[index]
        if isinstance(index, str):
            return self[self.names.index(one_of("recording", index, self.names))]
        chosen = np.arange(len(self))[index if isinstance(index, slice) else np.asarray(index)]
        return Dataset(self._recordings[i] for i in chosen)

    @property
    def names(self) -> list[str]:
        """The recordings' names, which are unique."""
        return [recording.name for recording in self]

    @property
    def labels(self) -> pd.DataFrame:
        """The recordings' labels, a row each."""
        return pd.DataFrame([r.labels for r in self], pd.Index(self.names, name="recording"))

    @property
    def n_samples(self) -> int:
        """Samples in all recordings, gaps included."""
        return sum(recording.n_samples for recording in self)

    def select(self, **labels: object) -> "Dataset":
        """The recordings that have these labels, as in ``data.select(task="rest", site=["a", "b"])``.

        Parameters
        ----------
        **labels : dict
            For each label, a value or a list of values. The number 3 also matches "3" or "03".

        Returns
        -------
        Dataset
            In the same order.
        """
        table, is_chosen = self.labels, np.ones(len(self), bool)
        for name, wanted in labels.items():
            column = table[one_of("label", name, table.columns)].map(_as_text)
            wanted = list(wanted) if isinstance(wanted, set | range) else wanted
            values = [_as_text(value) for value in np.ravel(np.array(wanted, object))]
            padded = {own.lstrip("0") or "0": own for own in column if own.isdigit()}
            values = [own if own in set(column) else padded.get(own, own) for own in values]
            for value in values:
                one_of(f"value of {name}", value, sorted(set(column)))
            is_chosen &= column.isin(values).to_numpy()
        if not is_chosen.any():
            raise InputError(f"No recording has all of {labels}. See the Dataset's labels.")
        return self[is_chosen]

    @known_options
    def crop(self, start: float | None = None, stop: float | None = None) -> "Dataset":
        """Each recording from `start` up to `stop`, with its events and covariates.

        Time then counts from the new start. Epochs are each cropped, on their own time axis.

        Parameters
        ----------
        start, stop : float, optional
            In seconds, or in samples where there is no rate. By default each recording's own.

        Returns
        -------
        Dataset
            A recording that ends before `stop` keeps its end.
        """
        return Dataset(cropped(recording, start, stop) for recording in self)

    def with_equal_lengths(self, by: str) -> "Dataset":
        """Provisional: each recording blanked after as many seconds as the shortest in its unit has."""
        usable = [spans.indices(recording.segments) for recording in self]
        rates = np.array([recording.sampling_frequency or 1 for recording in self])
        seconds = pd.Series([len(rows) or np.nan for rows in usable]) / rates
        counts = (seconds.groupby(self._units(by)).transform("min") * rates).fillna(0).round()
        return self._part(
            recording._keep(np.array([[0, rows[int(count)]]]))
            if 0 < count < len(rows)
            else recording
            for recording, rows, count in zip(self, usable, counts)
        )

    def _part(self, recordings: Iterable[Recording]) -> "Dataset":
        """Some of the data, at the whole study's rate, so that a fit to them can score the rest."""
        part = Dataset(recordings)
        part.sampling_frequency = self.sampling_frequency
        return part

    @known_options
    def split(
        self, test: float = 0.2, seed: int = 0, by: str | None = None
    ) -> tuple["Dataset", "Dataset"]:
        """Split at random into training and test data.

        Parameters
        ----------
        test : float
            The fraction to hold out.
        seed : int
            The same seed gives the same result.
        by : str, optional
            ``"recording"``, ``"block"`` or a label such as ``"subject"``. The default keeps each
            subject's recordings together; with one subject it is by recording, and with one
            recording by blocks (epochs, if it has them).

        Returns
        -------
        tuple of Dataset
            The training data and the test data. After a split by blocks, both keep the whole time
            axis, with NaN in place of the other's blocks.
        """
        if not isinstance(test, float | np.floating) or not 0 < test < 1:
            raise InputError(f"test must be a fraction between 0 and 1; got {test!r}.")

        def held_out(order: np.ndarray) -> np.ndarray:
            return order[: min(len(order) - 1, max(1, round(test * len(order))))]

        return self._partition(held_out, seed, by, 2)

    @known_options
    def folds(
        self, n_folds: int = 5, seed: int = 0, by: str | None = None
    ) -> list[tuple["Dataset", "Dataset"]]:
        """Splits in which every sample is tested once.

        Parameters
        ----------
        n_folds : int
            The number of folds. By default no subject is in both the training and the test data,
            so there are at most as many folds as subjects.
        seed : int
            The same seed gives the same result.
        by : str, optional
            As in `split`.

        Returns
        -------
        list of tuple
            The training data and the test data for each fold.
        """
        require_int("n_folds", n_folds, 2)
        if by is None and 1 < self._n_subjects < n_folds:
            n_folds = self._n_subjects
        return [
            self._partition(lambda order, k=k: order[k::n_folds], seed, by, n_folds)
            for k in range(n_folds)
        ]

    @property
    def _n_subjects(self) -> int:
        """The number of subjects, or zero if no recording has a subject label.

        If only some recordings have the label, each of the others counts as a subject of its own.
        """
        return len(set(self._units("subject"))) * any("subject" in r.labels for r in self)

    def _units(self, by: str) -> np.ndarray:
        """Each recording's value of the label `by`, or its name if it lacks that label."""
        people = [str(recording.labels.get(by, recording.name)) for recording in self]
        is_one_each = by == "subject" and len(set(people)) == len(self)
        return np.array(self.names if by == "recording" or is_one_each else people)

    def _partition(
        self, choose: Any, seed: int, by: str | None, least: int
    ) -> tuple["Dataset", "Dataset"]:
        """Split into training and test data by `by`, which must give at least `least` units.

        `choose` takes a random permutation of the units and returns those to hold out.
        """
        rng = np.random.default_rng(require_int("seed", seed, 0))
        if by is None and self._n_subjects > 1:
            by = "subject"
        by = by or ("recording" if len(self) >= least else "block")
        one_of("unit to split by", by, ["recording", "block", *self.labels])

        def pick(count: int) -> np.ndarray:
            if count < least:
                raise InputError(
                    f"Cannot make {least} parts out of {count} by {by}. Use fewer parts or "
                    "another unit, such as by='block'."
                )
            return np.isin(np.arange(count), choose(rng.permutation(count)))

        if by != "block":
            units, unit = np.unique(self._units(by), return_inverse=True)
            held = pick(len(units))[unit]
            people = self._units("subject")
            if self._n_subjects > 1 and set(people[held]) & set(people[~held]):
                warn_about_data(
                    f"A split by {by} puts a subject on both sides, which rewards states that "
                    "are people. Leave out by=."
                )
            return self._part(self[~held]), self._part(self[held])
        training, test = [], []
        for recording in self:
            blocks = _blocks(recording, least)
            held = pick(len(blocks))
            training.append(recording._keep(blocks[~held]))
            test.append(recording._keep(blocks[held])._with(None, training_blocks=training[-1]))
        return Dataset(training), Dataset(test)

    def __repr__(self) -> str:
        rate = f"{self.sampling_frequency:g} Hz" if self.sampling_frequency else "no rate"
        return (
            f"<Dataset: {len(self)} recordings, {self.n_samples} samples, "
            f"{len(self.channels)} channels, {rate}>"
        )


def _as_text(label: object) -> str:
    is_number = isinstance(label, int | float | np.number) and not isinstance(label, bool)
    return f"{label:.15g}" if is_number else str(label)


def _blocks(recording: Recording, least: int) -> np.ndarray:
    """The spans into which a split by blocks cuts a recording: its epochs, or else equal parts."""
    if recording._epochs is not None and len(recording._epochs) > least:
        return spans.from_bounds(recording._epochs)
    usable = spans.indices(recording.segments)
    if not len(usable):  # a channel is missing throughout, which some models allow
        usable = np.flatnonzero(~np.isnan(recording.values).all(axis=1))
    count = min(len(usable), max(least, 5, min(_BLOCKS, len(usable) // 100)))
    starts = usable[np.linspace(0, len(usable), count, endpoint=False).astype(int)]
    return spans.from_bounds(np.append(starts, recording.n_samples))


def conform(recording: Recording, channels: list[str], rate: float | None, other: str) -> Recording:
    """`recording` with these channels in this order, or an error that names the difference."""
    own = recording.sampling_frequency
    if not same_rate(own, rate):
        said = [f"is sampled at {r:g} Hz" if r else "has no sampling rate" for r in (own, rate)]
        raise InputError(
            f"{recording.name} {said[0]} but {other} {said[1]}. Give sampling_frequency= for "
            "data that have none. For slower data, fit with prepare.Resample to their rate."
        )
    unnamed = not recording._named or channels == [str(i) for i in range(len(channels))]
    if unnamed and len(recording.channels) != len(channels):
        raise InputError(
            f"{recording.name} has {len(recording.channels)} channels but {other} has "
            f"{len(channels)}. Give the same channels; pass transpose=True if the rows are "
            "channels."
        )
    if unnamed and set(recording.channels) != set(channels):
        recording = recording._with(None, channels=channels)
    missing = [name for name in channels if name not in recording.channels]
    extra = [name for name in recording.channels if name not in channels]
    if missing or extra:
        parts = [f"{how} {listing(x)}" for how, x in (("lacks", missing), ("adds", extra)) if x]
        if why := [f"{n}: {recording.left_out[n]}" for n in missing if n in recording.left_out]:
            parts[0] += f" ({listing(why, 3)})"
        raise InputError(
            f"Compared with {other}, {recording.name} {' and '.join(parts)}. Read with "
            "channels='common', channels=[...] or exclude=[...] to keep one set."
        )
    recording = recording.with_channels(channels)
    return recording._at_rate(rate) if rate else recording
