"""The generative programs, a file for each model. Its guide has the same name in `guides`."""

from pyrodyn.core import Model
from pyrodyn.models.dynemo import DyNeMo
from pyrodyn.models.dyneste import DyNeSte
from pyrodyn.models.hmm import HMM, TextbookHMM
from pyrodyn.models.mdynemo import MDyNeMo
from pyrodyn.models.wishart_mixture import WishartMixture

__all__ = ["HMM", "DyNeMo", "DyNeSte", "MDyNeMo", "Model", "TextbookHMM", "WishartMixture"]
