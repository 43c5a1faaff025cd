"""Imports run one way, and the public API is what the reference lists."""

import ast
import re

import networkx as nx
import pytest
from support import ROOT

import pymc_graphs as pg

PACKAGE = ROOT / "pymc_graphs"
# Each layer may import itself and those named beside it. Private top-level modules are "shared".
ALLOWED = {
    "kernels": set(),
    "shared": {"kernels"},
    "datasets": set(),
    "simulate": {"kernels", "shared"},
    "distributions": {"kernels", "shared"},
    "steps": {"kernels", "shared", "distributions"},
    "modes": {"kernels", "shared", "distributions"},
    "stats": {"kernels", "shared", "distributions", "modes"},
    "sampling": {"shared", "distributions", "steps", "stats"},
    "models": set(),
    "workflows": {"kernels", "shared", "modes", "stats", "sampling", "models"},
    "plots": {"kernels", "shared", "modes", "stats"},
}
LABELLED_LIBRARIES = {"pymc", "pytensor", "pandas", "xarray", "networkx"}
MODULES = sorted(path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py")


def layer(name):
    return "shared" if name.startswith("_") else name.removesuffix(".py")


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = node.module.split(".") if isinstance(node, ast.ImportFrom) else []
            yield from ([*prefix, *alias.name.split(".")] for alias in node.names)


@pytest.mark.parametrize("name", ALLOWED)
def test_direction_of_imports(name):
    paths = [path for path in MODULES if layer(path.relative_to(PACKAGE).parts[0]) == name]
    found = [parts for path in paths for parts in imports(path)]
    assert paths
    ours = {layer(parts[1]) for parts in found if parts[0] == "pymc_graphs" and parts[1:]}
    assert ours <= {name, *ALLOWED[name]}
    if name == "kernels":
        assert not {parts[0] for parts in found} & LABELLED_LIBRARIES


def test_models_use_the_public_api_alone():
    trees = [
        ast.parse(path.read_text(encoding="utf-8")) for path in (PACKAGE / "models").glob("*.py")
    ]
    nodes = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Attribute))
    used = {node.attr for node in nodes if getattr(node.value, "id", None) == "pg"}
    assert {"GWishart"} <= used <= set(pg.__all__)


def test_no_import_circles():
    names = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in MODULES}
    graph = nx.DiGraph()
    for name, path in names.items():
        for parts in imports(path):
            targets = {".".join(parts), ".".join(parts[:-1])} & set(names)
            graph.add_edges_from((name, target) for target in targets)
    assert graph.number_of_edges() > 100
    assert list(nx.simple_cycles(graph)) == []


def test_every_module_has_a_layer():
    assert {layer(path.relative_to(PACKAGE).parts[0]) for path in MODULES} == set(ALLOWED)


@pytest.mark.parametrize("name", sorted(set(pg.__all__) - {"datasets", "simulate"}))
def test_see_also_names_the_public_api(name):
    section = getattr(pg, name).__doc__.split("See Also")[1].split("\n\n")[0]
    names = re.findall(r"\w+", " ".join(re.findall(r"^ *([\w, ]+) : ", section, re.M)))
    assert names
    assert set(names) <= set(pg.__all__) - {name}


def test_the_reference_lists_the_public_api():
    reference = (ROOT / "docs" / "api.rst").read_text(encoding="utf-8")
    assert [name for name in pg.__all__ if f"pymc_graphs.{name}\n" not in reference] == []
