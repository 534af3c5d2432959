import shutil
import subprocess

import pytest

from ..manual import code_of
from ..processes import ROOT, python

OUTSIDE = """
import pathlib, torch, torch_coredpp, torch_coredpp.evaluation.baselines
folder = pathlib.Path(torch_coredpp.__file__).parent
print(folder.parent.name, (folder / "py.typed").exists())
print(len(torch_coredpp.CoreDPP(3).fit(torch.randn(50, 4)).sample()))
"""


@pytest.fixture
def clone(tmp_path):
    folder = tmp_path / "clone"
    shutil.copytree(
        ROOT / "torch_coredpp", folder / "torch_coredpp", ignore=lambda *_: ["__pycache__"]
    )
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, folder)
    return folder


def wheel(clone):
    python("-m", "pip", "wheel", "--no-deps", "--no-build-isolation", "-w", "dist", ".", cwd=clone)
    return next((clone / "dist").glob("*-py3-none-any.whl"))


def git_url(clone):
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Test"]):
        subprocess.run([*git, *command], cwd=clone, check=True, capture_output=True)
    return f"git+{clone.as_uri()}"


@pytest.mark.parametrize("source", [wheel, git_url])
def test_it_installs_and_runs_outside_the_checkout(clone, tmp_path, source):
    site = tmp_path / "site"
    python("-m", "pip", "install", "--no-deps", "--no-build-isolation", "-t", site, source(clone))
    output = python("-c", code_of("README.md") + OUTSIDE, cwd=tmp_path, PYTHONPATH=str(site))
    assert output.split()[-3:] == ["site", "True", "3"]
