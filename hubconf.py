"""Entry points for torch.hub."""

import os as _os
import sys as _sys
import tempfile as _tempfile
from collections.abc import Mapping as _Mapping
from typing import Any as _Any

import torch as _torch

import torch_coredpp as _package
from torch_coredpp.vision import embed_images as _embed_images

dependencies = ["torch", "numpy", "tqdm"]

# torch.hub takes its own entry off the path after a load, but a spawned worker must import the
# package to unpickle a dataset, and it inherits this path.
_sys.path.append(_os.path.dirname(_os.path.abspath(__file__)))


def coredpp(
    k: int | None = None, num_cores: int | None = None, *, state: _Any = None, **options: _Any
) -> _package.CoreDPP:
    """A CoreDPP module: call `fit(embeddings)`, then `sample()`.

    Args:
        k: The size of a draw. Optional with `state`.
        num_cores: The number of parts.
        state: A `state_dict`, or the path or URL of one from `torch.save` or safetensors.
        **options: As for `torch_coredpp.CoreDPP`.
    """
    if state is None and k is None:
        raise ValueError("Pass k, the size of a draw, or state: a state_dict, its path or its URL.")
    dpp = _package.CoreDPP(1 if k is None else k, num_cores, **options)
    if state is not None:
        if not isinstance(state, _Mapping):
            state = _read_state(_os.fspath(state))
        dpp.load_state_dict(state)
        if k not in (None, dpp.k):
            raise ValueError(f"The state was saved with k={dpp.k}, not k={k}. Leave k out.")
    return dpp


def batch_sampler(
    dpp: _package.CoreDPP, *args: _Any, **options: _Any
) -> _package.CoreDPPBatchSampler:
    """A DataLoader's batch sampler. Arguments as for `torch_coredpp.CoreDPPBatchSampler`."""
    return _package.CoreDPPBatchSampler(dpp, *args, **options)


def diverse_loader(dataset: _Any, embeddings: _Any, batch_size: int, **options: _Any) -> _Any:
    """A DataLoader of diverse batches. Options as for `torch_coredpp.diverse_loader`."""
    return _package.diverse_loader(dataset, embeddings, batch_size, **options)


def diverse_stream(source: _Any, embed: _Any, batch_size: int, **options: _Any) -> _Any:
    """A stream whose runs of `batch_size` items are diverse, as `torch_coredpp.diverse_stream`."""
    return _package.diverse_stream(source, embed, batch_size, **options)


def adaptive_batch_sampler(
    num_items: int, batch_size: int, **options: _Any
) -> _package.AdaptiveBatchSampler:
    """A batch sampler that learns from `observe`, as `torch_coredpp.AdaptiveBatchSampler`."""
    return _package.AdaptiveBatchSampler(num_items, batch_size, **options)


def with_indices(dataset: _Any) -> _package.WithIndices:
    """A dataset whose item i is `(i, dataset[i])`, for the adaptive sampler's `observe`."""
    return _package.WithIndices(dataset)


def select(embeddings: _Any, k: _Any, **options: _Any) -> _torch.Tensor:
    """The indices of k diverse embeddings. Options as for `torch_coredpp.select`."""
    return _package.select(embeddings, k, **options)


def deduplicate(embeddings: _Any, threshold: float = 0.95, **options: _Any) -> _package.Duplicates:
    """What to keep, and what each other item copies, as `torch_coredpp.deduplicate`."""
    return _package.deduplicate(embeddings, threshold, **options)


def split(embeddings: _Any, shares: _Any, *args: _Any, **options: _Any) -> list[_torch.Tensor]:
    """Pieces of a data set with no near copies between them, as `torch_coredpp.split`."""
    return _package.split(embeddings, shares, *args, **options)


def nearest_picks(embeddings: _Any, picks: _Any, **options: _Any) -> _torch.Tensor:
    """Each item's nearest pick, as `torch_coredpp.nearest_picks`."""
    return _package.nearest_picks(embeddings, picks, **options)


def rerank(embeddings: _Any, scores: _Any, k: int, **options: _Any) -> _torch.Tensor:
    """The best k candidates that do not repeat one another, as `torch_coredpp.rerank`."""
    return _package.rerank(embeddings, scores, k, **options)


def diverse_top_k(k: int, **options: _Any) -> _package.DiverseTopK:
    """A layer that picks k diverse items from each set, as `torch_coredpp.DiverseTopK`."""
    return _package.DiverseTopK(k, **options)


def diverse_pool(k: int, **options: _Any) -> _package.DiversePool:
    """A layer that pools each set into k parts with their sizes, as `torch_coredpp.DiversePool`."""
    return _package.DiversePool(k, **options)


def shards(source: _Any, **options: _Any) -> _package.Shards:
    """A folder of .npy or Parquet files as one set of rows, as `torch_coredpp.Shards`."""
    return _package.Shards(source, **options)


def embed(model: _Any, dataset: _Any, **options: _Any) -> _Any:
    """A model's outputs on a dataset, in the dataset's order, as `torch_coredpp.embed`."""
    return _package.embed(model, dataset, **options)


def embed_images(dataset: _Any, backbone: str = "resnet18", **options: _Any) -> _Any:
    """Features of images from a torchvision backbone, as `torch_coredpp.vision.embed_images`."""
    return _embed_images(dataset, backbone, **options)


def _read_state(location: str) -> _Any:
    if "://" in location:
        # torch caches by file name alone, which would serve one URL's state for another's.
        with _tempfile.TemporaryDirectory() as folder:
            path = _os.path.join(folder, _os.path.basename(location.partition("?")[0]) or "state")
            _torch.hub.download_url_to_file(location, path, progress=False)
            return _read_state(path)
    if location.endswith(".safetensors"):
        from safetensors.torch import load

        with open(location, "rb") as file:
            return load(file.read())
    return _torch.load(location, map_location="cpu", weights_only=True)
