"""The course runs from top to bottom, solutions included, with its training cut short."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pyro
import pytest
import torch

import pyrodyn

ROOT = Path(__file__).parents[2]
each_tutorial = pytest.mark.parametrize(
    "script", sorted(ROOT.glob("tutorials/*.py")), ids=lambda path: path.stem
)


@pytest.fixture
def briefly(monkeypatch):
    """Two passes for each fit, two steps for each SVI loop, and few draws."""

    def cap(name, **limits):
        real = getattr(pyrodyn, name)
        monkeypatch.setattr(pyrodyn, name, lambda *args, **options: real(*args, **options | limits))

    for name in ("fit", "sweep"):
        cap(name, n_epochs=2, n_restarts=1, init="random")
    cap("reproducibility", n_epochs=2, init="random")
    cap("null_test", n_epochs=2, init="random", n_surrogates=2)
    cap("Gibbs", n_draws=10, n_warmup=2)

    real_step, real_sample = pyro.infer.SVI.step, pyrodyn.Fit.sample

    def step(svi, *args, **options):
        losses = vars(svi).setdefault("losses", [])
        if len(losses) < 2:
            losses.append(real_step(svi, *args, **options))
        return losses[-1]

    monkeypatch.setattr(pyro.infer.SVI, "step", step)
    monkeypatch.setattr(pyrodyn.Fit, "sample", lambda fit, n: real_sample(fit, min(n, 500)))
    monkeypatch.setattr("pyrodyn.inference.vi.adam._ELBO_SAMPLES", 1)
    with pyro.get_param_store().scope(), torch.random.fork_rng():
        yield


@each_tutorial
def test_a_tutorial_runs_and_says_where_its_data_are_from(
    script, briefly, monkeypatch, tmp_path, capsys
):
    shown = []

    def show():
        for number in plt.get_fignums():
            plt.figure(number).draw_without_rendering()
            shown.append(number)
        plt.close("all")

    monkeypatch.setattr(plt, "show", show)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setenv("PYRODYN_EEGBCI", str(tmp_path))
    runpy.run_path(str(script))
    assert len(shown) >= 3 and not plt.get_fignums()
    assert re.search("SIMULATED data, not EEG|REAL resting fMRI", capsys.readouterr().out)


@each_tutorial
def test_a_tutorial_is_listed_in_the_site(script):
    assert f"tutorials/{script.stem}.ipynb" in (ROOT / "mkdocs.yml").read_text("utf-8")
