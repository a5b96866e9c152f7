"""The package's files import each other in no circle, not even for their types."""

import ast
import graphlib

from harness import ROOT

PACKAGE = ROOT / "client/python/headfirst"


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            for name in [node.module] if node.module else [alias.name for alias in node.names]:
                target = path.parents[node.level - 1] / name.replace(".", "/")
                yield target / "__init__.py" if target.is_dir() else target.with_suffix(".py")


def test_the_files_have_an_order():
    graph = {path: set(imported_by(path)) for path in PACKAGE.rglob("*.py")}
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index(PACKAGE / "_queue.py") < order.index(PACKAGE / "_client.py")
