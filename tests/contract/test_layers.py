"""The source keeps its layers, and no private name crosses a package."""

import ast
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parents[2]
LAYERS = [
    "_utils kernels textbook",
    "data",
    "distributions prepare simulate datasets",
    "observations priors dynamics nn analysis",
    "tracing plot",
    "latents",
    "training",
    "core",
    "guides",
    "models inference",
    "results",
    "fitting report",
    "selection",
    "pipelines",
    "cli __main__",
]
LEVEL = {name: i for i, names in enumerate(LAYERS) for name in names.split()}


def sources():
    """(package, path, syntax tree) for every file but the root's."""
    paths = {*ROOT.glob("pyrodyn/**/*.py"), *ROOT.glob("models/*.py"), *ROOT.glob("guides/*.py")}
    for path in sorted(paths - {ROOT / "pyrodyn" / "__init__.py"}):
        name = path.relative_to(ROOT).as_posix().removeprefix("pyrodyn/")
        yield name.split("/")[0].removesuffix(".py"), name, ast.parse(path.read_text("utf-8"))


def imports(tree):
    """(package, name) for everything imported from pyrodyn."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "pyrodyn":
            for alias in node.names:
                yield (*node.module.split(".")[1:], alias.name)[0], alias.name


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def private_crossings(files):
    """Private names that one package imports, reads, sets or overrides, and another defines."""
    defined, used = defaultdict(set), []
    for package, path, tree in files:
        for home, name in imports(tree):
            if is_private(name) and home != package:
                yield f"{path} imports {name}"
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and is_private(node.attr):
                if isinstance(node.ctx, ast.Store) and getattr(node.value, "id", "") == "self":
                    defined[node.attr].add(package)
                else:
                    used.append((package, path, node.attr))
            for member in node.body if isinstance(node, ast.ClassDef) else ():
                targets = getattr(member, "targets", [getattr(member, "target", member)])
                for name in (getattr(t, "id", getattr(t, "name", "")) for t in targets):
                    defined[name].add(package)
    for package, path, name in used:
        if defined[name] and package not in defined[name]:
            yield f"{path} uses {name}"


def test_imports_run_one_way():
    for package, path, tree in sources():
        for home, _ in imports(tree):
            assert LEVEL[home] <= LEVEL[package], f"{path} imports {home}"


def test_inference_and_results_never_ask_which_model_they_have():
    for package, path, tree in sources():
        if package in ("inference", "results", "fitting", "core") and path != "results/config.py":
            assert "models" not in {home for home, _ in imports(tree)}, path


def test_no_private_name_crosses_a_package():
    assert not list(private_crossings(list(sources())))


def test_that_test_can_fail():
    files = [
        ("a", "a.py", ast.parse("class A:\n def _hook(self): ...")),
        ("b", "b.py", ast.parse("from pyrodyn.a import _helper\nmodel._hook()")),
    ]
    assert list(private_crossings(files)) == ["b.py imports _helper", "b.py uses _hook"]


def test_each_model_has_one_file_in_each_place():
    names = {"hmm.py", "dynemo.py", "dyneste.py", "mdynemo.py", "wishart_mixture.py", "__init__.py"}
    for folder in ("models", "pyrodyn/textbook"):
        assert {path.name for path in (ROOT / folder).glob("*.py")} == names
    assert {path.name for path in (ROOT / "guides").glob("*.py")} >= names
