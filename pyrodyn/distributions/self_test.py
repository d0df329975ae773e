"""Each vector kernel must agree with torch on this machine before it is first used.

Kernels are compiled for the local processor. A kernel that fails is replaced by torch's own
operations, with a warning. The environment variable PYRODYN_KERNELS=torch replaces them all.
"""

import functools
import os
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from pyrodyn._utils.errors import warn_about_fit
from pyrodyn._utils.isolation import isolated
from pyrodyn._utils.validation import one_of

_TOLERANCE = 1e-3  # relative, in single precision

Trial = Callable[[], Iterable[tuple[Tensor, Tensor]]]  # the kernel's results, each beside torch's


def passes_self_test(name: str, trial: Trial) -> bool:
    """Whether to use a kernel. Its `trial` runs once in a process."""
    choice = os.environ.get("PYRODYN_KERNELS") or "compiled"
    if one_of("value of PYRODYN_KERNELS", choice, ["compiled", "torch"]) == "torch":
        return False
    return _passes(name, trial)


@functools.cache
def _passes(name: str, trial: Trial) -> bool:
    with isolated(gradients=True), torch.inference_mode(False):
        passes = all(
            (found - wanted).norm() <= _TOLERANCE * wanted.norm() for found, wanted in trial()
        )
    if not passes:
        warn_about_fit(
            f"The compiled {name} kernel disagrees with torch on this machine, so torch is used in "
            "its place, which is slower. Delete numba's cache, and report it if this recurs."
        )
    return passes
