"""The command line, pipelines, figures and the report."""

import html.parser
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pyrodyn
from pyrodyn import analysis, pipelines, plot, simulate
from pyrodyn.cli import main

TRUTH = simulate.oscillating_networks(1500, 2, 4, frequencies=[10, 25], amplitude=4, n_recordings=2)


@pytest.fixture
def files(tmp_path):
    for recording in TRUTH.data:
        np.savez(tmp_path / f"{recording.name}.npz", data=recording.values, sfreq=100)
    return str(tmp_path / "*.npz")


def test_import_and_help_load_nothing_heavy():
    code = "import sys, pyrodyn.cli as c; c.main(['--help']); print({'numpy', 'torch'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).endswith("set()\n")
    code = "import sys, pyrodyn.analysis, pyrodyn.plot; print({'pyro', 'torch'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_the_demo_recovers_the_truth(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    assert float(re.search(r"true states: ([\d.]+)", capsys.readouterr().out)[1]) > 0.9
    assert {"fit.nc", "summary.csv", "report.html", "figures"} <= {
        p.name for p in tmp_path.iterdir()
    }


def test_the_command_separates_eyes_open_from_closed(real_data, tmp_path):
    flags = "--model hmm --states 2 --bandpass 1 45 --standardize pooled --lags 11 --pca 40"
    assert (
        main(
            [
                "fit",
                str(real_data / "eegmmidb" / "*60s.edf"),
                *flags.split(),
                "--out",
                str(tmp_path),
            ]
        )
        == 0
    )
    occupancy = pd.read_csv(tmp_path / "summary.csv").pivot(
        index="recording", columns="state", values="fractional_occupancy"
    )
    assert occupancy.max(axis=1).min() >= 0.8 and occupancy.idxmax(axis=1).nunique() == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit missing.npy --out {out}", "No file matches"),
        ("fit {files} --stats 3 --out {out}", "--states"),
        ("fit {files} --lags 4 --out {out}", "odd"),
        ("fit {files} --window 4 --out {out}", "Add --model wishart"),
        ("fit {files} --out {out}/old/fit.nc/below", "Cannot write to the folder"),
        ("fit {files} --out {out}/old", "already holds results"),
        ("report {out}/old/fit.nc", "not a pyrodyn fit"),
        ("tde-hmm {files} --config {out}/old/fit.nc --out {out}", "Did you mean 'n_lags'"),
    ],
)
def test_a_mistake_is_one_line_and_a_failure(arguments, message, files, tmp_path, capsys):
    (tmp_path / "old").mkdir()
    (tmp_path / "old" / "fit.nc").write_text("n_lag = 3")
    assert main(arguments.format(files=files, out=tmp_path).split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_check_lists_every_problem(tmp_path, capsys):
    x = TRUTH.data[0].values
    for name, values in {
        "good": x,
        "flat": x * [1, 0, 1, 1],
        "narrow": x[:, :3],
        "loud": x * 1000,
    }.items():
        np.save(tmp_path / f"{name}.npy", values)
    (tmp_path / "broken.npy").write_text("?")
    assert main(["check", str(tmp_path)]) == 1
    printed = capsys.readouterr().out
    assert all(
        part in printed
        for part in ("broken.npy", "channel 1 is flat", "narrow has 3", "1000 times", "1500")
    )
    assert main(["check", str(tmp_path / "good.npy")]) == 0


def test_the_sweep_command(files, tmp_path):
    assert (
        main(
            f"sweep {files} --model wishart --states 2-3 --window 10,20 --folds 2 --out {tmp_path}".split()
        )
        == 0
    )
    assert len(pd.read_csv(tmp_path / "sweep.csv")) == 6 and (tmp_path / "sweep.png").exists()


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
    assert analysis.dice(TRUTH.state_paths, pyrodyn.load(saved).state_paths()) > 0.85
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
    maps = analysis.amplitude_maps(TRUTH.data, TRUTH.time_courses)
    assert plot.brain_maps(maps, 30 * np.eye(4, 3)).axes[0].get_title() == "State 0"
    assert len(plot.scalp_maps(maps.assign_coords(channel=["Fz", "C3..", "C4", "OZ"])).axes) == 3
    with pytest.raises(pyrodyn.InputError, match="4 channels"):
        plot.brain_maps(maps, np.eye(3))


def test_a_report_places_sensors_where_the_file_says(tmp_path, monkeypatch):
    mne = pytest.importorskip("mne")
    places = dict(
        zip("abcd", [[0.06, 0, 0.07], [-0.06, 0, 0.07], [0, 0.07, 0.06], [0, -0.07, 0.06]])
    )
    info = mne.create_info(list(places), 100, "eeg")
    info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
    data = pyrodyn.read(mne.io.RawArray(TRUTH.data[0].values.T, info))
    drawn, real = [], plot.scalp_maps
    monkeypatch.setattr(
        plot, "scalp_maps", lambda *a: drawn.append((a[1], real(*a))) or drawn[-1][1]
    )
    pyrodyn.report.write(
        tmp_path / "r.html", pyrodyn.fit(pyrodyn.HMM(2), data, progress=False), data
    )
    np.testing.assert_allclose([ch["loc"][:3] for ch in drawn[0][0]["chs"]], list(places.values()))


def test_users_names_stay_text(tmp_path):
    names = ["<script>alert(1)</script>", "$\\frac{$", "=1+1", "@x"]
    recordings = [
        pyrodyn.Recording(r.values.copy(), channels=names, name=n, sampling_frequency=100)
        for r, n in zip(TRUTH.data, names[::2])
    ]
    recordings[0].values[7, 0] = 1e4  # a spike, so that the names appear in a warning too
    fit = pyrodyn.fit(
        pyrodyn.HMM(2), pyrodyn.read(recordings, labels={"=group": ["-2+3", "+a"]}), progress=False
    )
    pipelines.Results(None, fit, {"summary": analysis.summarize(fit.state_paths())}).save(tmp_path)
    table = pd.read_csv(tmp_path / "summary.csv")
    assert (
        table["'=group"].unique().tolist() == ["'-2+3", "'+a"]
        and table["recording"].iloc[-1] == "'=1+1"
    )
    assert main(["report", str(tmp_path / "fit.nc")]) == 0
    tags, parser, page = [], html.parser.HTMLParser(), (tmp_path / "fit.html").read_text()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(page)
    assert not {"script", "link"} & {tag for tag, _ in tags}
    assert all(attributes["src"].startswith("data:") for tag, attributes in tags if tag == "img")
    assert page.index("&lt;script&gt;alert(1)&lt;/script&gt; has a spike") < page.index("<img")
