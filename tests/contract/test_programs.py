"""The shipped programs can be read, edited and copied, and so can those of earlier releases."""

import ast
import importlib
import runpy
from pathlib import Path

import numpy as np
import pyro
import pytest
import torch

import pyrodyn
from pyrodyn import distributions, guides, observations
from pyrodyn.models import defaults
from tests.support.helpers import quick, small, two_states

ROOT = Path(__file__).parents[2]
COPYABLE = [
    path
    for path in (
        *sorted(ROOT.glob("models/*.py")),
        *sorted(ROOT.glob("guides/*.py")),
        ROOT / "pyrodyn" / "observations" / "categorical.py",
    )
    if path.stem != "__init__"
]
X = two_states(300)[0]


@pytest.mark.parametrize("path", COPYABLE, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_program_or_guide_imports_only_public_names(path):
    nodes = ast.walk(ast.parse(path.read_text("utf-8")))
    imports = [node for node in nodes if isinstance(node, ast.ImportFrom)]
    ours = [node for node in imports if node.module.split(".")[0] == "pyrodyn"]
    assert ours
    for node in ours:
        package = node.module.removeprefix("pyrodyn").lstrip(".")
        assert not package or package in pyrodyn.__all__, node.module
        public = importlib.import_module(node.module).__all__
        assert {alias.name for alias in node.names} <= set(public), node.module


@pytest.mark.parametrize("path", sorted(ROOT.glob("models/[!_]*.py")), ids=lambda path: path.stem)
def test_a_program_comes_first_and_asks_no_type(path):
    classes = [n for n in ast.parse(path.read_text("utf-8")).body if isinstance(n, ast.ClassDef)]
    for cls in classes[:1]:
        program = next(member for member in cls.body if isinstance(member, ast.FunctionDef))
        names = {node.id for node in ast.walk(program) if isinstance(node, ast.Name)}
        assert program.name == "model" and not names & {"isinstance", "type", "getattr"}


def test_a_copy_of_a_file_fits_as_the_original_does():
    copy = runpy.run_path(str(ROOT / "models" / "hmm.py"))["HMM"]
    assert quick(copy(2), X).elbo == pytest.approx(quick(pyrodyn.HMM(2), X).elbo)


@pytest.mark.parametrize(
    "model",
    [
        small("HMM"),
        small("HMM", observation=observations.StudentT()),
        small("HMM", observation=observations.Gaussian(covariance="shared")),
        small("HMM", observation=observations.Autoregressive()),
        pyrodyn.TextbookHMM(2),
        small("DyNeMo", observation=observations.StudentT()),
        small("DyNeSte"),
    ],
    ids=lambda model: f"{type(model).__name__}-{model.observation}",
)
def test_an_edit_to_the_default_prior_reaches_every_model(model, monkeypatch):
    def edited(shape, pooled):
        return pyro.sample("precision", distributions.Wishart(77, pooled).expand(shape))

    monkeypatch.setattr(defaults, "precision", edited)
    assert "precision ~ Wishart(df=77," in str(model)


@pytest.mark.parametrize("kind", ["HMM", "WishartMixture"])
def test_a_guide_is_given_named_statistics(kind):
    seen, model = [], small(kind)
    shipped = model.guide

    class Watching(shipped):
        @staticmethod
        def updates(prior, q, statistics):
            seen.append(statistics)
            return shipped.updates(prior, q, statistics)

    model.guide = Watching
    fit = quick(model, X)
    last, gamma = seen[-1], fit.time_courses()[0].values
    np.testing.assert_allclose(last.counts, gamma.sum(0), rtol=0.02)
    np.testing.assert_allclose(last.scatter.sum(0), X.T @ X)
    if kind == "HMM":
        np.testing.assert_allclose(last.sums.sum(0), X.sum(0))
        assert float(last.transition_counts.sum()) == pytest.approx(len(X) - 1)
        assert float(last.initial_counts.sum()) == pytest.approx(1)
        first, moves, *_ = last  # as guides of earlier releases unpack them
        assert first is last.initial_counts and moves is last.transition_counts
    with pytest.raises(AttributeError, match="no statistic 'means'.*'scatter'"):
        last.means  # noqa: B018
    assert issubclass(shipped, guides.Guide)


def test_the_imports_in_copies_of_earlier_programs_work():
    lines = Path(__file__).with_name("copied_imports.txt").read_text("utf-8").splitlines()
    namespace = {}
    for line in lines:
        exec(line, namespace)
        assert line.split()[-1] in namespace
    assert namespace["is_plain_gaussian"](observations.Gaussian())
    assert not namespace["is_plain_gaussian"](observations.StudentT())
    assert namespace["Windows"] is pyrodyn.provisional.WindowLayout
    with pytest.raises(ImportError):
        exec("from pyrodyn.core.outline import nothing_of_the_kind")


def test_a_chains_samples_may_be_passed_under_either_name():
    model, _, batch = pyrodyn.build(pyrodyn.HMM(2), X)
    with torch.no_grad():
        chain = pyro.poutine.trace(model).get_trace(batch).nodes["x"]["fn"]
        wanted = chain.log_prob(batch.x)
    assert chain.pointwise(x=batch.x).sum() == pytest.approx(float(wanted))
    assert chain.pointwise(value=batch.x).sum() == pytest.approx(float(wanted))
