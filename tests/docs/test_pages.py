"""The manual's code samples run."""

import os
import re
from pathlib import Path

import numpy as np
import pytest

import pyrodyn

ROOT = Path(__file__).parents[2]
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python\n" in page.read_text("utf-8")
]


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
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(block, namespace)
    assert "pyrodyn" in namespace


def test_the_citation_is_for_this_version():
    assert f"\nversion: {pyrodyn.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
