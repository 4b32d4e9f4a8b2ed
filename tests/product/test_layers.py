import ast
import graphlib
from collections import Counter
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
    "partitions": {"distributions", "terms", "design", "data", "formula", "inference", "results"},
}
MAY_IMPORT["models"] = set(MAY_IMPORT)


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


FILES = {path: ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}


def imported_files(path):
    """Also those that are imported inside functions, or for type checking alone."""
    for node in ast.walk(FILES[path]):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for alias in node.names:
                candidates = base / f"{alias.name}.py", base / alias.name / "__init__.py"
                yield next(one for one in (*candidates, base.with_suffix(".py"), base / "__init__.py") if one in FILES)


def test_no_files_import_each_other_in_a_circle():
    graph = {path: set(imported_files(path)) for path in FILES}
    assert sum(map(len, graph.values())) > len(FILES)
    graphlib.TopologicalSorter(graph).prepare()


def private_reaches(tree):
    """Private names that a file imports, or uses on another object than `self` without defining them."""
    nodes = list(ast.walk(tree))
    defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    defined |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    own = [node for node in attributes if ast.unparse(node.value) in ("self", "cls", "super()")]
    defined |= {node.attr for node in own if isinstance(node.ctx, ast.Store)}
    names = [node.attr for node in attributes if node not in own and node.attr not in defined]
    names += [alias.name for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names]
    named_tuple_methods = ("_replace", "_asdict", "_fields")
    return [name for name in names if name[0] == "_" and not name.endswith("__") and name not in named_tuple_methods]


def test_files_keep_out_of_each_others_private_names():
    assert private_reaches(ast.parse("from a import _b\nc._d\nself._e")) == ["_d", "_b"]
    reaches = [f"{path.name}: {name}" for path, tree in FILES.items() for name in private_reaches(tree)]
    assert len(reaches) <= 25, reaches


def test_no_folder_is_crowded():
    assert max(Counter(path.parent for path in FILES).values()) <= 18


def test_dask_is_imported_only_inside_functions():
    for path, tree in FILES.items():
        top = [ast.unparse(node) for node in tree.body if isinstance(node, ast.Import | ast.ImportFrom)]
        assert not [line for line in top if line.split()[1].split(".")[0] in ("dask", "distributed")], path
