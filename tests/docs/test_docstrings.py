"""Every public parameter and result is documented with its shape and unit, and examples run."""

import doctest
import inspect
import re

import numpy as np
import pyro
import pytest
import torch

import pyrodyn

ENTRY_POINTS = [
    *("read", "check", "fit", "build", "prior_predictive", "Fit", "load", "Gibbs"),
    *("compare", "sweep", "null_test", "reproducibility"),
    *("HMM", "DyNeMo", "MDyNeMo", "DyNeSte", "WishartMixture"),
    *("analysis.summarize", "analysis.multitaper", "analysis.group_test"),
    *("simulate.markov", "pipelines.tde_hmm"),
]
ARRAY = re.compile(r"\b(array|tensor|DataArray)s?\b", re.IGNORECASE)
SHAPE = re.compile(r"\(.*\)|shape")
HAS_A_UNIT = re.compile(
    r"window|duration|lifetime|frequenc|^band$|^start$|^step$|length$|^tm(in|ax)$"
)
UNIT = re.compile(r"second|sample|Hz|volume", re.IGNORECASE)


def public(module, prefix=""):
    """(name, object, class or None) for every public function, class and method."""
    names = getattr(module, "__all__", None) or [
        name
        for name, item in vars(module).items()
        if not name.startswith("_") and getattr(item, "__module__", "") == module.__name__
    ]
    for name in names:
        item = getattr(module, name)
        if name == "provisional" or (item.__doc__ or "").startswith("Provisional"):
            continue
        if inspect.ismodule(item):
            yield from public(item, f"{prefix}{name}.")
        elif inspect.isfunction(item):
            yield prefix + name, item, None
        elif inspect.isclass(item) and not issubclass(item, BaseException):
            yield prefix + name, item, item
            for method, function in inspect.getmembers(item, inspect.isfunction):
                is_torchs = hasattr(pyro.distributions.TorchDistribution, method) and issubclass(
                    item, torch.distributions.Distribution
                )
                is_ours = function.__module__.startswith("pyrodyn")
                is_ours = is_ours and not (inspect.getdoc(function) or "").startswith("Provisional")
                if is_ours and not method.startswith("_") and not is_torchs:
                    yield f"{prefix}{name}.{method}", function, item


PUBLIC = {name: (item, owner) for name, item, owner in public(pyrodyn)}


def sections(text):
    """A NumPy-style docstring's sections, by title."""
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(text or ""), flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2]))


def entries(text):
    """{parameter: its type and description} for those that have both."""
    found = {}
    for title, body in sections(text).items():
        if title in ("Parameters", "Other Parameters", "Attributes"):
            pattern = r"^((?:[\w*, ]+ : .+\n)+)((?:    .+\n?)+)"
            for heads, description in re.findall(pattern, body, re.MULTILINE):
                for names, kind in (head.split(" : ", 1) for head in heads.splitlines()):
                    found |= {name.strip("* "): (kind, description) for name in names.split(",")}
    return found


def docstrings(item, owner):
    """Its own, then those that it overrides, then its classes', which describe shared parameters."""
    bases = [
        base for base in getattr(owner, "__mro__", ()) if base.__module__.startswith("pyrodyn")
    ]
    overridden = [getattr(base, item.__name__, None) for base in bases]
    return [part.__doc__ or "" for part in (item, *filter(None, overridden), *bases)]


def faults(item, owner=None):
    texts, signature = docstrings(item, owner), inspect.signature(item)
    known = {name: entry for text in reversed(texts) for name, entry in entries(text).items()}
    found = []
    for name in signature.parameters:
        if name == "self" or name.startswith("_"):
            continue
        if name not in known:
            found.append(f"{name} has no type or no description")
            continue
        kind, description = known[name]
        if ARRAY.search(kind) and not SHAPE.search(kind + description):
            found.append(f"{name} has no shape")
        is_number = re.search("int|float", kind) and not name.startswith("n_")
        if is_number and HAS_A_UNIT.search(name) and not UNIT.search(description):
            found.append(f"{name} has no unit")
    if inspect.isfunction(item) and signature.return_annotation not in (None, "None"):
        returned = next((sections(t)["Returns"] for t in texts if "Returns" in sections(t)), "")
        if not returned and (len(signature.parameters) > (owner is not None) or not any(texts)):
            found.append("the result is not described")
        elif ARRAY.search(returned.split("\n")[0]) and not SHAPE.search(returned):
            found.append("the result has no shape")
    return found


WITH_EXAMPLES = [name for name, (item, _) in PUBLIC.items() if ">>>" in (item.__doc__ or "")]


def test_every_public_parameter_and_result_is_documented():
    # Only `fit` and `load` make a Fit, so its constructor is no part of the interface.
    found = {name: faults(*parts) for name, parts in PUBLIC.items() if name != "Fit"}
    assert len(found) > 200
    assert [f"{name}: {fault}" for name, own in found.items() for fault in own] == []


def test_the_check_finds_each_kind_of_omission():
    def careless(values, window, seed) -> float:
        """Something.

        Parameters
        ----------
        values : array
            Some values.
        window : float
            How long.
        """

    assert faults(careless) == [
        "values has no shape",
        "window has no unit",
        "seed has no type or no description",
        "the result is not described",
    ]


def test_every_public_name_has_a_docstring():
    own = {name: item.__doc__ for name, (item, owner) in PUBLIC.items() if owner in (None, item)}
    assert [name for name, text in own.items() if not text] == []


def test_exported_modules_and_errors_have_docstrings_too():
    for name in pyrodyn.__all__:
        item = getattr(pyrodyn, name)
        for part in [item, *(getattr(item, inner) for inner in getattr(item, "__all__", ()))]:
            assert part.__doc__, part


@pytest.mark.parametrize("name", sorted({*ENTRY_POINTS, *WITH_EXAMPLES}))
def test_an_example_runs(name, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    names = {"pyrodyn": pyrodyn, "np": np, "pyro": pyro}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name][0].__doc__, names, name, None, 0)
    result = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert result.attempted and not result.failed
