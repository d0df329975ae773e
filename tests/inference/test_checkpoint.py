"""An interrupted fit resumes from its checkpoint."""

import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import pyrodyn
from pyrodyn import InputError
from pyrodyn.cli import main
from pyrodyn.inference.vi import adam, natural
from tests.support.helpers import KINDS, quick, two_states

X = two_states()[0]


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
