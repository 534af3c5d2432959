import ast
import graphlib
from importlib.util import resolve_name

from .processes import ROOT

PACKAGE = ROOT / "torch_coredpp"
# From the bottom up.
LAYERS = [
    "support",
    "kernels",
    "items",
    "kdpp",
    "clusters",
    "coreset",
    "correction",
    "module",
    "selection",
    "layer",
    "evaluation",
    "sampler",
    "stream",
    "embedding",
    "vision",
    "integrations",
    "saving",
    "_compat",
]


def imports():
    graph = {}
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        targets = graph[".".join(parts).removesuffix(".__init__")] = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = resolve_name("." * node.level + (node.module or ""), ".".join(parts[:-1]))
                targets.update([base] if node.module else (f"{base}.{a.name}" for a in node.names))
    return graph


def height(module):
    return LAYERS.index(module.split(".")[1])


def test_imports_point_down_and_never_in_a_circle():
    graph = imports()
    del graph["torch_coredpp"]
    graphlib.TopologicalSorter(graph).prepare()
    assert "torch_coredpp.coreset.fit" in graph["torch_coredpp.module"]
    assert [(a, b) for a in graph for b in graph[a] if height(b) > height(a)] == []
