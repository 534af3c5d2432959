"""The code in the README and the docs runs, page by page, and their links lead somewhere."""

import re

import pytest

import hubconf
import torch_coredpp
from torch_coredpp import (
    DPP,
    KDPP,
    AdaptiveBatchSampler,
    CoreDPP,
    CoreDPPBatchSampler,
    CorrectedDPP,
    evaluation,
)
from torch_coredpp.evaluation import baselines

from . import manual
from .manual import PAGES, code_of
from .processes import ROOT, python, torchrun

pytest.importorskip("lightning")


@pytest.mark.parametrize("name", [name for name in PAGES if code_of(name)])
def test_the_code_runs(name, tmp_path):
    if manual.SENTENCE_ENCODER in code_of(name):
        # A folder of the model's name is found before the hub is asked.
        manual.write_sentence_encoder(tmp_path / manual.SENTENCE_ENCODER)
    if "FashionMNIST" in code_of(name):
        manual.write_fashion_mnist(tmp_path / "data")
    script = tmp_path / "page.py"
    script.write_text(
        f"import torch\ntorch.manual_seed(0)\n{code_of(name)}\nprint('finished')", "utf-8"
    )
    options = {"cwd": tmp_path, "PYTHONPATH": str(ROOT)}
    ranks = 2 if name == "distributed.md" else 1
    output = torchrun(ranks, script, **options) if ranks > 1 else python(script, **options)
    assert output.count("finished") == ranks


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


def test_the_api_page_lists_all_that_is_public():
    text = PAGES["api.md"].read_text(encoding="utf-8")
    entries = [
        name for name in vars(hubconf) if not name.startswith("_") and name != "dependencies"
    ]
    names = [*torch_coredpp.__all__, *evaluation.__all__, *baselines.__all__, *entries]
    for kind in (CoreDPP, CorrectedDPP, AdaptiveBatchSampler, CoreDPPBatchSampler, KDPP, DPP):
        names += [name for name in vars(kind) if not name.startswith("_") and name != "extra_repr"]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []
