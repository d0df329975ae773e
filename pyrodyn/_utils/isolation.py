"""Keep a fit's random numbers and parameter store apart from the user's."""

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
    """Seeded random numbers and an empty parameter store; the user's come back afterwards."""
    devices = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
    numpy_state, python_state = np.random.get_state(), random.getstate()
    try:
        with (
            torch.random.fork_rng(devices),
            pyro.get_param_store().scope(),
            torch.set_grad_enabled(gradients),
        ):
            yield reseed(require_int("seed", seed, 0))
    finally:
        np.random.set_state(numpy_state)
        random.setstate(python_state)


def device_for(device: Any) -> torch.device:
    """The device, if it exists and can hold double precision."""
    try:
        return torch.zeros(1, dtype=torch.float64, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).splitlines()[0][:120]
        raise InputError(f"Cannot use device {device!r} ({cause}). Use device='cpu'.") from error
