"""The plain torch paths agree with the kernels."""

import pytest
import torch

from pyrodyn.prepare import preparation
from tests.support.helpers import KINDS, quick, two_states


@pytest.mark.parametrize("kind", KINDS)
def test_the_plain_torch_paths_for_gpus_agree_with_the_kernels(kind, monkeypatch):
    monkeypatch.setattr(preparation, "_SMALL", 0)
    x = two_states()[0]
    fast = quick(kind, x, device=torch.device("cpu"))
    for module in ("gaussian", "modes"):
        monkeypatch.setattr(f"pyrodyn.distributions.{module}.kernel", None)
    monkeypatch.setattr("pyrodyn.distributions.backend.has_kernel", lambda x: False)
    assert quick(kind, x).elbo == pytest.approx(fast.elbo, rel=1e-4)
