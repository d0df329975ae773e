"""Recognise the channels that are not brain signals by the names that people give them."""

import re
from collections.abc import Sequence
from functools import lru_cache

_SIDE = r"(left|right|chin|leg|bi|[hvlrud]|[lr][hv])?"
# Each is matched against every word of a name, so that AAL's PreCG is no ECG.
_WORDS = {
    "ecg": re.compile(_SIDE + r"e[ck]g[a-z]{0,5}"),
    "eog": re.compile(_SIDE + r"eog[a-z]{0,5}"),
    "emg": re.compile(_SIDE + r"emg[a-z]{0,5}"),
    "stim": re.compile(r"trig(gers?)?|trg|status|sti|stim|markers?|events?|uppt|response"),
}
_MOTION = re.compile(r"framewise_?displacement|(std_)?dvars|(trans|rot)_?[xyz]")  # a whole name
# These are matched against the first word, and only in EEG: in fMRI, LOC is a region.
_EEG_WORDS = {
    "eog": re.compile(r"[lr]oc|[hv]eo[lrud]?"),
    "emg": re.compile(r"chin|submental"),
    "reference": re.compile(r"ref(erence)?|reref|[lr]mast(oid)?|mastoid[lr]?|gnd|ground"),
    "misc": re.compile(r"exg|gsr|eda|erg|resp[a-z]*|plet(h)?|ppg|spo|pulse|temp|photic|ibi|aux"),
}
# In a 10-20 montage these are ears, mastoids and eyes. In other montages they are the first
# electrodes of a numbered series, such as A1, A2, A3.
_BESIDE_10_20 = {
    **dict.fromkeys(["a1", "a2", "m1", "m2", "lm", "rm"], "reference"),
    **dict.fromkeys(["e1", "e2"], "eog"),
}
_TEN_TWENTY = re.compile(r"fp[12z]|[fcpo]z|[fcp][34]|o[12]")
_USUAL_MISC = re.compile(
    r"(misc|hlc|uadc|udac|hadc|adc|chpi|hpi|sys|sclk|ias|bio|aux|exg|acc[a-z]*|gyro|state|mode)"
    r"(?![a-z]{2})"
)
_PARCEL = re.compile(r"parcel|(?<![a-z])(roi|ctx|[lr]h)(?![a-z])")
_MANY_MISC = 10


def _electrode(name: str) -> str:
    """The first electrode in a name such as "EEG Fp1-REF"."""
    return re.sub(r"^eeg[ _-]*", "", name.lower()).split("-")[0].strip(" ._")


@lru_cache(maxsize=16)  # a study's files mostly share their names
def types_by_name(names: tuple[str, ...], in_eeg: bool) -> list[str | None]:
    """Each channel's type according to its name, or None if it may be a brain signal."""
    electrodes = [_electrode(name) for name in names] if in_eeg else []
    is_10_20 = any(map(_TEN_TWENTY.fullmatch, electrodes))

    def type_of(name: str) -> str | None:
        if _MOTION.fullmatch(name.lower()):
            return "motion"
        words = re.findall(r"[a-z]+", name.lower())
        for kind, usual in _WORDS.items():
            if any(map(usual.fullmatch, words)):
                return kind
        if not in_eeg:
            return None
        electrode = _electrode(name)
        if is_10_20 and electrode in _BESIDE_10_20 and f"{electrode[0]}3" not in electrodes:
            return _BESIDE_10_20[electrode]
        first = re.split(r"[^a-z]", electrode)[0]
        return next((kind for kind, usual in _EEG_WORDS.items() if usual.fullmatch(first)), None)

    return [type_of(name) for name in names]


def may_be_parcels(misc: Sequence[str], n_sensors: int) -> bool:
    """Whether a file's misc channels could be source time courses, which MNE has no type for."""
    unusual = [name.lower() for name in misc if not _USUAL_MISC.match(name.lower())]
    named_so = sum(bool(_PARCEL.search(name)) for name in unusual)
    return named_so > 1 or len(unusual) > n_sensors or len(unusual) >= _MANY_MISC
