"""One module stands between the package and formulaic."""

import ast
from pathlib import Path

import pytest

import robust_xp as rxp

PACKAGE = Path(rxp.__file__).parent


def imports_formulaic(node):
    match node:
        case ast.Import(names=names):
            return any(alias.name.partition(".")[0] == "formulaic" for alias in names)
        case ast.ImportFrom(module=str(module)):
            return module.partition(".")[0] == "formulaic"
    return False


def reads_its_metadata(node):
    """As an attribute, or by a string for `getattr`."""
    name = getattr(node, "attr", None) or getattr(node, "value", None)
    return isinstance(name, str) and name.startswith("__formulaic")


@pytest.mark.parametrize("uses_formulaic", [imports_formulaic, reads_its_metadata])
def test_only_one_module_uses_formulaic(uses_formulaic):
    found = [
        path.name
        for path in PACKAGE.rglob("*.py")
        if any(map(uses_formulaic, ast.walk(ast.parse(path.read_text(encoding="utf-8")))))
    ]
    assert found == ["formulaic_compat.py"]
