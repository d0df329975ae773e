"""The manual's code samples run."""

import os
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import pyrodyn

ROOT = Path(__file__).parents[2]
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python\n" in page.read_text("utf-8")
]


def assert_usable(fit):
    """The parameters are finite, and the weights of the states at each sample sum to one."""
    assert fit.parameters
    for name, values in fit.parameters.items():
        assert np.isfinite(values).all(), name
    for course in fit.time_courses():
        weights = course.values[course["segment"].values >= 0]
        assert weights.min() >= 0
        np.testing.assert_allclose(weights.sum(axis=1), 1, atol=1e-4)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_a_pages_code_runs(page, monkeypatch, tmp_path):
    """Samples may read study/sub-*.npz. The recurrent models get two passes."""
    monkeypatch.chdir(tmp_path)
    os.mkdir("study")
    for i, recording in enumerate(
        pyrodyn.simulate.oscillating_networks(600, 2, 6, n_recordings=6).data
    ):
        np.savez(f"study/sub-{i + 1}.npz", data=recording.values, sfreq=100)
    Path("participants.tsv").write_text(
        "participant_id\tgroup\tage\n"
        + "".join(f"sub-{i}\t{'ab'[i % 2]}\t{20 + i * i}\n" for i in range(1, 7))
    )
    real = pyrodyn.fit
    monkeypatch.setattr(
        pyrodyn,
        "fit",
        lambda model, *a, **k: real(model, *a, **(k | {"n_epochs": 2})),
        raising=False,
    )
    namespace = {"__name__": "sample"}
    blocks = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    made = []  # every object that a block named, since a later block may reuse the name
    for block in blocks:
        exec(block, namespace)
        made += [item for item in namespace.values() if not any(item is old for old in made)]

    made += [value for item in made if type(item) is dict for value in item.values()]
    fits = [item for item in made if isinstance(item, pyrodyn.Fit)]
    assert fits, "the page's code made no fit"
    for fit in fits:
        assert_usable(fit)
    for item in made:
        if isinstance(item, xr.DataArray):
            assert item.notnull().any() and not np.isinf(item).any(), item
    for name in re.findall(r'\.save(?:fig)?\("(.+?)"', "".join(blocks)):
        assert Path(name).exists(), f"{name} was not written"


def test_the_citation_is_for_this_version():
    assert f"\nversion: {pyrodyn.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
