"""Records are built by keyword, so that a reader sees which value is which."""

import ast
from pathlib import Path

import robust_xp as rxp

PACKAGE = Path(rxp.__file__).parent
TREES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}


def record_sizes():
    """The number of fields of each named tuple and dataclass, by its name."""
    classes = [n for tree in TREES.values() for n in ast.walk(tree) if isinstance(n, ast.ClassDef)]
    sizes = {}
    for node in classes:
        marks = " ".join(map(ast.unparse, [*node.bases, *node.decorator_list]))
        if "NamedTuple" in marks or "dataclass" in marks:
            fields = [line for line in node.body if isinstance(line, ast.AnnAssign)]
            size = sum("ClassVar" not in ast.unparse(field.annotation) for field in fields)
            sizes[node.name] = max(size, sizes.get(node.name, 0))
    return sizes


def test_records_of_several_fields_are_built_by_keyword():
    sizes = record_sizes()
    assert sizes["Solution"] > 1
    by_position = [
        f"{path.relative_to(PACKAGE)}:{node.lineno} {node.func.id}"
        for path, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
        if node.args and sizes.get(node.func.id, 0) > 1
    ]
    assert not by_position, "\n".join(by_position)
