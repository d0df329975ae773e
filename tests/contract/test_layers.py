"""The source keeps its layers, and no private name crosses a package."""

import ast
from collections import Counter, defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

from pyrodyn.site_names import CONVENTIONS

ROOT = Path(__file__).parents[2]
LAYERS = [
    "_utils kernels textbook site_names",
    "data",
    "distributions prepare simulate datasets",
    "priors",
    "defaults",  # the one file in models/ that the parts import
    "observations dynamics nn analysis",
    "tracing plot",
    "latents",
    "training",
    "core",
    "provisional",
    "guides",
    "models inference",
    "results",
    "fitting report",
    "selection",
    "pipelines",
    "cli __main__",
]
LEVEL = {name: i for i, names in enumerate(LAYERS) for name in names.split()}
HOMES = {"InputError": "_utils", "HMM": "models", "defaults": "defaults"}  # imported from above
ENGINE = ("core", "tracing", "inference", "results", "fitting", "selection")


def sources():
    """(package, path, syntax tree) for every file but the root's."""
    paths = {*ROOT.glob("pyrodyn/**/*.py"), *ROOT.glob("models/*.py"), *ROOT.glob("guides/*.py")}
    for path in sorted(paths - {ROOT / "pyrodyn" / "__init__.py"}):
        name = path.relative_to(ROOT).as_posix().removeprefix("pyrodyn/")
        package = "defaults" if name == "models/defaults.py" else name.split("/")[0]
        yield package.removesuffix(".py"), name, ast.parse(path.read_text("utf-8"))


def imports(tree):
    """(package, name) for everything imported from pyrodyn."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "pyrodyn":
            for alias in node.names:
                home = (*node.module.split(".")[1:], alias.name)[0]
                yield HOMES.get(alias.name, home), alias.name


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
        if (
            package in ("inference", "results", "fitting", "core")
            and path != "results/io/config.py"
        ):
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
    for folder in ("models", "guides", "pyrodyn/textbook"):
        assert {path.name for path in (ROOT / folder).glob("*.py")} - {"defaults.py"} == names


def site_name_tests(tree):
    """Comparisons with a usual site's name, and look-ups by one."""
    for node in ast.walk(tree):
        is_lookup = isinstance(node, ast.Call) and getattr(node.func, "attr", "") == "get"
        if isinstance(node, ast.Compare) or is_lookup:
            yield from (n.value for n in ast.walk(node) if getattr(n, "value", 0) in [*CONVENTIONS])


def class_tests(tree):
    """The names of the classes that isinstance is asked about."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance":
            yield from (n.id for n in ast.walk(node.args[1]) if isinstance(n, ast.Name))


def test_the_engine_tests_no_sites_name_and_no_parts_class():
    files = list(sources())
    of_parts = ("models", "guides", "observations", "dynamics", "latents", "training")
    parts = {
        node.name
        for package, _, tree in files
        for node in tree.body
        if package in of_parts and isinstance(node, ast.ClassDef)
    }
    for package, path, tree in files:
        if package in ENGINE:
            assert not list(site_name_tests(tree)), path
            # Model checks its argument, and the Categorical that is tested for is torch's.
            assert not (parts - {"Observation", "Categorical"}) & set(class_tests(tree)), path
    careless = ast.parse('if name == "mean" or isinstance(latents, Amortised): values.get("df")')
    assert [*site_name_tests(careless), *class_tests(careless)] == ["mean", "df", "Amortised"]


def test_no_two_classes_share_a_name():
    nodes = (node for _, _, tree in sources() for node in ast.walk(tree))
    counts = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


def test_the_protocol_and_what_it_rests_on_import_in_no_circle():
    graph = {}
    for package, path, tree in sources():
        if package in ("core", "training", "latents", "tracing"):
            nodes = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
            graph["pyrodyn." + path.removesuffix(".py").replace("/", ".")] = {
                name
                for node in nodes
                for name in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
            }
    order = list(TopologicalSorter(graph).static_order())  # raises at a circle
    assert order.index("pyrodyn.core.guide") < order.index("pyrodyn.core.model")
