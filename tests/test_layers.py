"""Imports run one way, and the public API is what the reference lists."""

import ast
import re

import networkx as nx
import pytest
from support import ROOT

import pymc_graphs as pg

PACKAGE = ROOT / "pymc_graphs"
# Each layer may import itself and those named beside it. Only the root may import them all.
BASE = {"kernels", "backend", "tables"}
ALLOWED = {
    "kernels": set(),
    "backend": set(),
    "datasets": set(),
    "tables": {"kernels", "backend"},
    "simulate": BASE,
    "distributions": BASE,
    "analysis": {*BASE, "distributions"},
    "step": {*BASE, "distributions", "analysis"},
    "components": {*BASE, "distributions", "analysis", "step"},
    "modes": {*BASE, "distributions"},
    "stats": {*BASE, "distributions", "modes"},
    "plots": {*BASE, "distributions", "modes", "stats"},
    "sampling": {"backend", "tables", "distributions", "analysis", "step", "stats"},
    "study": {*BASE, "distributions", "components", "modes", "stats", "sampling"},
    "estimator": {*BASE, "modes", "stats", "study"},
    "finance": {"stats", *BASE, "distributions", "components", "sampling"},
}
LABELLED_LIBRARIES = {"pymc", "pytensor", "pandas", "xarray", "networkx"}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted(PACKAGE.rglob("*.py"))
}


def layer(module):
    """Return the layer of one of our modules, which for the root is its own name."""
    return module.removeprefix("pymc_graphs.").split(".")[0]


def modules_of(name):
    return [module for module in MODULES if layer(module) == name]


def syntax(module):
    return ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8")))


def imports(module):
    """Yield the modules that one imports. A name from the root counts as the root."""
    for node in syntax(module):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                child = f"{node.module}.{alias.name}"
                yield child if child in MODULES else node.module


@pytest.mark.parametrize("name", ALLOWED)
def test_direction_of_imports(name):
    imported = {target for module in modules_of(name) for target in imports(module)}
    assert imported
    assert {layer(target) for target in imported & set(MODULES)} <= {name, *ALLOWED[name]}
    if name == "kernels":
        assert not {target.split(".")[0] for target in imported} & LABELLED_LIBRARIES


def test_the_step_reads_no_graph():
    imported = {target for module in modules_of("step") for target in imports(module)}
    assert not [target for target in imported if re.match(r"pytensor|.*\.symbolic", target)]
    nodes = (node for module in modules_of("step") for node in syntax(module))
    assert "owner" not in {node.attr for node in nodes if isinstance(node, ast.Attribute)}


def test_no_import_circles():
    graph = nx.DiGraph(
        (module, target) for module in MODULES for target in imports(module) if target in MODULES
    )
    assert graph.number_of_edges() > 100
    assert graph.out_degree("pymc_graphs") > 10
    assert list(nx.simple_cycles(graph)) == []


def test_every_module_has_a_layer():
    assert set(map(layer, MODULES)) == {"pymc_graphs", *ALLOWED}


@pytest.mark.parametrize("name", sorted(set(pg.__all__) - {"datasets", "simulate"}))
def test_see_also_names_the_public_api(name):
    section = getattr(pg, name).__doc__.split("See Also")[1].split("\n\n")[0]
    names = re.findall(r"\w+", " ".join(re.findall(r"^ *([\w, ]+) : ", section, re.M)))
    assert names
    assert set(names) <= set(pg.__all__) - {name}


def test_the_reference_lists_the_public_api():
    reference = (ROOT / "docs" / "api.rst").read_text(encoding="utf-8")
    assert [name for name in pg.__all__ if f"pymc_graphs.{name}\n" not in reference] == []
