import ast
import graphlib
from importlib.util import resolve_name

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
    folder = module.split(".")[1]
    # A kernel is fitted to rows, and `Items` joins the two, so those folders are one layer.
    if folder == "kernels":
        folder = "items"
    return LAYERS.index(folder)


def test_imports_point_down_and_never_in_a_circle():
    graph = imports()
    del graph["torch_coredpp"]
    graphlib.TopologicalSorter(graph).prepare()
    assert "torch_coredpp.coreset.fit" in graph["torch_coredpp.module"]
    assert [(a, b) for a in graph for b in graph[a] if height(b) > height(a)] == []


def files_that_name(word, *folders):
    """The package's files whose code, and not only their prose, uses the name `word`."""
    found = set()
    for path in PACKAGE.rglob("*.py"):
        name = path.relative_to(PACKAGE).as_posix()
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        names = {getattr(node, field, None) for node in nodes for field in ("id", "attr", "name")}
        if name.startswith(folders or "") and word in names:
            found.add(name)
    return found


def test_pickles_are_the_business_of_one_boundary():
    hooks = ("__getstate__", "__setstate__", "__reduce__", "__reduce_ex__")
    found = set().union(*(files_that_name(hook) for hook in hooks))
    # The scratch file is handed to a spawned worker, and never saved.
    assert found == {"saving.py", "_compat.py", "shards/scratch.py"}


def test_only_the_entrance_of_a_fit_knows_of_ranks():
    found = files_that_name("ranks", "module", "coreset/", "correction/")
    assert found == {"module.py", "coreset/fit.py"}
