"""What each state follows, other than the brain: the eyes, the heart, motion, the site or a phase."""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import fft

from pyrodyn.data import Dataset, Recording, spans
from pyrodyn.data.batch import Summary
from pyrodyn.prepare.samples import Samples
from pyrodyn.results.decoded import Decoded

Verdict = tuple[str, str]
VERDICTS = {"eog": "eye movement", "ecg": "the heartbeat", "motion": "head motion"}
_NAMES = {"eog": "EOG", "ecg": "ECG", "motion": "motion"}
_SITE_CHECK, _PHASE_CHECK = "site", "the phase of a rhythm"
CHECKS = (*_NAMES.values(), _PHASE_CHECK, _SITE_CHECK)
_MOST_RECORDINGS, _MOST_ROWS = 64, 50_000  # that are looked at, and of each
_N_SHIFTS = 199
_LEVEL = 0.01
_LEAST_CORRELATION = 0.15
_SITE = re.compile(r"(?i)site(_?id)?|scanner")
_SITE_SHARE = 0.3  # of the variance in occupancy between people
_SLOWEST_RHYTHM = 2.0  # Hz; anything slower may be the blocks of a task
_REBOUND = 0.2  # the autocorrelation of a time course, one cycle on
_LOCKED = 0.4
_RHYTHM_CHANNELS, _RHYTHM_RECORDINGS = 8, 4


@dataclass
class Followed:
    """The figures for each state, the verdicts that they warrant, and what was checked."""

    figures: list[dict[str, float]]
    verdicts: dict[int, Verdict] = field(default_factory=dict)
    checked: list[str] = field(default_factory=list)


def _spread_over(decoded: Decoded, count: int) -> list[int]:
    """Some recordings with results, from all over the study."""
    usable = np.flatnonzero(np.diff(decoded.rows) > 1)
    return usable[
        np.unique(np.linspace(0, len(usable) - 1, count).astype(int))[: len(usable)]
    ].tolist()


def _activity(recording: Recording, name: str, signal: pd.Series) -> np.ndarray:
    """How active an auxiliary signal is at each sample."""
    signal = signal.astype(float).fillna(signal.median())
    if recording.auxiliary_kind(name) == "motion":
        is_position = name.lower().startswith(("trans", "rot"))
        return (signal.diff().abs().fillna(0) if is_position else signal).to_numpy()

    def averaged(values: pd.Series, seconds: float) -> pd.Series:
        width = max(1, round(seconds * (recording.sampling_frequency or 100)))
        return values.rolling(width, center=True, min_periods=1).mean()

    return averaged((signal - averaged(signal, 2.0)).abs(), 0.05).to_numpy()


def _with_signals(decoded: Decoded, data: Dataset, found: Followed) -> None:
    """Correlate each state with each signal's activity, against circular shifts of the signal."""
    rng, products = np.random.default_rng(0), dict[tuple[str, str], list[np.ndarray]]()
    for index in _spread_over(decoded, _MOST_RECORDINGS):
        recording = data[index]
        if (signals := recording.auxiliary).empty:
            continue
        courses = decoded.array(index, 0)[:_MOST_ROWS].astype(float)
        courses -= courses.mean(axis=0)
        rows = decoded.timelines[index].origins()[:_MOST_ROWS].round().astype(int)
        shifts = np.append(0, rng.integers(len(rows), size=_N_SHIFTS))
        spectra = fft.rfft(courses, axis=0)
        for name, signal in signals.items():
            own = _activity(recording, str(name), signal)[rows.clip(0, len(signal) - 1)]
            if not own.std() > 0:
                continue
            own = (own - own.mean()) / own.std()
            shifted = fft.irfft(spectra * fft.rfft(own).conj()[:, None], len(own), axis=0)[shifts]
            sums = np.vstack(
                [np.full(len(courses.T), len(own)), np.sum(courses**2, axis=0), shifted]
            )
            products.setdefault((recording.auxiliary_kind(str(name)), str(name)), []).append(sums)
    correlations = {}
    for key, each in products.items():
        count, squares, *shifted = np.sum(each, axis=0)
        correlations[key] = np.array(shifted) / np.sqrt(count * np.maximum(squares, 1e-300))
    if not correlations:
        return
    largest = np.max(list(correlations.values()), axis=(0, 2))  # over the signals and the states
    for (kind, name), own in sorted(correlations.items(), key=lambda item: -item[1][0].max()):
        for k, r in enumerate(own[0]):
            p = float(np.mean(largest >= r))
            found.figures[k] |= {f"{name} r": float(r), f"{name} p": p}
            if r > _LEAST_CORRELATION and p <= _LEVEL:
                detail = f"it correlates at {r:.2f} with the activity of {name!r}"
                found.verdicts.setdefault(k, (VERDICTS[kind], detail))
    found.checked += list(dict.fromkeys(_NAMES[kind] for kind, _ in correlations))


