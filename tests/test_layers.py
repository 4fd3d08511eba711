"""Imports point one way: down the list of layers, and never in a circle."""

import ast
from graphlib import TopologicalSorter

from tests.cohorts import ROOT

LAYERS = [
    {"__init__", "__main__", "api", "transforms", "databricks"},
    {"cli"},
    {"simulation"},
    {"analysis"},
    {"report"},
    {"intake"},
    {"stages"},
    {"storage"},
    {"spark"},
    {"records"},
    {"stats"},
    {"config", "datasets"},
    {"locations"},
    {"errors"},
]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "pairgee_spark").rglob("*.py")
}


def imports_of(module):
    """Every module that it imports, inside functions and for type checking too."""
    found = set()
    for node in ast.walk(ast.parse(FILES[module].read_text())):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            names = {f"{node.module}.{alias.name}" for alias in node.names}
            found |= {name if name in FILES else node.module for name in names}
    return found


def layer_of(module):
    name = [*module.split("."), "__init__"][1]
    return next(number for number, names in enumerate(LAYERS) if name in names)


IMPORTS = {module: imports_of(module) for module in FILES}
OWN = {module: imported & set(FILES) for module, imported in IMPORTS.items()}


def test_no_module_imports_from_a_layer_above_its_own():
    upwards = [(m, i) for m, imported in OWN.items() for i in imported if layer_of(i) < layer_of(m)]
    assert upwards == []


def test_there_is_no_circle():
    assert len(list(TopologicalSorter(OWN).static_order())) == len(FILES)


def test_the_statistics_take_plain_values():
    forbidden = ("pyspark", "pairgee_spark.config")
    kernels = [module for module in FILES if module.startswith("pairgee_spark.stats")]
    assert kernels
    assert [(m, i) for m in kernels for i in IMPORTS[m] if i.startswith(forbidden)] == []
