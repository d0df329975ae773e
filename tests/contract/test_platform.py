"""Caches, forks, read-only installs, containers and other users of torch."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyro
import pytest
import torch

import pyrodyn
from pyrodyn._utils.isolation import device_for
from pyrodyn.data import limits
from pyrodyn.distributions import StateGaussian, self_test
from pyrodyn.kernels import gaussian
from tests.support.helpers import KINDS, quick, two_states

ROOT = Path(__file__).parents[2]


def run(code, folder=None, **environment):
    options = {"cwd": folder, "env": os.environ | environment, "text": True, "timeout": 120}
    return subprocess.check_output([sys.executable, "-c", code], **options).split()


@pytest.fixture
def checkout(tmp_path):
    """A copy in which the links are text files, as git makes them on Windows."""
    for name in ("pyrodyn", "models", "guides"):
        shutil.copytree(ROOT / name, tmp_path / name, True, shutil.ignore_patterns("__pycache__"))
    for name in ("models", "guides"):
        (link := tmp_path / "pyrodyn" / name).unlink()
        link.write_text(f"../{name}")
    return tmp_path


def test_a_cache_serves_only_its_own_source_and_processor(checkout):
    code = "from pyrodyn.kernels.resample import resample as r; print(r.py_func.__qualname__)"
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "+sse2"}
    names = [run(code, checkout), run(code, checkout, **generic)]
    with open(checkout / "pyrodyn/kernels/simd.py", "a") as file:
        file.write("# an upgrade\n")
    assert len({*names[0], *names[1], *run(code, checkout)}) == 3


def test_a_read_only_checkout_without_links_makes_a_model(checkout):
    for blocked in ("pyrodyn/kernels/__pycache__", "home"):  # root ignores permissions
        (checkout / blocked).touch()
    code = "import inspect, pyrodyn; print(inspect.getfile(type(pyrodyn.HMM(2))))"
    home = {"HOME": str(checkout / "home"), "NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": ""}
    assert Path(run(code, checkout, **home)[0]) == checkout / "models" / "hmm.py"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_can_fit():
    code = """
import faulthandler, multiprocessing, numpy as np, pyrodyn
def fit():
    steps = [pyrodyn.prepare.TimeDelayEmbed(7), pyrodyn.prepare.PCA(20)]
    x = np.random.default_rng(0).normal(size=(6000, 8))
    pyrodyn.fit(pyrodyn.HMM(2), x, prepare=steps, n_epochs=2, init="random", progress=False)
def child():
    faulthandler.dump_traceback_later(40, exit=True)
    fit()
fit()
process = multiprocessing.get_context("fork").Process(target=child)
process.start(), process.join(), print(process.exitcode)
"""
    assert run(code, OMP_NUM_THREADS="2", OPENBLAS_NUM_THREADS="2") == ["0"]


def test_a_wrong_kernel_gives_way_to_torch(monkeypatch):
    x, real, calls = torch.randn(40, 1, 3), gaussian.distances, []
    wanted = torch.distributions.Normal(0, 1).log_prob(x).sum(2)

    def log_prob():
        return StateGaussian(torch.zeros(1, 3), torch.eye(3)).log_prob(x)

    monkeypatch.setattr(gaussian, "distances", lambda *a: (calls.append(1), 1.01 * real(*a))[1])
    monkeypatch.setenv("PYRODYN_KERNELS", "torch")
    np.testing.assert_allclose(log_prob(), wanted, rtol=1e-5)
    assert not calls
    monkeypatch.delenv("PYRODYN_KERNELS")
    self_test._passes.cache_clear()
    try:
        with pytest.warns(pyrodyn.FitWarning, match="Gaussian kernel disagrees with torch"):
            np.testing.assert_allclose(log_prob(), wanted, rtol=1e-5)
    finally:
        self_test._passes.cache_clear()


@pytest.mark.parametrize("kind", KINDS)
def test_torchs_default_dtype_makes_no_difference(kind):
    x = two_states(200)[0]
    wanted = quick(kind, x)
    torch.set_default_dtype(torch.float64)
    try:
        found = quick(kind, x)
        assert torch.get_default_dtype() == torch.float64
        assert found.score(x[:40]) == wanted.score(x[:40]) and found.sample(5).equals(
            wanted.sample(5)
        )
        model, guide, batch = pyrodyn.build(found.model, x)
        elbo = pyro.infer.TraceEnum_ELBO(max_plate_nesting=1, strict_enumeration_warning=False)
        assert np.isfinite(elbo.loss(model, guide, batch))
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize(
    ("own", "files"),
    [
        (
            "0::/slurm/job_7/step_0",
            {"slurm/job_7/memory.max": 2**20, "slurm/job_7/step_0/memory.max": "max"},
        ),
        ("4:cpu,memory:/job_7\n0::/", {"memory/job_7/memory.limit_in_bytes": 2**20}),
        ("0::/outside/the/container", {"memory.max": 2**20}),
    ],
)
def test_the_memory_guard_reads_the_jobs_own_limit(own, files, tmp_path, monkeypatch):
    for name, limit in (files | {"slurm/job_8/memory.max": 1, "own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{limit}\n")
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "_OWN_CGROUPS", tmp_path / "own")
    assert limits.available_bytes() == 2**20


def test_each_rank_asks_for_its_own_gpu(monkeypatch):
    asked = []
    monkeypatch.setenv("LOCAL_RANK", "3")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch.cuda, "set_device", asked.append)
    monkeypatch.setattr(torch, "zeros", lambda *_, device, **__: torch.empty(1, device="meta"))
    device_for("cuda"), device_for("cuda:1"), device_for("cpu")
    assert asked == [3]
