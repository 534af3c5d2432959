import functools
import http.server
import shutil
import threading

import pytest
import torch
from safetensors.torch import save_file

from torch_coredpp.kernels import RBF

from ..oracles import rng
from ..processes import ROOT, python

load = functools.partial(torch.hub.load, str(ROOT), source="local")

FROM_A_BARE_CLONE = """
import sys, torch
# Only what the hub entry points declare may be needed.
sys.modules.update(dict.fromkeys(["scipy", "sklearn", "matplotlib", "torchvision", "safetensors"]))
sys.modules.update(dict.fromkeys(["pyarrow", "transformers"]))
torch.hub.set_dir(".")
options = dict(trust_repo=True, skip_validation=True)
print(*torch.hub.list("owner/repo:main", **options))
assert "k" in torch.hub.help("owner/repo:main", "coredpp", **options)
dpp = torch.hub.load("owner/repo:main", "coredpp", k=4, **options).fit(torch.randn(100, 5))
assert "owner_repo_main" in sys.modules["torch_coredpp"].__file__
assert dpp.sample(2, refine=1, embeddings=torch.randn(100, 5)).shape == (2, 4)
assert len(list(torch.hub.load("owner/repo:main", "batch_sampler", dpp, **options))) == 25
assert len(torch.hub.load("owner/repo:main", "select", torch.randn(100, 5), 7, **options)) == 7
load = lambda *arguments: torch.hub.load("owner/repo:main", *arguments, **options)
assert len(load("rerank", torch.randn(100, 5), torch.rand(100), 3)) == 3
assert load("deduplicate", torch.ones(9, 5)).keep.tolist() == [0]
assert load("nearest_picks", torch.eye(2), [1, 0]).tolist() == [1, 0]
assert load("diverse_top_k", 2)(torch.randn(3, 9, 5)).indices.shape == (3, 2)
assert load("diverse_pool", 2)(torch.randn(3, 9, 5)).sizes.sum() == 27
import numpy; numpy.save("rows.npy", numpy.eye(3))
assert len(load("select", load("shards", "rows.npy"), 2)) == 2
assert torch.equal(load("embed", torch.nn.Identity(), torch.eye(3)), torch.eye(3))
assert len(list(load("diverse_stream", torch.randn(30, 5), torch.stack, 4))) == 30
assert [len(piece) for piece in load("split", torch.eye(10), [0.7, 0.3], 0.9)] == [7, 3]
dataset = load("with_indices", range(100))
assert len(list(load("diverse_loader", dataset, torch.randn(100, 5), 4))) == 25
adaptive = load("adaptive_batch_sampler", 100, 4)
adaptive.observe(range(100), torch.randn(100, 5))
assert len(list(adaptive)) == 25
"""

IN_SPAWNED_WORKERS = """
import sys, torch
def home(items):
    return sys.modules["torch_coredpp"].__file__
if __name__ == "__main__":
    data = torch.hub.load("clone", "with_indices", range(2), source="local")
    options = dict(num_workers=1, multiprocessing_context="spawn", collate_fn=home)
    print(*torch.utils.data.DataLoader(data, 2, **options))
    data = torch.hub.load("clone", "diverse_stream", torch.eye(2), torch.stack, 2, source="local")
    print(*torch.utils.data.DataLoader(data, 2, **options))
"""


def test_a_bare_clone_serves_every_entry_point(tmp_path):
    clone = tmp_path / "owner_repo_main"
    shutil.copytree(ROOT / "torch_coredpp", clone / "torch_coredpp")
    shutil.copy(ROOT / "hubconf.py", clone)
    listed = python("-c", FROM_A_BARE_CLONE, cwd=tmp_path).split()
    assert listed == [
        "adaptive_batch_sampler",
        "batch_sampler",
        "coredpp",
        "deduplicate",
        "diverse_loader",
        "diverse_pool",
        "diverse_stream",
        "diverse_top_k",
        "embed",
        "embed_images",
        "nearest_picks",
        "rerank",
        "select",
        "shards",
        "split",
        "with_indices",
    ]


def test_a_dataset_from_the_hub_reaches_spawned_workers(tmp_path):
    clone = tmp_path / "clone"
    shutil.copytree(ROOT / "torch_coredpp", clone / "torch_coredpp")
    shutil.copy(ROOT / "hubconf.py", clone)
    (tmp_path / "train.py").write_text(IN_SPAWNED_WORKERS)
    assert python("train.py", cwd=tmp_path).count("clone") == 2


@pytest.fixture
def url(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize(("name", "save"), [("a.pt", torch.save), ("a.safetensors", save_file)])
def test_a_state_is_restored_from_a_path_a_url_or_a_dict(dpp, tmp_path, url, name, save):
    save(dpp.state_dict(), tmp_path / name)
    for state in (tmp_path / name, f"{url}/{name}", dpp.state_dict()):
        restored = load("coredpp", state=state)
        assert torch.equal(restored.sample(9, generator=rng()), dpp.sample(9, generator=rng()))
    with pytest.raises(ValueError, match="saved with k=4"):
        load("coredpp", k=5, state=tmp_path / name)


def test_images_are_embedded_by_a_torchvision_backbone():
    features = load("embed_images", torch.rand(3, 28, 28), weights=None, image_size=32)
    assert features.shape == (3, 512)


def test_a_learnt_bandwidth_is_restored_as_learnable(rows):
    dpp = load("coredpp", 4, kernel=RBF(learnable=True), seed=0).fit(rows)
    dpp.kernel.log_factor.data += 0.5
    restored = load("coredpp", state=dpp.state_dict())
    assert restored.kernel.learnable
    assert restored.rebuild(3 * rows).kernel.bandwidth == pytest.approx(dpp.kernel.bandwidth)
