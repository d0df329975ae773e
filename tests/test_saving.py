"""Saved fits keep opening, and nothing is lost."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from helpers import KINDS, quick, two_states

import pyrodyn
from pyrodyn import InputError
from pyrodyn.cli import main
from pyrodyn.inference.vi import adam, natural
from pyrodyn.results.io import file

FIXTURES = Path(__file__).parent / "fixtures"
X = two_states()[0]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("version", range(1, file.FORMAT + 1))
def test_a_fit_saved_in_each_format_loads_whole(kind, version):
    fit = pyrodyn.load(FIXTURES / f"format-{version}" / f"{kind}.nc")
    with np.load(FIXTURES / f"format-{version}" / "expected.npz") as expected:
        data = pyrodyn.read(expected["x"], 100)
        np.testing.assert_array_equal(fit.time_courses()[0], expected[kind])
        np.testing.assert_allclose(fit.time_courses(data)[0], expected[kind], atol=1e-4)
        score = fit.score(data)
        assert score.total == pytest.approx(
            expected[f"{kind} score"], abs=1e-6 + 6 * score.monte_carlo_error
        )
    assert fit.sample(5)["x"].shape == (5, 2) and "x" in fit.to_inference_data().log_likelihood


@pytest.mark.parametrize("name", ["MDyNeMo", "Driven", "SemiMarkov", "Gibbs"])
@pytest.mark.parametrize("version", range(3, file.FORMAT + 1))
def test_so_does_a_fit_with_covariates_chains_or_two_time_courses(name, version):
    fit = pyrodyn.load(FIXTURES / f"format-{version}" / f"{name}.nc")
    with np.load(FIXTURES / f"format-{version}" / "expected.npz") as expected:
        given = {"labels": {"group": ["a"]}, "covariates": {"u": np.cos(np.arange(160))}}
        data = pyrodyn.read(expected["x"], 100, **given)
        np.testing.assert_allclose(fit.time_courses(data)[0], expected[name], atol=1e-4)
        score = fit.score(data)
        assert score.total == pytest.approx(
            expected[f"{name} score"], abs=1e-6 + 6 * score.monte_carlo_error
        )


def test_a_loaded_fit_saves_again(hmm, truth, tmp_path):
    hmm.save(tmp_path / "a.nc")
    pyrodyn.load(tmp_path / "a.nc").save(tmp_path / "a.nc")
    again = pyrodyn.load(tmp_path / "a.nc")
    assert again.diagnostics == hmm.diagnostics and again.history.equals(hmm.history)
    assert again.score(truth.data, "posterior") == hmm.score(truth.data, "posterior")
    with pytest.raises(InputError, match="exists"):
        hmm.save(tmp_path / "a.nc", overwrite=False)


def test_damaged_foreign_and_newer_files(hmm, tmp_path):
    hmm.save(path := tmp_path / "fit.nc")
    whole = path.read_bytes()
    with netCDF4.Dataset(path, "a") as opened:
        opened.pyrodyn_format = 99
    with pytest.raises(InputError, match="format 99.*Upgrade"):
        pyrodyn.load(path)
    at = whole.index(hmm.time_courses()[0].values[5].tobytes())
    for content in (whole[: len(whole) // 2], b"", whole[:at] + b"garbage" + whole[at + 7 :]):
        path.write_bytes(content)
        with pytest.raises(InputError, match="truncated, damaged"):
            pyrodyn.load(path)
    xr.Dataset({"a": 1}).to_netcdf(tmp_path / "other.nc")
    with pytest.raises(InputError, match="not a pyrodyn fit"):
        pyrodyn.load(tmp_path / "other.nc")


def test_a_full_disk_leaves_the_earlier_file_whole(hmm, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    hmm.save(path := tmp_path / "fit.nc")
    before = path.read_bytes()
    monkeypatch.setattr(file, "_write_time_courses", full)
    with pytest.raises(InputError, match="No space left.*unchanged"):
        hmm.save(path)
    assert path.read_bytes() == before and os.listdir(tmp_path) == ["fit.nc"]


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *((kind, {}) for kind in KINDS),
        ("HMM", {"batch_size": 2, "sequence_length": 100}),
        ("HMM", {"guide": "point"}),
    ],
)
def test_ctrl_c_and_the_same_call_give_the_uninterrupted_fit(kind, options, tmp_path, monkeypatch):
    options = options | {"n_epochs": 5, "n_restarts": 2, "tolerance": 0, "init": "random"}
    whole, steps = quick(kind, X, **options), []
    for cls in (natural.NaturalTrainer, adam.GradientTrainer):

        def step(self, epoch, rng, real=cls.step):
            row = real(self, epoch, rng)
            steps.append(epoch)
            if len(steps) == 8:
                raise KeyboardInterrupt
            return row

        monkeypatch.setattr(cls, "step", step)
    with pytest.raises(KeyboardInterrupt):
        quick(kind, X, checkpoint=tmp_path / "c.npz", **options)
    resumed = quick(kind, X, checkpoint=tmp_path / "c.npz", **options)
    assert steps[8:] == [2, 3, 4]
    assert resumed.diagnostics["restart_elbos"] == whole.diagnostics["restart_elbos"]
    assert resumed.parameters.identical(whole.parameters) and resumed.history.equals(whole.history)
    with pytest.raises(InputError, match="other data or settings"):
        quick(kind, X[1:], checkpoint=tmp_path / "c.npz", **options)


@pytest.mark.parametrize(
    "flags",
    ["--model hmm --states 4 --batch-size 1 --epochs 40", "--model dynemo --states 2 --epochs 12"],
)
def test_after_a_kill_the_same_command_ends_with_the_same_fit(flags, tmp_path):
    np.save(tmp_path / "x.npy", two_states(1500)[0])
    arguments = ["fit", str(tmp_path / "x.npy"), *flags.split(), "--quiet", "--out"]
    killed = subprocess.Popen([sys.executable, "-m", "pyrodyn", *arguments, tmp_path / "a"])
    while killed.poll() is None and not (tmp_path / "a" / "checkpoint.npz").exists():
        time.sleep(0.005)
    killed.kill()
    assert killed.wait() == -signal.SIGKILL and not (tmp_path / "a" / "fit.nc").exists()
    assert [main([*arguments, str(tmp_path / name)]) for name in "ab"] == [0, 0]
    first, second = (pyrodyn.load(tmp_path / name / "fit.nc") for name in "ab")
    assert first.parameters.identical(second.parameters) and first.elbo == second.elbo
    assert not (tmp_path / "a" / "checkpoint.npz").exists()


def test_a_job_past_the_machines_memory_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(pyrodyn.data.limits, "available_bytes", lambda: 2**30)
    with pytest.raises(InputError, match=r"needs about 1.\d GB.*fewer states"):
        quick(pyrodyn.HMM(100), np.random.default_rng(0).normal(size=(400, 250)))
