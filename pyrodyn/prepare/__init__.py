"""Steps that prepare recordings for a model. Pass a list of them as ``fit(prepare=...)``.

No step reaches across a gap, an epoch's edge or a recording's end.
"""

from pyrodyn.prepare.aligning import AlignCovariances
from pyrodyn.prepare.cleaned import FillMissing
from pyrodyn.prepare.filters import AmplitudeEnvelope, Bandpass, Resample
from pyrodyn.prepare.linear import PCA, Standardize, TimeDelayEmbed
from pyrodyn.prepare.preparation import apply
from pyrodyn.prepare.sources import AlignSigns, Orthogonalize

__all__ = [
    "PCA",
    "AlignCovariances",
    "AlignSigns",
    "AmplitudeEnvelope",
    "Bandpass",
    "FillMissing",
    "Orthogonalize",
    "Resample",
    "Standardize",
    "TimeDelayEmbed",
    "apply",
]
