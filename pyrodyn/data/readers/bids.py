"""What a BIDS name, sidecar and events file say about a recording."""

import json
import re
from pathlib import Path

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.validation import positive
from pyrodyn.data import labels
from pyrodyn.data.readers import paths
from pyrodyn.data.readers.options import Options
from pyrodyn.data.recording import Recording

_ENTITIES = {"sub": "subject", "ses": "session", "task": "task", "run": "run"}


def annotate(recording: Recording, path: Path, options: Options) -> None:
    """Fill in the labels, and the rate and events where the file itself has none."""
    stem = paths.stem(path)
    for entity, value in re.findall(r"(?:^|_)(sub|ses|task|run)-([A-Za-z0-9]+)", stem):
        recording.labels[_ENTITIES[entity]] = value
    if recording.sampling_frequency is None:
        recording.sampling_frequency = _sidecar_rate(path.with_name(stem + ".json"))
    if "subject" in recording.labels:
        events = path.with_name(stem.rpartition("_")[0] + "_events.tsv")
        if events.exists() and not len(recording.events):
            recording._events = labels.event_table(events, options)


def _sidecar_rate(sidecar: Path) -> float | None:
    if not sidecar.exists():
        return None
    try:
        fields = dict(json.loads(sidecar.read_bytes()))
    except (ValueError, TypeError) as error:
        raise InputError(f"{sidecar} is not a JSON object ({error}). Mend or remove it.") from error
    if "RepetitionTime" in fields:
        return 1 / positive(f"{sidecar}: RepetitionTime", fields["RepetitionTime"])
    if fields.get("SamplingFrequency") in (None, "TR", "n/a"):
        return None
    return positive(f"{sidecar}: SamplingFrequency", fields["SamplingFrequency"])
