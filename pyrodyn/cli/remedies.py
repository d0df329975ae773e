"""Reword a message's remedy from Python's arguments to the command line's flags."""

import re
import shlex

_FLAGS = (
    "sampling_frequency|channels|exclude|picks|key|labels|pattern|delimiter|decimal|encoding"
    "|blank_rows|by|resample|group|paired|covariates|blocks|align"
)
_PLAIN = {
    "transpose=True": "--transpose",
    "header=True": "--header",
    "header=False": "--no-header",
    "prepare.Standardize()": "--standardize recording (the default of `fit`)",
    "prepare.AlignCovariances() as the last step": "--align",
    "pyrodyn.null_test": "`pyrodyn null-test`",
    "fit observations.Individual": "add --individual",
    "observations.StudentT": "--observation student-t",
    "bands= and frequency_range=": "bands and frequency_range in a --config file",
}


def _flag(match: re.Match[str]) -> str:
    value = ",".join(re.findall(r"'([^']*)'", match[2] or "")) or match[2]
    return f"--{match[1].replace('_', '-')} {shlex.quote(value) if value else ''}".rstrip()


def as_flags(message: object) -> str:
    """The message, with ``exclude=['a', 'b']`` as ``--exclude a,b``, and so on."""
    text = re.sub(rf"\b({_FLAGS})=(\[.*?\]|'[^']*'|\d+)?", _flag, str(message))
    text = re.sub(r"prepare\.PCA(\((\d+)\))?", lambda m: f"--pca {m[2] or 'N'}", text)
    for python, flag in _PLAIN.items():
        text = text.replace(python, flag)
    return text
