"""Learn a fit's model of the signal from its training data and time courses, and store it."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from typing import Self

import numpy as np

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.executor import Executor
from pyrodyn._utils.prefixes import prefixed, strip_prefix
from pyrodyn._utils.progress import progress_bar
from pyrodyn.data import Dataset, Recording, notes
from pyrodyn.kernels.threads import borrowed_from_blas
from pyrodyn.prepare.preparation import Groups, Preparation
from pyrodyn.prepare.signal import Signal
from pyrodyn.results.decoded import Decoded
from pyrodyn.results.fitted_model import FittedModel
from pyrodyn.results.record import Record
from pyrodyn.results.scoring.signal.innovations import Autoregression
from pyrodyn.results.scoring.signal.states import SignalStates, WeightedRows
from pyrodyn.training.starts.kmeans import cluster

PREFIX = "signal/"  # of its arrays among a record's
NEEDS_SAMPLES = "The signal score needs continuous samples, not counts or scatter matrices."
_MOST_VALUES = 30_000_000  # of the training signal, which is held in memory
_MOST_SAMPLES = 500_000
_STATE_ORDER = 6  # the most lags in which states differ
_MIXTURES_PER_MODE = 2
_MOST_CLUSTERED = 10_000


@dataclass(frozen=True)
class SignalModel:
    """The autoregression that all fits share, and one fit's states on top of it."""

    autoregression: Autoregression
    states: SignalStates

    def state_rows(self, rows: np.ndarray) -> np.ndarray:
        """The part of the autoregression's rows that the states read."""
        return _recent(rows, self.autoregression)

    def with_one_state(self) -> Self:
        """The baseline: the autoregression alone."""
        _, size, width = self.states.whiteners.shape
        return replace(self, states=SignalStates.of_one_state(width, size))


def _recent(rows: np.ndarray, autoregression: Autoregression) -> np.ndarray:
    size = autoregression.size
    n_past = 1 + size * min(autoregression.order, _STATE_ORDER)
    return np.hstack([rows[:, :n_past], rows[:, -size:]])


def signal_of(steps: Preparation, recording: Recording) -> Signal:
    """A recording after the steps that make the signal."""
    with notes.collecting():  # preparing it for the model gives the same warnings
        return steps.run(recording, recording.values, np.float64)


def signal_steps(fitted: FittedModel, data: Dataset) -> Preparation:
    """The fit's steps before embedding and PCA, ready for these data."""
    return fitted.preparation.of_signal().meeting(Groups(data, Executor()))


def why_no_signal(fitted: FittedModel, record: Record) -> str | None:
    """The reason why a fit has no signal score, or None if it has one."""
    if not fitted.preparation.continuous or fitted.example.data.from_scatter:
        return NEEDS_SAMPLES
    if (fitted.training is None or not fitted.known) and not strip_prefix(PREFIX, record.arrays):
        return (
            "This fit was saved or imported without what the signal score needs, which a new fit with "
            "init=fit would give in a few passes."
        )
    return None


def signal_model(fitted: FittedModel, record: Record) -> SignalModel:
    """The fit's model of the signal. It is learnt once, and then kept among the record's arrays."""
    if reason := why_no_signal(fitted, record):
        raise InputError(f"{reason} Use scale='prepared'.")
    if not strip_prefix(PREFIX, record.arrays):
        with borrowed_from_blas():
            learnt = _learn(fitted, record.decoded)
        for part, fields in asdict(learnt).items():
            arrays = {name: np.asarray(value) for name, value in fields.items()}
            record.arrays |= prefixed(f"{PREFIX}{part}/", arrays)

    def fields_of(part: str) -> dict:
        arrays = strip_prefix(f"{PREFIX}{part}/", record.arrays)
        return {name: array if array.ndim else float(array) for name, array in arrays.items()}

    return SignalModel(
        Autoregression(**fields_of("autoregression")), SignalStates(**fields_of("states"))
    )


def _learn(fitted: FittedModel, decoded: Decoded) -> SignalModel:
    data = fitted.conform(None)
    steps = signal_steps(fitted, data)
    chosen = _affordable(data, decoded.timelines[0].step)
    signals = [
        signal_of(steps, data[i]) for i in progress_bar(chosen, "Reading the signal", delay=3)
    ]
    if signals[0].timeline.step != decoded.timelines[0].step:
        raise InputError("The signal score needs Resample to come before embedding and PCA.")
    autoregression = Autoregression.learn(signals)
    order, size = autoregression.order, autoregression.size
    if fitted.model.n_states == 1:
        width = _recent(autoregression.group, autoregression).shape[1]
        return SignalModel(autoregression, SignalStates.of_one_state(width, size))
    weights_of = _typical_mixtures(decoded, chosen) if fitted.model.latents.mixes else None

    def runs() -> Iterator[WeightedRows]:
        for index, signal in zip(chosen, progress_bar(signals, "Learning the signal", delay=3)):
            found = weights_of(index) if weights_of else decoded.array(index, 0)
            wanted = signal.timeline.trimmed(order, 0).origins()
            weights = _at(found, decoded.timelines[index].origins(), wanted)
            for rows in autoregression.in_sample(autoregression.components(signal)):
                yield WeightedRows(_recent(rows, autoregression), weights[: len(rows)])
                weights = weights[len(rows) :]

    n_samples = sum(len(signal.values) for signal in signals)
    return SignalModel(autoregression, SignalStates.learn(runs(), size, n_samples))


def _affordable(data: Dataset, step: float) -> list[int]:
    """All the recordings, or in a large study as many as are enough, from all over it."""
    n_samples = data.n_samples / step
    share = min(1, _MOST_SAMPLES / n_samples, _MOST_VALUES / (n_samples * len(data.channels)))
    if share == 1:
        return list(range(len(data)))
    # At random, since an even stride could keep to one of two conditions that alternate.
    count = max(1, int(share * len(data)))
    return np.sort(np.random.default_rng(0).permutation(len(data))[:count]).tolist()


def _at(weights: np.ndarray, times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The weights at the `wanted` times, and zeros at the edges that embedding has trimmed."""
    if not len(times):
        return np.zeros((len(wanted), weights.shape[1]))
    places = np.minimum(np.searchsorted(times, wanted - 1e-3), len(times) - 1)
    return weights[places].astype(float) * (np.abs(times[places] - wanted) < 1e-3)[:, None]


def _typical_mixtures(decoded: Decoded, chosen: list[int]) -> Callable[[int], np.ndarray]:
    """A function that rounds a recording's mixing coefficients to one-hot typical mixtures.

    The typical mixtures come from k-means. They cover both sets of modes, if there are two.
    """
    sets = (0, 2) if len(decoded.parts[0]) > 2 else (0,)

    def courses(index: int) -> np.ndarray:
        return np.hstack([decoded.array(index, which) for which in sets])

    every = 1 + int(np.diff(decoded.rows)[chosen].sum()) // _MOST_CLUSTERED
    some = np.concatenate([courses(index)[::every] for index in chosen])
    labels = cluster(some, _MIXTURES_PER_MODE * some.shape[1], np.random.default_rng(0), 2)
    centres = np.array([some[labels == label].mean(axis=0) for label in np.unique(labels)])

    def weights(index: int) -> np.ndarray:
        nearest = np.argmin(np.sum(centres**2, axis=1) - 2 * courses(index) @ centres.T, axis=1)
        return np.eye(len(centres))[nearest]

    return weights
