"""Fill in what a recording lacks and the others have: directions lost to cleaning, and channels.

A state that is narrow along an empty direction gains without limit, and takes that recording for
itself. So the direction gets its expected value given the others, under the group's covariance, plus
stationary noise with the recording's own spectrum. That noise favours no state.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from pyrodyn._utils.errors import InputError, listing
from pyrodyn.data import Recording, spans
from pyrodyn.data.notes import Note
from pyrodyn.kernels.threads import borrowed_from_blas
from pyrodyn.prepare.signal import Signal, Step

_MOST_RECORDINGS = 32  # from which the group's covariance is learnt
_MOST_CHANNELS = 1000
_ROWS, _ROWS_PER_CHANNEL = 2000, 10  # with fewer rows, small eigenvalues reflect the sample size
_COLLINEAR = 0.02  # of the variance that a direction would have if the channels were independent
_SHARED_NULL = 1e-5  # of the mean variance: the whole group lacks such a direction
_EXAMPLES = 6  # of a recording's own signals, whose spectrum the noise takes
_LOUD, _CAPPED = 8.0, 2.5  # times the group's variance
_CAPPING_ROUNDS, _FILLING_ROUNDS = 6, 3


@dataclass(frozen=True)
class Glimpse:
    """Which of a recording's channels are empty, and some usable rows of all its channels."""

    is_empty: np.ndarray
    rows: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        """A channel is empty if it has no values, or only one."""
        some = values[:: max(1, len(values) // max(_ROWS, 2 * _ROWS_PER_CHANNEL * values.shape[1]))]
        is_empty = ~(np.fmax.reduce(some) > np.fmin.reduce(some))
        suspects = values[:, is_empty]
        is_empty[is_empty] = ~(np.fmax.reduce(suspects) > np.fmin.reduce(suspects))
        some = np.where(is_empty, 0.0, some.astype(float))
        is_new = np.append(True, (some[1:] != some[:-1]).any(axis=1))  # and not a flat stretch
        return cls(is_empty, some[is_new & ~np.isnan(some).any(axis=1)])


def _whitener(group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (channel, direction) matrices that whiten and colour, without the group's null space."""
    variances, directions = np.linalg.eigh(group)
    is_kept = variances > _SHARED_NULL * variances.mean()
    roots, directions = np.sqrt(variances[is_kept]), directions[:, is_kept]
    return directions / roots, directions * roots


def _robust(covariances: list[np.ndarray], group: np.ndarray, threshold: float) -> np.ndarray:
    """The group's covariance again, with loud directions capped and then lost ones replaced.

    Otherwise one noisy electrode would make its direction seem weak in every other recording.
    """
    for turn in range(_CAPPING_ROUNDS + _FILLING_ROUNDS):
        whiten, colour = _whitener(group)
        ratios, directions = np.linalg.eigh(whiten.T @ np.array(covariances) @ whiten)
        ratios /= np.maximum(np.median(ratios, axis=1, keepdims=True), 1e-300)
        if turn == 0 and threshold < ratios.min() and ratios.max() < _LOUD:
            break
        if turn >= _CAPPING_ROUNDS:
            ratios[ratios < threshold] = 1
        each = directions * np.minimum(ratios, _CAPPED)[:, None] @ directions.swapaxes(1, 2)
        group = colour @ each.mean(axis=0) @ colour.T
    return group


def _noise_like(signals: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """(time, count) independent noise of unit variance, with these signals' mean spectrum."""
    power = np.abs(np.fft.rfft(signals / signals.std(axis=0), axis=0)) ** 2
    phases = np.exp(2j * np.pi * rng.random((len(power), count)))
    noise = np.fft.irfft(np.sqrt(power.mean(axis=1))[:, None] * phases, len(signals), axis=0)
    return (noise - noise.mean(axis=0)) / noise.std(axis=0)


def _root(covariance: np.ndarray) -> np.ndarray:
    variances, directions = np.linalg.eigh(covariance)
    return directions * np.sqrt(variances.clip(min=0))


class FillMissing(Step):
    """Treat what one recording lacks, and others have, as missing. Every fit does this by default.

    That is each direction that ICA or interpolation has emptied, and each channel that is flat or has
    no values, as a region outside a scan's field of view does. They are filled in before any other
    step, from the rest of the recording and with noise. A warning names them. List this step only
    to change its threshold.

    Parameters
    ----------
    threshold : float
        A direction is lost if it has less than this share of the variance that the group has along
        it, and the recording's channels are nearly collinear there. Zero fills in nothing.
    """

    def __init__(self, threshold: float = 0.05) -> None:
        if not isinstance(threshold, int | float) or not 0 <= threshold < 1:
            raise InputError(f"threshold must be a share from 0 to under 1; got {threshold!r}.")
        self.threshold = threshold

    def _apply(self, signal: Signal, reference: Signal) -> Signal:
        return signal  # `Preparation` has called `filled` on the unprepared values

    def _from_group(self, glimpses: Iterable[Glimpse]) -> Self:
        """A copy that knows each channel's usual mean and size, and the group's covariance."""
        glimpses = [own for own in glimpses if len(own.rows) > 2 and not own.is_empty.all()]
        if not glimpses or not self.threshold:
            return self
        present = np.array([~own.is_empty for own in glimpses], float)
        sizes = np.array([own.rows.std(axis=0) for own in glimpses])
        if not present.any(axis=0).all() or not ((sizes > 1e-100) == present).all():
            return self  # nobody has some channel, which is an error later
        if sizes.max() > 1e100:
            return self
        means = np.array([own.rows.mean(axis=0) for own in glimpses])
        centre, spread = (
            np.nanmedian(np.where(present, each, np.nan), 0) for each in (means, sizes)
        )
        covariances = [np.cov((own.rows / spread).T) for own in glimpses]
        covariances = [
            own * count / np.trace(own) for own, count in zip(covariances, present.sum(1))
        ]
        group = np.sum(covariances, axis=0) / np.maximum(present.T @ present, 1)
        whole = [c for c, own in zip(covariances, glimpses) if _shows_directions(own)]
        if len(whole) > 1:
            group = _robust(whole, group, self.threshold)
        count = sum(len(own.rows) for own in glimpses)
        learnt = {"threshold": self.threshold, "count": count, "centre": centre, "spread": spread}
        return self._knowing(
            covariance=group, **{n: np.asarray(v, float) for n, v in learnt.items()}
        )

    def _filled(self, recording: Recording, values: np.ndarray) -> tuple[np.ndarray, list[Note]]:
        """A recording's values with what it lacks filled in, and notes that say what that was."""
        if not self._learnt:
            return values, []
        glimpse, notes = Glimpse.of(values), []
        if len(glimpse.rows) < 3 or glimpse.is_empty.mean() > 0.5:
            return values, []
        rng = np.random.default_rng(int(recording.identity[:8], 16))
        if glimpse.is_empty.any():
            values = self._with_channels(recording, values, glimpse.is_empty, rng)
            names = listing(np.array(recording.channels)[glimpse.is_empty].tolist())
            text = (
                f"{recording.name}: channel {names} is flat or has no values. It is treated as missing, "
                "and filled in from the other channels. To do without it, read with exclude=."
            )
            notes.append(Note(recording.name, "filled channels", text, names))
            glimpse = Glimpse.of(values)
        if _shows_directions(glimpse) and (count := self._n_lost(glimpse.rows)):
            values = self._with_directions(recording, values, glimpse.rows, count, rng)
            text = (
                f"{recording.name} lacks {count} of the dimensions that other recordings have, as "
                "after ICA cleaning or interpolation. They are treated as missing, and filled in."
            )
            notes.append(Note(recording.name, "filled directions", text, str(count)))
        return values, notes

    def _with_channels(
        self,
        recording: Recording,
        values: np.ndarray,
        is_empty: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Regress the empty channels on the others, by the group's correlations."""
        group, spread = self._learnt["covariance"], self._learnt["spread"]
        rows = spans.indices(recording.usable_segments(values[:, ~is_empty]))
        known = values[rows][:, ~is_empty].astype(float)
        if len(rows) < 3 or not (sizes := known.std(axis=0)).all():
            return values
        known = (known - known.mean(axis=0)) / sizes
        scale = np.sqrt(group.diagonal())
        correlation = group / scale / scale[:, None]
        correlation = _root(correlation) @ _root(correlation).T  # pairs had different recordings
        among, across = (correlation[~is_empty][:, which] for which in (~is_empty, is_empty))
        ridge = len(group) / self._learnt["count"] * np.eye(len(among))
        weights = np.linalg.solve(among + ridge, across)
        unexplained = _root(correlation[is_empty][:, is_empty] - across.T @ weights)
        noise = _noise_like(known[:, :_EXAMPLES], len(unexplained), rng) @ unexplained.T
        gain = np.median(sizes / spread[~is_empty])
        values = values.copy()
        values[:, is_empty] = np.nan
        filling = (known @ weights + noise) * gain * spread[is_empty]
        values[np.ix_(rows, is_empty)] = self._learnt["centre"][is_empty] + filling
        return values

    def _n_lost(self, rows: np.ndarray) -> int:
        """The directions that are weakest in the first half, and still lost in the second."""
        whiten, _ = _whitener(self._learnt["covariance"])
        first, second = (
            np.cov(half.T) for half in np.array_split(rows / self._learnt["spread"], 2)
        )
        directions = whiten @ np.linalg.eigh(whiten.T @ first @ whiten)[1]
        variances = np.sum(directions * (second @ directions), axis=0)
        is_lost = variances < self._learnt["threshold"] * np.median(variances)
        is_lost &= variances < _COLLINEAR * (second.diagonal() @ directions**2)
        return int(np.argmin(is_lost))

    def _with_directions(
        self,
        recording: Recording,
        values: np.ndarray,
        some: np.ndarray,
        count: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Put back the `count` weakest directions, each along the pattern that it was taken from."""
        spread = self._learnt["spread"]
        whiten, colour = _whitener(self._learnt["covariance"])
        whiten, colour = whiten / spread[:, None], colour * spread[:, None]
        variances, directions = np.linalg.eigh(np.cov((some @ whiten).T))
        lost, kept = whiten @ directions[:, :count], whiten @ directions[:, count:]
        variances, gain = variances[count:], np.median(variances[count:])

        def misfit(patterns: np.ndarray) -> float:
            """Taking out a pattern that overlaps the kept directions adds to their variance."""
            expected = np.eye(len(variances)) + kept.T @ patterns @ patterns.T @ kept
            found = np.linalg.inv(expected).diagonal() @ variances
            return np.linalg.slogdet(expected)[1] + len(variances) * np.log(found)

        # The pattern is unknown. It is that of an independent component, or of a projection.
        patterns = min(colour @ directions[:, :count], np.linalg.pinv(lost).T, key=misfit)
        overlap = kept.T @ patterns
        uncertainty = np.linalg.inv(np.eye(count) + overlap.T @ overlap)
        rows = spans.indices(recording.usable_segments(values))
        centred = values[rows] - values[rows].mean(axis=0, dtype=float)
        examples = centred @ kept[:, :: -(-kept.shape[1] // _EXAMPLES)]
        noise = _noise_like(examples, count, rng) @ _root(gain * uncertainty).T
        restored = noise - centred @ (kept @ overlap @ uncertainty + lost)
        values = values.copy()
        values[rows] += restored @ patterns.T
        return values


def _shows_directions(glimpse: Glimpse) -> bool:
    """Whether a recording has every channel, and enough samples to tell a weak direction."""
    size = glimpse.rows.shape[1]
    return size > 2 and len(glimpse.rows) >= _ROWS_PER_CHANNEL * size and not glimpse.is_empty.any()


def learn_filling(step: FillMissing, recordings: list[Recording]) -> FillMissing:
    """The step, having learnt from some of the recordings, from all over the study."""
    if not step.threshold or not 1 < len(recordings[0].channels) <= _MOST_CHANNELS:
        return step
    chosen = np.random.default_rng(0).permutation(len(recordings))[:_MOST_RECORDINGS]
    by_content = sorted(recordings, key=lambda recording: recording.identity)  # and not by order
    with borrowed_from_blas():
        return step._from_group(Glimpse.of(by_content[i].values) for i in np.sort(chosen))
