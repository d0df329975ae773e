"""Each pipeline, from recordings to networks."""

import numpy as np
import pytest
import xarray as xr

import pyrodyn
from pyrodyn import analysis, pipelines, plot, read, simulate
from pyrodyn.cli import main
from tests.support.files import noise
from tests.support.networks import NETWORKS


@pytest.fixture
def files(tmp_path):
    for recording in NETWORKS.data:
        np.savez(tmp_path / f"{recording.name}.npz", data=recording.values, sfreq=100)
    return str(tmp_path / "*.npz")


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("tde-hmm", "n_states = 2\nn_lags = 5\nalign_signs = true\northogonalize = true"),
        ("tde-hmm", "n_states = 2\nn_lags = 5\nmodel = 'dyneste'\nn_epochs = 3"),
        ("tde-dynemo", "n_modes = 2\nn_lags = 5\nn_epochs = 4"),
        ("ae-hmm", "n_states = 2\nband = [5, 35]"),
        ("ae-dynemo", "n_modes = 2\nband = [5, 35]\nn_epochs = 4"),
        ("bursts", "n_states = 2\nn_lags = 7\n[read]\nchannels = ['0']"),
    ],
)
def test_each_pipeline_finds_the_networks(name, settings, files, tmp_path):
    (tmp_path / "c.toml").write_text(settings)
    assert main(f"{name} {files} --config {tmp_path}/c.toml --out {tmp_path}/out".split()) == 0
    (saved,) = (tmp_path / "out").rglob("fit.nc")
    assert analysis.dice(NETWORKS.state_paths, pyrodyn.load(saved).state_paths()) > 0.85
    assert "<img" in saved.with_name("report.html").read_text()


def test_bursts_are_found_in_a_band_too_narrow_to_fill_the_embedding():
    truth = simulate.oscillating_networks(8000, 2, 2, frequencies=[10, 25], sampling_frequency=500)
    fit = pipelines.bursts(truth.data, 2, channels="0", band=(5, 30), progress=False)["0"].fit
    assert fit.covariances.sizes["channel"] < 21
    assert analysis.dice(truth.state_paths, fit.state_paths()) > 0.8


def test_static_networks_in_the_brain(files, tmp_path):
    nibabel = pytest.importorskip("nibabel")
    parcels = np.zeros((12, 12, 12), np.int16)
    parcels[2:10, 2:10, 4:8] = np.kron([[1, 2], [3, 4]], np.ones((4, 4)))[..., None]
    affine = nibabel.affines.from_matvec(10 * np.eye(3), [-55, -70, -30])
    nibabel.Nifti1Image(parcels, affine).to_filename(tmp_path / "atlas.nii")
    assert (
        main(
            f"static-networks {files} --parcellation {tmp_path}/atlas.nii --out {tmp_path}/out".split()
        )
        == 0
    )
    power = xr.load_dataarray(tmp_path / "out" / "power.nc").mean("recording").idxmax("channel")
    assert power.sel(band=["alpha", "beta"]).values.tolist() == ["0", "2"]
    assert (tmp_path / "out" / "figures" / "coherence_edges.png").exists()
    maps = analysis.amplitude_maps(NETWORKS.data, NETWORKS.time_courses)
    assert plot.brain_maps(maps, 30 * np.eye(4, 3)).axes[0].get_title() == "State 0"
    assert len(plot.scalp_maps(maps.assign_coords(channel=["Fz", "C3..", "C4", "OZ"])).axes) == 3
    with pytest.raises(pyrodyn.InputError, match="4 channels"):
        plot.brain_maps(maps, np.eye(3))


def test_fast_data_are_resampled_for_the_papers_lags():
    data = read(noise(6000, 1), 1000)
    options = {"n_states": 2, "n_epochs": 1, "init": "random", "progress": False}
    assert (
        "100" in pyrodyn.pipelines.bursts(data, **options)["0"].fit._record.facts["preparation"][0]
    )
    with pytest.warns(pyrodyn.DataWarning, match="21 lags at 1000 Hz span 21 ms"):
        pyrodyn.pipelines.bursts(data, n_lags=21, **options)


def test_a_pipeline_chooses_the_number_of_states_and_reports_how(tmp_path, monkeypatch):
    monkeypatch.setattr("pyrodyn.pipelines.running._CANDIDATES", (2, 3))
    data = pyrodyn.simulate.markov(400, 2, 5, n_recordings=3).data
    results = pyrodyn.pipelines.fmri(data, "auto", progress=False)
    assert results.fit.model.n_states == 2 and list(results["sweep"]["n_states"]) == [1, 2, 3]
    results.save(tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "The number of states, 2, is the smallest" in page and "on the prepared scale" in page
    with pytest.raises(pyrodyn.InputError, match="auto"):
        pyrodyn.pipelines.fmri(data, "many")
