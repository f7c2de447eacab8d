"""Imports run one way, heavy libraries load late, and the public names exist."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import torsionmix as tm

PACKAGE = Path(tm.__file__).parent
MAY_IMPORT = {
    "distribution": set(),
    "structure": set(),
    "mixture": {"distribution"},
    "conformation": {"mixture", "distribution", "structure"},
    "plot": {"conformation", "mixture", "distribution", "structure"},
    "cli": {"plot", "conformation", "mixture", "distribution", "structure"},
}


def subpackages_imported(source):
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "use absolute imports"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    return {name.split(".")[1] for name in names if name.startswith("torsionmix.")} & {*MAY_IMPORT}


def modules_loaded_by(code):
    program = f"import sys\n{code}\nprint(*sys.modules)"
    output = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    return set(output.stdout.decode().split())


def test_the_check_sees_imports_inside_functions():
    source = "def f():\n    from torsionmix import cli\n    import torsionmix.plot.x"
    assert subpackages_imported(source) == {"cli", "plot"}


@pytest.mark.parametrize("name", MAY_IMPORT)
def test_imports_run_one_way(name):
    for path in (PACKAGE / name).rglob("*.py"):
        imported = subpackages_imported(path.read_text(encoding="utf-8"))
        assert imported <= MAY_IMPORT[name] | {name}, path


def test_importing_the_package_and_its_parser_loads_no_library():
    loaded = modules_loaded_by("import torsionmix.cli.main as main; main.build_parser()")
    assert not loaded & {"numpy", "pandas", "scipy", "sklearn", "matplotlib", "Bio"}


def test_fitting_loads_nothing_for_molecules_or_figures():
    loaded = modules_loaded_by("import torsionmix as tm; tm.VonMisesMixture().fit([[0.1], [0.3]])")
    assert "sklearn" in loaded
    assert not loaded & {"matplotlib", "Bio", "dask", "numba", "MDAnalysis"}


@pytest.mark.parametrize("name", tm.__all__)
def test_public_names_are_documented(name):
    assert getattr(tm, name).__doc__
