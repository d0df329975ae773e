"""Data-parallel gradient steps under torchrun. With one process, everything here does nothing."""

import atexit
import os
from typing import Any

import numpy as np
import torch
import torch.distributed as distributed

from pyrodyn.data import spans


def size() -> int:
    """The number of ranks, joining their group on first use."""
    if not distributed.is_available():
        return 1
    launched = int(os.environ.get("WORLD_SIZE", 1)) > 1 and "TORCHELASTIC_RUN_ID" in os.environ
    if launched and not distributed.is_initialized():
        backend = "cpu:gloo,cuda:nccl" if torch.cuda.is_available() else "gloo"
        distributed.init_process_group(backend)
        atexit.register(distributed.destroy_process_group)
    return distributed.get_world_size() if distributed.is_initialized() else 1


def is_first() -> bool:
    """Whether this is the rank that reports and writes."""
    return size() == 1 or distributed.get_rank() == 0


def share(pieces: np.ndarray, divisible: bool) -> tuple[np.ndarray, tuple[int, int] | None, float]:
    """This rank's pieces of a minibatch, its place among the rows, and its weight.

    If they are not `divisible`, or are fewer than the ranks, each takes them all at a fraction of the weight.
    """
    if len(pieces) < size() or size() == 1 or not divisible:
        return pieces, None, 1 / size()
    own = np.array_split(np.arange(len(pieces)), size())[distributed.get_rank()]
    edges = spans.bounds(spans.lengths(pieces))
    return pieces[own], (int(edges[own[0]]), int(edges[-1])), 1.0


def add_up(parameters: list[Any], value: float) -> float:
    """Sum the parameters' gradients, and a number, over the ranks."""
    if size() == 1:
        return value
    trained = [parameter for parameter in parameters if parameter.grad is not None]
    flat = torch.cat([parameter.grad.flatten().double() for parameter in trained])
    flat = torch.cat([flat, flat.new_tensor([value])])
    distributed.all_reduce(flat)
    for parameter, part in zip(trained, flat[:-1].split([p.numel() for p in trained])):
        parameter.grad.copy_(part.view_as(parameter))
    return float(flat[-1])
