"""Run by torchrun: each rank saves the gradient of the first step of a fit."""

import os
import sys

import numpy as np
import torch
from torch.optim.optimizer import register_optimizer_step_pre_hook

from tests.support.helpers import quick, two_states


def first_gradient(kind):
    seen = []

    def keep(optimizer, *_):
        if isinstance(optimizer, torch.optim.Adam):
            seen.append(
                torch.cat([p.grad.flatten().double() for p in optimizer.param_groups[0]["params"]])
            )

    with register_optimizer_step_pre_hook(keep):
        quick(kind, two_states()[0], n_epochs=1, batch_size=5, guide="conjugate", gradient_clip=1e9)
    return seen[0].numpy()


if __name__ == "__main__":
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
    for kind in ("DyNeMo", "DyNeSte"):
        np.save(f"{sys.argv[1]}/{kind}-{os.environ['RANK']}.npy", first_gradient(kind))
