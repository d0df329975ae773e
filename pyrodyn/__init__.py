"""Bayesian models of dynamic brain networks, written in Pyro.

Names load on first use, so that ``import pyrodyn`` does not wait for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pyrodyn._errors import DataWarning, FitWarning, InputError
from pyrodyn._version import __version__

_HOMES = {
    "read": "data",
    "read_table": "data",
    "scatter_matrices": "data",
    "Dataset": "data",
    "Recording": "data",
    "Model": "models",
    "HMM": "models",
    "TextbookHMM": "models",
    "DyNeMo": "models",
    "DyNeSte": "models",
    "WishartMixture": "models",
    "NUTS": "inference.nuts",
    "Fit": "results.fit",
    "Score": "results.score",
    "compare": "results.compare",
    "load": "results.fit",
    "fit": "_fit",
    "build": "_fit",
    "prior_predictive": "_fit",
    "check": "_check",
    "sweep": "_sweep",
    "reproducibility": "_sweep",
}
_MODULES = (
    "analysis",
    "datasets",
    "distributions",
    "dynamics",
    "observations",
    "pipelines",
    "plot",
    "prepare",
    "priors",
    "report",
    "simulate",
)
__all__ = ["DataWarning", "FitWarning", "InputError", "__version__", *_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"pyrodyn.{_HOMES[name]}"), name)
    if name in (*_MODULES, "models", "guides"):
        return import_module(f"pyrodyn.{name}")
    raise AttributeError(f"module 'pyrodyn' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)


if TYPE_CHECKING:  # what editors and type checkers see in place of the table above
    from pyrodyn._check import check as check
    from pyrodyn._fit import build as build
    from pyrodyn._fit import fit as fit
    from pyrodyn._fit import prior_predictive as prior_predictive
    from pyrodyn._sweep import reproducibility as reproducibility
    from pyrodyn._sweep import sweep as sweep
    from pyrodyn.data import Dataset as Dataset
    from pyrodyn.data import Recording as Recording
    from pyrodyn.data import read as read
    from pyrodyn.data import read_table as read_table
    from pyrodyn.data import scatter_matrices as scatter_matrices
    from pyrodyn.inference.nuts import NUTS as NUTS
    from pyrodyn.models import HMM as HMM
    from pyrodyn.models import DyNeMo as DyNeMo
    from pyrodyn.models import DyNeSte as DyNeSte
    from pyrodyn.models import Model as Model
    from pyrodyn.models import TextbookHMM as TextbookHMM
    from pyrodyn.models import WishartMixture as WishartMixture
    from pyrodyn.results.compare import compare as compare
    from pyrodyn.results.fit import Fit as Fit
    from pyrodyn.results.fit import load as load
    from pyrodyn.results.score import Score as Score
