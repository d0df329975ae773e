"""Saved fits keep opening, and nothing is lost."""

import os
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

import pyrodyn
from pyrodyn import InputError
from pyrodyn.results.io import file
from tests.support.helpers import KINDS

FIXTURES = Path(__file__).parents[1] / "fixtures"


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
