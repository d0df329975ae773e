"""A fit that cannot fit in memory is refused."""

import numpy as np
import pytest

import pyrodyn
from pyrodyn import InputError
from tests.support.helpers import quick


def test_a_job_past_the_machines_memory_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(pyrodyn.data.limits, "available_bytes", lambda: 2**30)
    with pytest.raises(InputError, match=r"needs about 1.\d GB.*fewer states"):
        quick(pyrodyn.HMM(100), np.random.default_rng(0).normal(size=(400, 250)))
