"""The scripts are run seldom, so a move in the package could break them unnoticed."""

import ast
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).parents[1] / "scripts"


@pytest.mark.parametrize(
    "path", sorted(SCRIPTS.rglob("*.py")), ids=lambda path: path.relative_to(SCRIPTS).as_posix()
)
def test_the_names_that_a_script_takes_from_the_package_exist(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("torsionmix"):
            names = [alias.name for alias in node.names]
            module = __import__(node.module, fromlist=names)
            assert not [name for name in names if not hasattr(module, name)], node.module
