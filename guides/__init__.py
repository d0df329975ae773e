"""The guides, a file for each model, and the variational families that they share."""

from pyrodyn.core import Guide
from pyrodyn.guides.dynemo import DyNeMoGuide
from pyrodyn.guides.dyneste import DyNeSteGuide
from pyrodyn.guides.hmm import HMMGuide
from pyrodyn.guides.mdynemo import MDyNeMoGuide
from pyrodyn.guides.wishart_mixture import WishartMixtureGuide

__all__ = [
    "DyNeMoGuide",
    "DyNeSteGuide",
    "Guide",
    "HMMGuide",
    "MDyNeMoGuide",
    "WishartMixtureGuide",
]
