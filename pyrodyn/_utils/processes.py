"""Keep a forked child from waiting for its parent's threads, which it does not have.

A team of OpenMP threads does not survive a fork, and torch's next parallel operation then hangs.
So a child that inherits a loaded torch gets one thread, as torch's own data loaders do.
"""

import os
import sys

_inherited_torch = False


def has_inherited_torch() -> bool:
    """Whether this process was forked from one that may have started torch's threads."""
    return _inherited_torch


def _in_child() -> None:
    global _inherited_torch
    if torch := sys.modules.get("torch"):
        _inherited_torch = True
        torch.set_num_threads(1)


def watch_forks() -> None:
    """Limit torch to one thread in every later fork, and here if this process is itself a fork."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_in_child)
    multiprocessing = sys.modules.get("multiprocessing")
    if multiprocessing and multiprocessing.parent_process():
        process = multiprocessing.current_process()
        if (process._start_method or multiprocessing.get_start_method()) == "fork":
            _in_child()
