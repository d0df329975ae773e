"""Keep a fit's random numbers and parameter store apart from the user's."""

import os
import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyro
import torch

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.validation import require_int


def reseed(*key: int) -> np.random.Generator:
    """Seed torch from a tuple, and return a NumPy generator for it. Use inside `isolated`."""
    rng = np.random.default_rng(key)
    torch.default_generator.manual_seed(seed := int(rng.integers(2**63)))
    if torch.cuda.is_initialized():
        torch.cuda.manual_seed_all(seed)
    return rng


@contextmanager
def isolated(seed: int = 0, gradients: bool = False) -> Iterator[np.random.Generator]:
    """Run a block with seeded random numbers, an empty parameter store and float32 as default.

    The user's random state, parameter store and default dtype are restored afterwards.
    """
    devices = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
    numpy_state, python_state = np.random.get_state(), random.getstate()
    dtype = torch.get_default_dtype()
    try:
        torch.set_default_dtype(torch.float32)  # for networks; other code states its dtype
        with (
            torch.random.fork_rng(devices),
            pyro.get_param_store().scope(),
            torch.set_grad_enabled(gradients),
            pyro.validation_enabled(False),  # `fit` checks the whole program instead
        ):
            yield reseed(require_int("seed", seed, 0))
    finally:
        torch.set_default_dtype(dtype)
        np.random.set_state(numpy_state)
        random.setstate(python_state)


def device_for(device: Any) -> torch.device:
    """The device, if it exists and can hold double precision. Under torchrun, "cuda" is the rank's own."""
    try:
        if torch.device(device) == torch.device("cuda") and "LOCAL_RANK" in os.environ:
            torch.cuda.set_device(int(os.environ["LOCAL_RANK"]) % max(1, torch.cuda.device_count()))
        return torch.zeros(1, dtype=torch.float64, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError, AttributeError) as error:
        cause = str(error).splitlines()[0][:120]
        raise InputError(f"Cannot use device {device!r} ({cause}). Use device='cpu'.") from error
