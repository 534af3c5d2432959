"""The code in the README and the docs runs, their links lead somewhere, and no name is missing."""

import doctest
import importlib
import inspect
import re

import pytest
import torch

import hubconf
import torch_coredpp
from torch_coredpp import evaluation, kernels, vision
from torch_coredpp.evaluation import baselines

from .manual import PAGES, examples_in, printed_by
from .processes import ROOT


def without_numbers(text):
    """Another build of torch draws other items, so only the words around the numbers must hold."""
    return re.sub(r"[-+]?\d[\d.,]*(e[-+]\d+)?", " # ", text).split()


@pytest.mark.parametrize("name", [name for name in PAGES if examples_in(name)])
def test_the_code_runs_and_prints_what_the_page_shows(name, tmp_path):
    if name == "distributed.md":
        pytest.importorskip("lightning")
    for example, output in zip(examples_in(name), printed_by(name, tmp_path), strict=True):
        if "print(" in example["code"] or example["shown"] is not None:
            assert without_numbers(output) == without_numbers(example["shown"] or "")


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_to_files_and_headings(name):
    page = PAGES[name]
    prose = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for link in re.findall(r"\]\(([^):]+)\)", prose):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_site_lists_every_page():
    listed = PAGES["index.md"].read_text(encoding="utf-8").split()
    pages = {name.removesuffix(".md") for name in PAGES} - {"README", "index"}
    assert pages - set(listed) == set()


def in_the_reference():
    """The objects that docs/reference.rst has Sphinx make a page for."""
    found = []
    for line in (ROOT / "docs" / "reference.rst").read_text(encoding="utf-8").splitlines():
        if line.startswith(".. currentmodule::"):
            module = line.split()[-1]
        elif re.fullmatch(r"   ~?[\w.]+", line):
            parent, _, name = f"{module}.{line.strip(' ~')}".rpartition(".")
            found.append(getattr(importlib.import_module(parent), name))
    return found


def test_the_reference_covers_all_that_is_public():
    trainers = pytest.importorskip("torch_coredpp.integrations.transformers")
    modules = [torch_coredpp, evaluation, baselines, vision, trainers]
    public = [getattr(module, name) for module in modules for name in module.__all__]
    public.remove(kernels)
    public += [kernels.RBF, kernels.Cosine, kernels.Linear, kernels.Precomputed, hubconf.coredpp]
    documented = in_the_reference()
    assert [value for value in public if value not in documented] == []
    assert [value for value in documented if not value.__doc__] == []


def test_every_public_method_has_the_docstring_that_puts_it_in_the_reference():
    pytest.importorskip("transformers")
    missing = []
    for kind in filter(inspect.isclass, in_the_reference()):
        for name, member in inspect.getmembers(kind):
            function = getattr(member, "fget", member)
            is_ours = inspect.isfunction(function) and "torch_coredpp" in function.__module__
            if is_ours and not name.startswith("_") and not inspect.getdoc(member):
                missing.append(f"{kind.__name__}.{name}")
    assert missing == []


def test_every_entry_point_of_the_hub_is_listed_with_its_full_help():
    page = PAGES["install.md"].read_text(encoding="utf-8")
    entries = {name: value for name, value in vars(hubconf).items() if callable(value)}
    entries = {name: value for name, value in entries.items() if not name.startswith("_")}
    assert [name for name in entries if f'`"{name}"`' not in page] == []
    assert [name for name, entry in entries.items() if "Args:" not in entry.__doc__] == []


def test_the_example_of_the_hub_runs(monkeypatch):
    monkeypatch.chdir(ROOT)
    (example,) = doctest.DocTestFinder().find(hubconf.coredpp, globs={"torch": torch})
    assert tuple(doctest.DocTestRunner().run(example)) == (0, 3)
