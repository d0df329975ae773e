"""Provisional: pieces of the engine that the shipped programs and guides are assembled from.

They are public so that a file in ``models/`` or ``guides/`` can be copied and edited. Unlike the
other public names, their arguments may change between releases.
"""

# ruff: noqa: F401
from pyrodyn._utils.parts import changed
from pyrodyn._utils.validation import positive, require_int
from pyrodyn.core.guide import guide_class
from pyrodyn.data.windows import Taper, WindowLayout, taper_weights
from pyrodyn.distributions.base import Statistics
from pyrodyn.distributions.chains.gaussian_hmm import GaussianHMMSweeps
from pyrodyn.distributions.conjugate import Conjugate
from pyrodyn.distributions.enumerated import StateAt
from pyrodyn.distributions.recurrent import DrawnPaths
from pyrodyn.latents.amortised import smoothable_prior
from pyrodyn.latents.base import LatentModel
from pyrodyn.latents.factorial import PowerAndCorrelation
from pyrodyn.latents.smoothing import particle_paths
from pyrodyn.latents.windows import WindowStates
from pyrodyn.nn.durations import DurationCounts
from pyrodyn.nn.encoder import likelihood_gap, log_evidence, require_encoder
from pyrodyn.nn.prior import require_prior_network
from pyrodyn.tracing.dry_run import check_prior_names
from pyrodyn.tracing.trace import Values
from pyrodyn.training.amortised import FactorialTraining
from pyrodyn.training.windows import WindowTraining

__all__ = [name for name in dir() if not name.startswith("_")]
