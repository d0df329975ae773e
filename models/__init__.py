"""The generative programs. Each `model` method is the whole definition of its model."""

from pyrodyn.models.base import Model
from pyrodyn.models.dynemo import DyNeMo
from pyrodyn.models.dyneste import DyNeSte
from pyrodyn.models.hmm import HMM, TextbookHMM
from pyrodyn.models.wishart_mixture import WishartMixture

__all__ = ["HMM", "DyNeMo", "DyNeSte", "Model", "TextbookHMM", "WishartMixture"]
