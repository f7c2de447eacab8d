"""Imports run one way, heavy libraries load late, and the public names exist."""

import ast
import re
import subprocess
import sys
from collections import defaultdict
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import torsionmix as tm

PACKAGE = Path(tm.__file__).parent
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
    if path.name != "__init__.py"
}
_MODELS = {"conformation", "mixture", "distribution", "structure"}
_MODELING = {"modeling", "relaxation", "loading", *_MODELS}
# Besides these, every package may import the top-level underscore modules.
MAY_IMPORT = {
    "distribution": set(),
    "structure": set(),
    "mixture": {"distribution"},
    "conformation": {"mixture", "distribution", "structure"},
    "loading": {"conformation", "mixture"},
    "relaxation": _MODELS,
    "modeling": {"relaxation", *_MODELS},
    "decoys": _MODELING,
    "completion": _MODELING,
    "inputs": {"mixture", "structure"},
    "analysis": {"inputs", "mixture", "distribution", "structure"},
    "plot": {"analysis", "inputs", *_MODELS},
    "cli": {"torsionmix", "plot", "analysis", "inputs", "decoys", "completion", *_MODELING},
    "__main__": {"cli"},
}
# The folders of a package, lowest first. Each may import only those before it.
FOLDERS = {
    "distribution": ["many_angles", "missing", "multimodal"],
    "mixture": ["data", "basins", "search"],
    "structure": ["tables", "selection", "writing", "reading", "building", "preparation"],
    "conformation": ["training"],
    "relaxation": ["kernels", "energy"],
    "modeling": ["loops", "side_chains"],
    "decoys": ["near_native", "de_novo"],
    "cli": ["arguments", "commands"],
}


@cache
def nodes_of(source):
    return list(ast.walk(ast.parse(source)))


@cache
def modules_imported(source):
    """Our modules that the source imports. The package's own __init__ is called "torsionmix"."""
    names = set()
    for node in nodes_of(source):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "use absolute imports"
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                path = PACKAGE.parent.joinpath(*inner.split("."))
                is_module = path.is_dir() or inner.removeprefix("torsionmix.") in MODULES
                names.add(inner if is_module else node.module)
    ours = {name for name in names if name.partition(".")[0] == "torsionmix"}
    return {name.removeprefix("torsionmix.") for name in ours}


@cache
def import_graph(depth):
    """Who imports whom, with module names cut to their first ``depth`` parts."""
    graph = defaultdict(set)
    for module, path in MODULES.items():
        own = ".".join(module.split(".")[:depth])
        imported = modules_imported(path.read_text(encoding="utf-8"))
        graph[own] |= {".".join(name.split(".")[:depth]) for name in imported} - {own}
    return dict(graph)


def modules_loaded_by(code):
    program = f"import sys\n{code}\nprint(*sys.modules)"
    output = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    return set(output.stdout.decode().split())


def test_the_check_sees_imports_inside_functions():
    source = "def f():\n    from torsionmix import cli\n    import torsionmix.plot.x"
    assert modules_imported(source) == {"cli", "plot.x"}
    assert modules_imported("from torsionmix import InputError") == {"torsionmix"}


def test_packages_import_one_way():
    for package, imported in import_graph(1).items():
        allowed = MAY_IMPORT.get(package, set())
        assert package in MAY_IMPORT or package.startswith("_")
        assert {name for name in imported if not name.startswith("_")} <= allowed, package


@pytest.mark.parametrize("package", FOLDERS)
def test_the_folders_of_a_package_import_one_way(package):
    folders = [f"{package}.{name}" for name in FOLDERS[package]]
    found = {f"{package}.{path.parent.name}" for path in PACKAGE.glob(f"{package}/*/__init__.py")}
    assert set(folders) == found
    for index, folder in enumerate(folders):
        assert not import_graph(2)[folder] & set(folders[index:]), folder


def test_importing_the_package_and_its_parser_loads_no_library():
    loaded = modules_loaded_by("import torsionmix.cli.main as main; main.build_parser()")
    assert not loaded & {"numpy", "pandas", "scipy", "sklearn", "matplotlib", "Bio"}


def test_fitting_loads_nothing_for_molecules_or_figures():
    loaded = modules_loaded_by("import torsionmix as tm; tm.VonMisesMixture().fit([[0.1], [0.3]])")
    assert "sklearn" in loaded
    assert not loaded & {"matplotlib", "Bio", "dask", "numba", "MDAnalysis"}


@pytest.mark.parametrize("depth", [2, 3], ids=["folders", "modules"])
def test_nothing_imports_in_a_circle(depth):
    assert "mixture.em" in list(TopologicalSorter(import_graph(depth)).static_order())


def underscore_names(package):
    """The private names that a package defines, and those that it takes from other objects."""
    defined, used = set(), set()
    for path in (PACKAGE / package).rglob("*.py"):
        for node in nodes_of(path.read_text(encoding="utf-8")):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                defined.add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                defined.add(node.id)
            elif isinstance(node, ast.Attribute):
                (defined if isinstance(node.ctx, ast.Store) else used).add(node.attr)
            elif isinstance(node, ast.ImportFrom) and node.module.startswith("torsionmix."):
                used |= {alias.name for alias in node.names}
    return [{n for n in names if re.match("_[^_]", n)} for names in (defined, used)]


def test_no_package_uses_the_underscore_names_of_another():
    names = {package: underscore_names(package) for package in MAY_IMPORT}
    ours = set().union(*(defined for defined, _ in names.values()))
    for package, (defined, used) in names.items():
        assert not (used - defined) & ours, package
