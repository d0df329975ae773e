"""The guides, a file for each model."""

from pyrodyn.core import Guide
from pyrodyn.guides.dynemo import DyNeMoGuide
from pyrodyn.guides.dyneste import DyNeSteGuide, StagedTraining
from pyrodyn.guides.hmm import HMMGuide
from pyrodyn.guides.mdynemo import MDyNeMoGuide
from pyrodyn.guides.wishart_mixture import WishartMixtureGuide

__all__ = [
    "DyNeMoGuide",
    "DyNeSteGuide",
    "Guide",
    "HMMGuide",
    "MDyNeMoGuide",
    "StagedTraining",
    "WishartMixtureGuide",
]
