import ast
import graphlib
import importlib
import inspect
import re
import sys
from importlib.util import find_spec, resolve_name
from types import FunctionType

import torch_coredpp
from conftest import QUICK
from torch_coredpp.kernels.fitted import FittedKernel

from .processes import ROOT

PACKAGE = ROOT / "torch_coredpp"
# From the bottom up.
LAYERS = [
    "support",
    "shards",
    "items",
    "kdpp",
    "clusters",
    "coreset",
    "correction",
    "module",
    "duplicates",
    "selection",
    "layer",
    "evaluation",
    "sampler",
    "stream",
    "embedding",
    "vision",
    "integrations",
    "_compat",
]
# A kernel is fitted to rows, and `Items` joins the two.
IN_THE_LAYER_OF = {"kernels": "items", "saving": "support"}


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
    folder = module.split(".")[1]
    return LAYERS.index(IN_THE_LAYER_OF.get(folder, folder))


def test_imports_point_down_and_never_in_a_circle():
    graph = imports()
    del graph["torch_coredpp"]
    graphlib.TopologicalSorter(graph).prepare()
    assert "torch_coredpp.coreset.fit" in graph["torch_coredpp.module"]
    assert [(a, b) for a in graph for b in graph[a] if height(b) > height(a)] == []


def test_every_method_is_written_in_its_own_class():
    modules = [importlib.import_module(name) for name in imports() if "integrations." not in name]
    classes = {kind for module in modules for kind in vars(module).values() if is_our_class(kind)}
    assert torch_coredpp.CoreDPP in classes
    patched = []
    for kind in classes:
        for name, method in vars(kind).items():
            is_ours = inspect.isfunction(method) and method.__module__.startswith("torch_coredpp")
            if is_ours and method.__module__ != kind.__module__:
                patched.append(f"{kind.__name__}.{name}")
    assert patched == []


def is_our_class(value):
    return inspect.isclass(value) and value.__module__.startswith("torch_coredpp")


def files_whose_code_has(is_wanted):
    found = set()
    for path in PACKAGE.rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if any(is_wanted(node) for node in nodes):
            found.add(path.relative_to(PACKAGE).as_posix())
    return found


def test_only_two_files_call_torchs_collectives():
    def names_torch_distributed(node):
        is_code = isinstance(node, ast.Import | ast.ImportFrom | ast.Attribute)
        return is_code and re.search(r"torch(\.| import )distributed\b", ast.unparse(node))

    assert files_whose_code_has(names_torch_distributed) == {"items/ranks.py", "sampler/sharing.py"}


def test_no_algorithm_makes_its_own_ranks():
    def makes_ranks(node):
        return isinstance(node, ast.Call) and ast.unparse(node.func) == "Ranks"

    entrances = {"module.py", "coreset/fit.py", "selection/select.py", "sampler/sharing.py"}
    found = files_whose_code_has(makes_ranks)
    assert "items/data_set.py" in found
    assert {name for name in found if not name.startswith("items/")} <= entrances


def test_every_imported_module_has_a_spec():
    names = [name for name in sys.modules if name.startswith("torch_coredpp.")]
    assert "torch_coredpp.support.ranks" in names
    assert all(find_spec(name).name == name for name in names)


def test_the_fitted_kernel_stays_small():
    kinds = (FunctionType, classmethod, staticmethod, property)
    members = vars(FittedKernel).items()
    methods = [name for name, value in members if isinstance(value, kinds) and name[:2] != "__"]
    assert "submatrix" in methods
    assert len(methods) <= 20


def test_every_path_in_the_list_of_quick_tests_exists():
    assert [path for path in QUICK if not (ROOT / path).exists()] == []
