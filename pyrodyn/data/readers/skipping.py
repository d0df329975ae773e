"""Recognise the files in a study's folders that are not recordings."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path

from pyrodyn._utils.errors import listing_by_reason
from pyrodyn._utils.extras import optional

METADATA = "metadata"  # expected in any study, so not worth a warning
EMPTY_ROOM = "empty room"
_EXTENSION = r"\.[a-z0-9.]+$"
_TABLE = r"\.(csv|tsv|txt|1d|mat)(\.gz)?$"
# Searched for in the lower-case name, in this order.
_RULES = {
    METADATA: (
        r"^[.~]|^readme|^(licen[cs]e|changes|records|(sha\d+|md5)sums)\."
        r"|(^|_)(participants|events|channels|electrodes|optodes|scans|sessions)\."
        r"|^(subjects?[-_]?info|phenotyp|demograph).*" + _TABLE
    ),
    EMPTY_ROOM: r"empty[-_ ]?room|_task-noise_.*meg\.|(^|[-_])erm([-_].*)?\.(fif|ds)",
    "connectivity or other summary": (
        r"^roi_?correlation|^roi_(orderkey|centerofmass)|_(stat|desc)-(coverage|reho|alff)_"
        r"|_(relmat|conmat|connectivity|connectome|correlations?|coverage|reho|alff|qc)"
        + _EXTENSION
    ),
    "confounds": (
        r"(^|[-_])confounds?[_.]|_(motion|outliers|design|mixing|regressors|physio|stim|beh)"
        + r"\.tsv(\.gz)?$|_(aromanoiseics\.csv|xfm\.(txt|mat))$"
        + r"|^(rp|fd_(power|jenkinson|vandijk))_.*\.txt$|^(censor|motion|dfile)[_.].*\.1d$"
    ),
    "no parcel time series": (
        r"\.(dtseries|dscalar|dlabel|dconn|pscalar|pconn)\.nii$|_dseg\.tsv$"
        r"|^sub-.*_(bold|boldref|sbref|t[12]w|mask|dseg|probseg|dwi|epi|components|fieldmap"
        r"|phasediff|magnitude\d?)\.nii(\.gz)?$"
    ),
    "no continuous or epoched data": (
        r"[-_](trans|cov|fwd|inv|ica|ave|eve|proj|src|bem|bem-sol|fiducials|annot)\.fif(\.gz)?$"
        r"|_acq-(crosstalk|calibration)_|_(headshape|markers)\."
    ),
    "head position": r"^hz\d*\.ds$",
}
_CLEANED = re.compile(r"[-_](ica|proj)\.fif")  # also a usual name for the data after that step
_COMPILED = {reason: re.compile(rule) for reason, rule in _RULES.items()}
# MNE names the parts of a large file x.fif, x-1.fif, ...; and BIDS x_split-01_meg.fif, ...
_PART = re.compile(r"_split-\d+(?=_)|(-\d+)?(?=\.fif(\.gz)?$)", re.IGNORECASE)


def reason(path: Path) -> str | None:
    """Why a file is not a recording, judging by its name; None if it may be one."""
    name = path.name.lower()
    for why, rule in _COMPILED.items():
        if rule.search(name):
            return None if _CLEANED.search(name) and _holds_samples(path) else why
    if name.startswith("roisignals") and name.endswith(".txt"):  # DPARSF writes each twice
        return "a copy of the .mat file" if path.with_suffix(".mat").exists() else None
    return None


def _holds_samples(path: Path) -> bool:
    with warnings.catch_warnings(action="ignore"):
        return optional("mne", f"Reading {path}").what(path) in ("raw", "epochs")


def described(skipped: dict[Path, str], most: int = 4) -> str:
    """The files, grouped by the reason for skipping them."""
    return listing_by_reason(((path.name, why) for path, why in skipped.items()), most)


def later_parts(files: Sequence[Path]) -> set[Path]:
    """The files among these that are later parts of a split FIF file, read with its first part."""
    families: dict[Path, list[Path]] = {}
    for file in dict.fromkeys(files):
        if file.name.lower().endswith((".fif", ".fif.gz")):
            families.setdefault(file.with_name(_PART.sub("", file.name)), []).append(file)
    later: set[Path] = set()
    for family in families.values():
        if len(family) > 1:
            taken_in = {part for file in family for part in _continuations(file)}
            later |= {file for file in family if file.resolve() in taken_in}
    return later


def _continuations(file: Path) -> list[Path]:
    """The later parts of a split FIF file, as the file itself lists them.

    Names alone are not enough: sub-2.fif could be a subject, or a part of sub.fif.
    """
    mne = optional("mne", f"Reading {file}")
    with warnings.catch_warnings(action="ignore"):
        try:
            raw = mne.io.read_raw_fif(file, allow_maxshield="yes", verbose="error")
            return [Path(part).resolve() for part in raw.filenames[1:]]
        except Exception:  # it may hold epochs; if it is damaged, reading it will say how
            pass
        try:
            mne.read_epochs(file, preload=False, verbose="error")
            return _next_epochs_file(file)
        except Exception:
            return []


def _next_epochs_file(file: Path) -> list[Path]:
    """The next part of a split Epochs file.

    MNE's Epochs do not list their parts, but the last bytes of each part name the next one.
    """
    with file.open("rb") as stream:
        stream.seek(max(0, file.stat().st_size - 4096))
        tail = stream.read()
    return [other.resolve() for other in file.parent.glob("*.fif") if other.name.encode() in tail]
