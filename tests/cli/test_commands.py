"""The commands and their error messages."""

import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from pyrodyn.cli import main
from tests.support.networks import NETWORKS


@pytest.fixture
def files(tmp_path):
    for recording in NETWORKS.data:
        np.savez(tmp_path / f"{recording.name}.npz", data=recording.values, sfreq=100)
    return str(tmp_path / "*.npz")


NOISE = np.random.default_rng(0).normal(size=(2, 400, 3))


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
    x = NETWORKS.data[0].values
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


def test_the_command_lines_remedy_is_a_flag_that_works(tmp_path, capsys):
    np.savez(file := tmp_path / "a.npz", data=NOISE[0] * [0, 1, 0], ch_names=["a", "b", "c"])
    assert main(["check", str(file)]) == 1
    assert "Read with --exclude a,c." in capsys.readouterr().out
    assert main(["check", str(file), "--exclude", "a,c"]) == 0
