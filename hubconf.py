"""Entry points for torch.hub. It would list any other public name too, so imports are private."""

import inspect as _inspect
import os as _os
import sys as _sys
import tempfile as _tempfile
from collections.abc import Callable as _Callable
from collections.abc import Mapping as _Mapping
from typing import Any as _Any
from typing import TypeVar as _TypeVar

import torch as _torch

import torch_coredpp as _package
from torch_coredpp.vision import embed_images as _embed_images

dependencies = ["torch", "numpy", "tqdm"]

# torch.hub takes its own entry off the path after a load, but a spawned worker must import the
# package to unpickle a dataset, and it inherits this path.
_sys.path.append(_os.path.dirname(_os.path.abspath(__file__)))

_Entry = _TypeVar("_Entry", bound=_Callable[..., _Any])


def _with_help_of(original: _Any) -> _Callable[[_Entry], _Entry]:
    """Append the docstring of `original`, since `torch.hub.help` shows only the entry point's."""

    def append(entry: _Entry) -> _Entry:
        entry.__doc__ = f"{entry.__doc__}\n\n{_inspect.getdoc(original)}"
        return entry

    return append


def coredpp(
    k: int | None = None, num_cores: int | None = None, *, state: _Any = None, **options: _Any
) -> _package.CoreDPP:
    """Make a `CoreDPP`, the module that draws diverse subsets, or restore a saved one.

    A new module needs `fit(embeddings)` before `sample()`. A restored module can draw at once.

    Args:
        k: The number of items in a draw. Leave it out when you pass `state`.
        num_cores: How many parts of similar items a fit makes. The default is max(4k, 64).
        state: A module's `state_dict`, or the path or URL of a file that holds one. The file may
            come from `torch.save` or from safetensors.
        **options: Any other arguments of `torch_coredpp.CoreDPP`, such as `kernel` and `seed`.

    Returns:
        The module.

    Raises:
        ValueError: If neither `k` nor `state` is given, or the state was saved with another k.
        RuntimeError: If the state is damaged, or comes from a newer release.

    Example:
        >>> dpp = torch.hub.load(".", "coredpp", k=4, source="local")  # "." is a clone.
        >>> saved = dpp.fit(torch.eye(10)).state_dict()
        >>> torch.hub.load(".", "coredpp", state=saved, source="local").sample().shape
        torch.Size([4])
    """
    if state is None:
        if k is None:
            raise ValueError(
                "Pass k, the size of a draw, or state: a state_dict, its path or its URL."
            )
        return _package.CoreDPP(k, num_cores, **options)
    if not isinstance(state, _Mapping):
        state = _read_state(_os.fspath(state))
    # Only a learnable factor is saved with a dimension.
    is_learnable = getattr(state.get("kernel.log_factor"), "ndim", 0) == 1
    if is_learnable and options.get("kernel", "rbf") == "rbf":
        options["kernel"] = _package.kernels.RBF(learnable=True, device=options.get("device"))
    dpp = _package.CoreDPP(1 if k is None else k, num_cores, **options)
    dpp.load_state_dict(state)
    if k not in (None, dpp.k):
        raise ValueError(f"The state was saved with k={dpp.k}, not k={k}. Leave k out.")
    return dpp


@_with_help_of(_package.CoreDPPBatchSampler)
def batch_sampler(
    dpp: _package.CoreDPP, *args: _Any, **options: _Any
) -> _package.CoreDPPBatchSampler:
    """Make a `torch_coredpp.CoreDPPBatchSampler` with these arguments."""
    return _package.CoreDPPBatchSampler(dpp, *args, **options)


@_with_help_of(_package.diverse_loader)
def diverse_loader(dataset: _Any, embeddings: _Any, batch_size: int, **options: _Any) -> _Any:
    """Call `torch_coredpp.diverse_loader` with these arguments."""
    return _package.diverse_loader(dataset, embeddings, batch_size, **options)


@_with_help_of(_package.diverse_stream)
def diverse_stream(source: _Any, embed: _Any, batch_size: int, **options: _Any) -> _Any:
    """Call `torch_coredpp.diverse_stream` with these arguments."""
    return _package.diverse_stream(source, embed, batch_size, **options)


@_with_help_of(_package.AdaptiveBatchSampler)
def adaptive_batch_sampler(
    num_items: int, batch_size: int, **options: _Any
) -> _package.AdaptiveBatchSampler:
    """Make a `torch_coredpp.AdaptiveBatchSampler` with these arguments."""
    return _package.AdaptiveBatchSampler(num_items, batch_size, **options)


@_with_help_of(_package.WithIndices)
def with_indices(dataset: _Any) -> _package.WithIndices:
    """Make a `torch_coredpp.WithIndices` with these arguments."""
    return _package.WithIndices(dataset)


@_with_help_of(_package.select)
def select(embeddings: _Any, k: _Any, **options: _Any) -> _torch.Tensor:
    """Call `torch_coredpp.select` with these arguments."""
    return _package.select(embeddings, k, **options)


@_with_help_of(_package.deduplicate)
def deduplicate(embeddings: _Any, threshold: float = 0.95, **options: _Any) -> _package.Duplicates:
    """Call `torch_coredpp.deduplicate` with these arguments."""
    return _package.deduplicate(embeddings, threshold, **options)


@_with_help_of(_package.split)
def split(embeddings: _Any, shares: _Any, *args: _Any, **options: _Any) -> list[_torch.Tensor]:
    """Call `torch_coredpp.split` with these arguments."""
    return _package.split(embeddings, shares, *args, **options)


@_with_help_of(_package.nearest_picks)
def nearest_picks(embeddings: _Any, picks: _Any, **options: _Any) -> _torch.Tensor:
    """Call `torch_coredpp.nearest_picks` with these arguments."""
    return _package.nearest_picks(embeddings, picks, **options)


@_with_help_of(_package.rerank)
def rerank(embeddings: _Any, scores: _Any, k: int, **options: _Any) -> _torch.Tensor:
    """Call `torch_coredpp.rerank` with these arguments."""
    return _package.rerank(embeddings, scores, k, **options)


@_with_help_of(_package.DiverseTopK)
def diverse_top_k(k: int, **options: _Any) -> _package.DiverseTopK:
    """Make a `torch_coredpp.DiverseTopK` with these arguments."""
    return _package.DiverseTopK(k, **options)


@_with_help_of(_package.DiversePool)
def diverse_pool(k: int, **options: _Any) -> _package.DiversePool:
    """Make a `torch_coredpp.DiversePool` with these arguments."""
    return _package.DiversePool(k, **options)


@_with_help_of(_package.Shards)
def shards(source: _Any, **options: _Any) -> _package.Shards:
    """Make a `torch_coredpp.Shards` with these arguments."""
    return _package.Shards(source, **options)


@_with_help_of(_package.embed)
def embed(model: _Any, dataset: _Any, **options: _Any) -> _Any:
    """Call `torch_coredpp.embed` with these arguments."""
    return _package.embed(model, dataset, **options)


@_with_help_of(_embed_images)
def embed_images(dataset: _Any, backbone: str = "resnet18", **options: _Any) -> _Any:
    """Call `torch_coredpp.vision.embed_images` with these arguments."""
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
