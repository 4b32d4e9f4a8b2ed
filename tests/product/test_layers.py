import ast
from pathlib import Path

import pyro_trafo

PACKAGE = Path(pyro_trafo.__file__).parent
MAY_IMPORT = {
    "distributions": set(),
    "terms": set(),
    "design": {"distributions"},
    "data": {"terms", "design"},
    "formula": {"distributions", "terms", "design", "data"},
    "inference": {"distributions", "design"},
    "results": {"distributions", "terms", "design", "data", "formula", "inference"},
    "plots": {"distributions", "terms", "design", "data", "formula", "inference", "results"},
    "storage": {"distributions", "terms", "design", "data", "formula", "inference", "results"},
    "models": {"distributions", "terms", "design", "data", "formula", "inference", "results", "plots", "storage"},
}


def imports(path):
    package = path.relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            yield (*base, *(node.module or node.names[0].name).split("."))[0]


def test_imports_run_one_way():
    assert set(MAY_IMPORT) == {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    for layer, allowed in MAY_IMPORT.items():
        used = {name for path in (PACKAGE / layer).rglob("*.py") for name in imports(path)}
        assert used & set(MAY_IMPORT) <= allowed | {layer}, layer
        assert layer not in ("distributions", "design", "inference") or not used & {"pandas", "formulaic"}, layer
