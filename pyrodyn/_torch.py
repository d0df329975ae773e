"""Keep a fit's parameters and random numbers to itself."""

import random
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyro
import torch
from pyro.poutine.runtime import am_i_wrapped, effectful
from torch import Tensor, nn

from pyrodyn._errors import InputError, whole


@effectful(type="param")
def _emit(label: str, value: Tensor, **_: Any) -> Tensor:
    return value


def expose(prefix: str, module: nn.Module) -> None:
    """Show a module's parameters to Pyro's SVI, without Pyro's global store.

    The store shares values by name between all models in a process, and saves by pickle.
    """
    if not am_i_wrapped():
        return
    for name, parameter in module.named_parameters():
        view: Any = parameter.view(parameter.shape)
        view.unconstrained = weakref.ref(parameter)
        real = torch.distributions.constraints.real
        _emit(f"{prefix}.{name}", view, name=f"{prefix}.{name}", constraint=real, own=True)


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
            yield reseed(whole("seed", seed, 0))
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


def under(prefix: str, state: dict[str, Any]) -> dict[str, Any]:
    """The entries whose keys start with `prefix`, without it."""
    return {key[len(prefix) :]: value for key, value in state.items() if key.startswith(prefix)}


def prefixed(prefix: str, state: dict[str, Any]) -> dict[str, Any]:
    """The entries with `prefix` before each key."""
    return {prefix + key: value for key, value in state.items()}
