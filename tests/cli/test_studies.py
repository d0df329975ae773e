"""Commands that check and analyse a whole study."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pyrodyn
from pyrodyn import HMM, InputError, read
from pyrodyn.cli import main
from tests.support.files import edf, noise
from tests.support.studies import told
from tests.support.subjects import person


def test_a_study_in_one_command(tmp_path, capsys):
    for subject in range(6):
        for task, share in (("rest", 0.3), ("sums", 0.7)):
            path = (np.arange(600) % 50 < 50 * share).astype(int)
            x = noise(600, 4, seed=subject + int(10 * share)) + 3 * path[:, None] * [1, -1, 0, 0]
            np.save(tmp_path / f"sub-{subject}_task-{task}_bold.npy", x)
    (tmp_path / "events.tsv").write_text("onset\ttrial_type\n50\tgo\n100\tgo\n")
    command = f"fmri {tmp_path} --sampling-frequency 1 --states 2 --out {tmp_path}/out --quiet"
    assert main([*command.split(), "--paired", "tusk"]) == 2
    assert "task" in capsys.readouterr().err and not (tmp_path / "out/fit.nc").exists()
    (tmp_path / "study.toml").write_text(
        'evoked = "go"\nevoked_window = [-5, 10]\nn_components = 3\n'
    )
    flags = f"--paired task --align --surrogates 1 --agreement 2 --format svg --config {tmp_path}/study.toml"
    assert main([*command.split(), *flags.split()]) == 0
    test = pd.read_csv(tmp_path / "out/paired_test.csv").query(
        "statistic == 'fractional_occupancy'"
    )
    np.testing.assert_allclose(abs(test["effect"]), 0.4, atol=0.05)
    means = xr.load_dataarray(tmp_path / "out/mean.nc").values
    assert (abs(means[:, :2]) > 0.5).all() and (abs(means[:, 2:]) < 0.15).all()
    page = (tmp_path / "out/report.html").read_text("utf-8")
    for part in ("Paired test of task", "stationary surrogates", "Agreement", "Evoked", "ordinary"):
        assert part in page
    assert (tmp_path / "out/figures/paired_test.svg").exists()


def test_the_null_test_is_a_command_and_refuses_one_state(tmp_path, capsys):
    np.save(tmp_path / "x.npy", person(0))
    assert (
        main(f"null-test {tmp_path}/x.npy --states 2 --surrogates 2 --out {tmp_path}/out".split())
        == 0
    )
    assert "p = 0.333" in capsys.readouterr().out
    with pytest.raises(InputError, match="two or more"):
        pyrodyn.null_test(HMM(1), person(0))


def test_check_prints_the_study_and_warnings_merge(tmp_path, capsys):
    for i in range(8):
        x = 10 * noise(300, 3, seed=i)
        edf(tmp_path / f"Subject0{i}_1.edf", x, ["Fz", "Cz", "ECG"], annotations=[(1, 0, "go")])
    assert len(told(read, tmp_path)[1]) == 1
    assert main(["check", str(tmp_path), "--pattern", "Subject{subject}_{condition}"]) == 0
    printed = capsys.readouterr().out
    for part in (
        "kept: Fz, Cz (2)",
        "dropped: ECG (ecg by its name)",
        "go (8)",
        "condition",
        " 07 ",
    ):
        assert part in printed


def test_mistakes_are_raised_before_training_and_quiet_is_quiet(tmp_path, capsys, monkeypatch):
    np.save(path := tmp_path / "x.npy", noise(400, 2))
    common = [str(path), "--sampling-frequency", "100", "--out", str(tmp_path / "out"), "--quiet"]
    assert main(["sweep", *common, "--states", "1", "--folds", "2"]) == 0
    assert capsys.readouterr()[:2] == ("", "")
    monkeypatch.setattr(pyrodyn.pipelines.running, "fit", pytest.fail)
    assert main(["tde-hmm", *common, "--overwrite", "--parcellation", str(path)]) == 2
    assert "parcellation" in capsys.readouterr().err
    with pytest.raises(InputError, match="No frequency"):
        pyrodyn.pipelines.tde_hmm(read(path, 100), frequency_range=(60, 80))
