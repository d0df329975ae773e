"""The pipelines of Gohil et al. (2024), each as one call. `Results.save` writes what they find."""

from pyrodyn.pipelines.dynamic import ae_dynemo, ae_hmm, bursts, tde_dynemo, tde_hmm
from pyrodyn.pipelines.results import Results
from pyrodyn.pipelines.static import static_networks

__all__ = ["Results", "ae_dynemo", "ae_hmm", "bursts", "static_networks", "tde_dynemo", "tde_hmm"]
