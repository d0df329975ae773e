"""The pipelines of Gohil et al. (2024), and one for fMRI. `Results.save` writes what they find.

Options that a pipeline does not name are ``individual="subject"`` and ``n_embedding``, for
`observations.Individual`; ``align="subject"``, for `prepare.AlignCovariances`; the tests that
`Questions` lists; and those of `pyrodyn.fit`. With ``paired``, they standardise by subject.
"""

from pyrodyn.pipelines.applying import apply
from pyrodyn.pipelines.dynamic import ae_dynemo, ae_hmm, bursts, tde_dynemo, tde_hmm
from pyrodyn.pipelines.questions import Questions
from pyrodyn.pipelines.regions import fmri
from pyrodyn.pipelines.results import Results
from pyrodyn.pipelines.static import static_networks

__all__ = [
    "Questions",
    "Results",
    "ae_dynemo",
    "ae_hmm",
    "apply",
    "bursts",
    "fmri",
    "static_networks",
    "tde_dynemo",
    "tde_hmm",
]
