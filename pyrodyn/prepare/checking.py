"""`check`: what was read and every problem with it, before any training."""

import operator
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from pyrodyn._utils.errors import InputError, listing, recorded_warnings
from pyrodyn._utils.printing import ShownAsText
from pyrodyn.data import Dataset, Recording, checks, notes, rank, spans
from pyrodyn.data.readers import channels, read, skipping
from pyrodyn.prepare.cleaned import FillMissing, learn_filling
from pyrodyn.prepare.signal import Signal

_MOST_LISTED = 30


@dataclass
class Checked(ShownAsText):
    """The result of `pyrodyn.check`. Print it.

    Attributes
    ----------
    recordings : DataFrame
        A row for each, with its labels.
    errors : list of str
        What would stop a fit of the data as they are.
    warnings : list of str
    contents : list of str
        The channels kept and dropped, the events, and the files skipped.
    """

    recordings: pd.DataFrame = field(default_factory=pd.DataFrame)
    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    contents: list[str] = field(default_factory=list)

    @contextmanager
    def _noting(self) -> Iterator[None]:
        """Record the block's warnings and any `InputError` in this report, instead of raising."""
        try:
            with warnings.catch_warnings(action="ignore"), recorded_warnings(self.warnings):
                yield
        except InputError as error:
            self.errors.append(str(error))

    def __str__(self) -> str:
        table = (
            self.recordings.to_string(index=False, na_rep="none") if len(self.recordings) else ""
        )
        problems = [f"Error: {text}" for text in self.errors]
        problems += [f"Warning: {text}" for text in self.warnings]
        parts = [table, "\n".join(self.contents), "\n".join(problems) or "No problems found."]
        return "\n\n".join(part for part in parts if part)


def check(source: object, **options: Any) -> Checked:
    """Read data as `pyrodyn.read` does, and list every problem instead of raising.

    Parameters
    ----------
    source : path, object or list
        As for `pyrodyn.read`.
    **options : dict
        Those of `pyrodyn.read`.

    Returns
    -------
    Checked
        Print it. It has ``recordings``, a table with a row for each; and ``errors``, ``warnings``
        and ``contents``, which are lists of text.

    Examples
    --------
    >>> pyrodyn.check(pyrodyn.simulate.markov(500).data).errors
    []
    """
    report = Checked()
    with notes.collecting() as told:
        recordings, found = _read_past_errors(source, options, report)
        _examine(recordings, report)
    report.contents = _channels(recordings) + _events(recordings)
    if found.skipped:
        report.contents.append(f"Files skipped: {skipping.described(found.skipped, _MOST_LISTED)}")
    # The skipped files are listed in `contents`, so they need no warning.
    report.warnings += notes.merged([n for n in told if n.kind != "skipped"], _MOST_LISTED)
    report.errors = list(dict.fromkeys(report.errors))
    report.warnings = [text for text in report.warnings if text not in report.errors]
    return report


def _read_past_errors(
    source: object, options: dict[str, Any], report: Checked
) -> tuple[list[Recording], read.Found]:
    found, recordings = read.Found([], {}), list[Recording]()
    for item in source if isinstance(source, list | tuple | Dataset) else [source]:
        if not isinstance(item, list | tuple | float | int):  # or else `source` is one array
            with report._noting():
                own = read.sources_in(item, options.get("labels"), options.get("events"))
                found = read.Found(found.sources + own.sources, found.skipped | own.skipped)
    with report._noting():
        recordings = list(read.read(source, **options))
    if not recordings:  # go through the sources one by one, to get past the first error
        alone = {k: v for k, v in options.items() if k not in ("labels", "events")}
        for item in read.sources_in(found.sources).sources:
            with report._noting():
                recordings += read.read(item, **alone)
    return recordings, found


def _examine(recordings: list[Recording], report: Checked) -> None:
    rows, moments, amplitudes, resolved = [], [], {}, {}
    alike = [r for r in recordings if r.channels == recordings[0].channels and not r.is_scatter]
    filling = learn_filling(FillMissing(), alike) if alike else FillMissing()
    for recording in recordings:
        first, values = recordings[0], recording.values
        if recording.channels == first.channels:
            values, of_filling = filling._filled(recording, values)
            notes.pass_on(of_filling)
        segments = recording.usable_segments(values)
        rows.append(
            {
                "recording": recording.name,
                "samples": recording.n_samples,
                "channels": len(recording.channels),
                "Hz": recording.sampling_frequency or np.nan,
                "usable": spans.lengths(segments).sum(),
                "segments": len(segments),
                "events": len(recording.events),
                **recording.labels,
            }
        )
        notes.pass_on(checks.advice(recording, values))
        with report._noting():
            in_order = Dataset([first, recording])[1]
            if in_order.channels != recording.channels:
                recording, values = in_order, in_order.values
        with report._noting():
            signal = Signal.of(recording, values, True, float)
            own = signal.moments()
            amplitudes[recording.name] = np.sqrt(np.diag(own.covariance)).mean()
            if recording.channels == first.channels:
                moments.append(own)
                resolved[recording.name] = rank.resolved(signal.values)
    report.recordings = pd.DataFrame(rows)
    if len(rates := {f"{r.sampling_frequency or 0:.3g}" for r in recordings} - {"0"}) > 1:
        report.warnings.append(
            f"The recordings are sampled at {listing(sorted(rates, key=float))} Hz. A fit resamples "
            "them to the lowest of those. If that is a mistake, give sampling_frequency=."
        )
    if not moments:
        return
    names, sizes = list(amplitudes), np.array(list(amplitudes.values()))
    report.warnings += checks.amplitude_advice(names, sizes) + checks.unit_advice(recordings[0])
    with report._noting():
        checks.require_full_rank(reduce(operator.add, moments), recordings[0].channels)
        known = {name: own for name, own in resolved.items() if own}
        ranks = {name: own.rank for name, own in known.items()}
        pooled = reduce(operator.add, known.values()) if known else None
        report.warnings += rank.rank_advice(ranks, pooled, 1, len(recordings[0].channels))


def _channels(recordings: list[Recording]) -> list[str]:
    """A line for each different set of channels kept, and for each set dropped."""
    kept: dict[str, list[str]] = {}
    dropped: dict[str, list[str]] = {}
    for recording in recordings:
        names = f"{listing(recording.channels, _MOST_LISTED)} ({len(recording.channels)})"
        kept.setdefault(names, []).append(recording.name)
        if left_out := recording.left_out:
            described = channels.described(left_out, _MOST_LISTED)
            dropped.setdefault(described, []).append(recording.name)
    return [
        f"Channels {what}{'' if len(owners) == len(recordings) else ' in ' + listing(owners, 3)}: {text}"
        for what, groups in (("kept", kept), ("dropped", dropped))
        for text, owners in groups.items()
    ]


def _events(recordings: list[Recording]) -> list[str]:
    counts = Counter(str(label) for r in recordings for label in r.events["label"])
    kinds = listing((f"{label} ({n})" for label, n in counts.most_common()), _MOST_LISTED)
    return [f"Events: {kinds or 'none'}"] if recordings else []
