"""Imports point down the layers, and public names are documented."""

import ast
import graphlib
import inspect
from pathlib import Path

import pytest

import switchrr as srr
from switchrr.cli.arguments import MEASURE_OPTIONS
from switchrr.core.measures import MEASURES

PACKAGE = Path(srr.__file__).parent
LAYERS = [
    {"errors"},
    {"core"},
    {"formatting", "datasets"},
    {"data"},
    {"results"},
    {"transport", "mechanisms", "files"},
    {"tables", "imputations"},
    {"regression", "trials", "meta"},
    {"cli"},
    {"__main__", "__init__"},
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}


@pytest.mark.parametrize("path", sorted(PACKAGE.rglob("*.py")), ids=lambda path: path.name)
def test_imports_point_down(path):
    own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
    tree = ast.parse(path.read_text(encoding="utf-8"))
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    assert not any(node.level for node in imports)
    for node in imports:
        parts = node.module.split(".")
        if parts[0] == "statsmodels":
            assert not any(name.startswith("_") for name in parts + [a.name for a in node.names])
        if parts[0] == "switchrr":
            used = parts[1:2] or [each.name for each in node.names if each.name in HEIGHT]
            assert all(each == own or HEIGHT[each] < HEIGHT[own] for each in used), node.module


def test_there_are_few_top_folders():
    assert len(list(PACKAGE.glob("*/__init__.py"))) <= 12


def modules_imported_by(path):
    """Inside functions and for type checkers too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("switchrr."):
            stem = PACKAGE.parent.joinpath(*node.module.split("."))
            stems = [stem / alias.name for alias in node.names] if stem.is_dir() else [stem]
            yield from (each.with_suffix(".py") for each in stems)


def test_no_modules_import_each_other():
    graph = {path: set(modules_imported_by(path)) for path in PACKAGE.rglob("*.py")}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)


def public_objects():
    for name in srr.__all__:
        found = getattr(srr, name)
        if inspect.ismodule(found):
            yield from (getattr(found, inner) for inner in found.__all__)
        else:
            yield found


@pytest.mark.parametrize("public", list(public_objects()), ids=lambda public: public.__name__)
def test_public_names_have_an_example(public):
    assert ">>>" in public.__doc__


@pytest.mark.parametrize("path", sorted(PACKAGE.rglob("*.py")), ids=lambda path: path.name)
def test_no_code_compares_a_measures_name(path):
    """It asks the measure instead. A prediction's which="theta" names no measure."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Compare) and ast.unparse(node.left) != "which":
            words = {each.value for each in ast.walk(node) if isinstance(each, ast.Constant)}
            is_lookup = any(isinstance(each, ast.Subscript | ast.Call) for each in ast.walk(node))
            assert is_lookup or not words & set(MEASURES), ast.unparse(node)


def test_the_commands_have_a_flag_for_each_measure():
    assert {name: each.full_name for name, each in MEASURES.items()} == MEASURE_OPTIONS