def _with_sites(decoded: Decoded, found: Followed) -> None:
    """An analysis of variance of each person's occupancy. Rates stand in for sites with no label."""
    from scipy import stats

    used = np.flatnonzero(np.diff(decoded.rows))
    timelines = [decoded.timelines[i] for i in used]
    label = next((name for t in timelines for name in t.labels if _SITE.fullmatch(name)), None)
    sites = [str(t.labels.get(label, "n/a") if label else t.sampling_frequency) for t in timelines]
    if len(set(sites) - {"n/a"}) < 2:
        return
    people = [str(t.labels.get("subject", t.name)) for t in timelines]
    table = pd.DataFrame([decoded.array(int(i), 0).mean(axis=0, dtype=float) for i in used])
    table = table.groupby([sites, people]).mean().drop(index="n/a", level=0, errors="ignore")
    means = table.groupby(level=0).mean()
    between, within = len(means) - 1, len(table) - len(means)
    if within < 2:
        return
    total = np.maximum(table.var(ddof=0), 1e-12)
    shares = (table.groupby(level=0).transform("mean").var(ddof=0) / total).clip(0, 1 - 1e-9)
    for k, share in enumerate(shares):
        p = min(
            1.0, len(shares) * stats.f.sf(share / between / (1 - share) * within, between, within)
        )
        found.figures[k] |= {"site share": share, "site p": float(p)}
        is_commoner = means[k].max() > 1.5 * means[k].min()
        if share > _SITE_SHARE and p <= _LEVEL and is_commoner:
            where = f"{label} {means[k].idxmax()}" if label else f"{float(means[k].idxmax()):g} Hz"
            detail = (
                f"commonest at {where}; sites explain {share:.0%} of its variance between people"
            )
            found.verdicts.setdefault(k, ("tied to a site", detail))
    found.checked.append(_SITE_CHECK)


def _period(course: np.ndarray, longest: int) -> int | None:
    """The lag at which a time course's autocorrelation comes back from below zero, if it does."""
    centred = course - course.mean()
    power = np.abs(fft.rfft(centred, fft.next_fast_len(len(course) + longest + 1))) ** 2
    correlation = fft.irfft(power)[: longest + 1]
    if not (correlation < 0).any():
        return None
    trough = int(np.argmax(correlation < 0))
    later = correlation[trough:] / correlation[0]
    is_peak = (later[1:-1] > _REBOUND) & (later[1:-1] >= later[:-2]) & (later[1:-1] >= later[2:])
    return trough + 1 + int(is_peak.argmax()) if is_peak.any() else None


def _locking(course: np.ndarray, x: np.ndarray, period: int) -> tuple[float, float]:
    """How strongly a state keeps to one phase of some channel's rhythm, and that rhythm's period.

    A state with a mean of zero cannot tell a peak from a trough, so it may come twice in a cycle.
    """
    spectrum, cycles = fft.fft(x - x.mean(axis=0), axis=0), fft.fftfreq(len(x))[:, None] * period
    found = []
    for visits in (1, 2):
        analytic = fft.ifft(spectrum * (np.abs(cycles * visits - 1) < 0.3), axis=0)
        locking = np.abs(course @ np.exp(1j * visits * np.angle(analytic))).max() / course.sum()
        found.append((float(locking), float(period * visits)))
    return max(found)


def _with_phases(decoded: Decoded, samples: Samples, summary: Summary, found: Followed) -> None:
    """Find states that recur in every cycle of a rhythm, at the same phase."""
    rate = decoded.timelines[0].rate
    if not rate or rate < 5 * _SLOWEST_RHYTHM or summary.from_scatter:
        return
    segments, longest = samples.segments(samples.lags), round(rate / _SLOWEST_RHYTHM)
    starts, results = spans.bounds(spans.lengths(segments))[:-1], []
    for index in _spread_over(decoded, _RHYTHM_RECORDINGS):
        own = np.flatnonzero((decoded.rows[index] <= starts) & (starts < decoded.rows[index + 1]))
        own = own[starts[own] - starts[own[0]] < _MOST_ROWS]
        courses = decoded.array(index, 0)[: spans.lengths(segments[own]).sum()][:_MOST_ROWS]
        if len(courses) < 10 * longest:
            continue
        periods = [_period(course.astype(float), longest) for course in courses.T]
        if any(periods):
            x = samples.batch(segments[own], summary).observed[:_MOST_ROWS, :_RHYTHM_CHANNELS]
        results.append(
            [
                _locking(course, x.cpu().numpy(), period) if period else (0.0, np.nan)
                for course, period in zip(courses.T, periods)
            ]
        )
    for k, each in enumerate(zip(*results)):
        locking, period = sorted(each)[len(each) // 2]
        found.figures[k]["phase locking"] = locking
        if locking > _LOCKED:
            detail = (
                f"it comes back at the same point in each cycle at about {rate / period:.2g} Hz"
            )
            found.verdicts.setdefault(k, ("a phase of a rhythm", detail))
    found.checked += [_PHASE_CHECK] * bool(results)


def follows(decoded: Decoded, data: Dataset, samples: Samples, summary: Summary) -> Followed:
    """Run every check that the data allow."""
    found = Followed([{} for _ in range(decoded.array(0, 0).shape[1])])
    if len(found.figures) > 1:
        _with_signals(decoded, data, found)
        _with_phases(decoded, samples, summary, found)
        _with_sites(decoded, found)
    return found
