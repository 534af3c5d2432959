"""Embed a dataset with a model, ready for `CoreDPP.fit` or `select`."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import (
    ConcatDataset,
    DataLoader,
    IterableDataset,
    Subset,
    default_collate,
    default_convert,
)
from tqdm.auto import tqdm

from .items.convert import as_tensor
from .sampler import WithIndices
from .support.arguments import as_count
from .support.precision import as_device
from .support.types import (
    MapDataset,
)

__all__ = ["embed"]

_REORDERING_OPTIONS = {"shuffle", "sampler", "batch_sampler", "drop_last"}
_WORKER_OPTIONS = ("worker_init_fn", "multiprocessing_context", "prefetch_factor", "timeout")


def embed(
    model: Callable[..., Any],
    dataset: MapDataset | Iterable[Any],
    *,
    batch_size: int = 256,
    device: torch.device | str | None = None,
    progress: bool = True,
    forward: Callable[[Any, Any], Tensor] | None = None,
    out: Any = None,
    **loader_options: Any,
) -> Any:
    """The (N, d) outputs of `model` on `dataset`, in its order, without gradients.

    A module, or a method of one, runs in evaluation mode, and each of its submodules then gets its
    own mode back. Any other function runs as it is, so call `eval()` yourself on the modules that
    it uses, or pass the module as `model` and the function as `forward`.

    Args:
        model: A module, a method of one, or any function.
        dataset: A dataset or a tensor. A `DataLoader` stands for its dataset, its collation and
            its workers. A stream may have one worker at most, since several would mix its order.
        batch_size: Items in each call of the model.
        device: Where to send the batches. By default, where the model's parameters are.
        progress: Whether to show a progress bar.
        forward: `forward(model, batch)` gives a batch's embeddings. By default the model gets the
            first element of a tuple, the entries of a mapping as keywords, or else the batch.
            It does not get the indices that `WithIndices` adds, although `forward` does.
        out: An (N, d) tensor or array to fill and return, such as a memory map, h5py's or zarr's.
        **loader_options: For the `DataLoader`, such as `num_workers` or `collate_fn`.

    Example:
        >>> embed(torch.nn.Linear(5, 3), torch.randn(10, 5), progress=False).shape
        torch.Size([10, 3])
    """
    loader = _ordered_loader(dataset, batch_size, loader_options, has_forward=forward is not None)
    dataset = loader.dataset
    module = _module_behind(model)
    if device is None:
        device = next(
            (t.device for t in itertools.chain(module.parameters(), module.buffers())), None
        )
    if out is not None and hasattr(dataset, "__len__") and out.shape[0] != len(dataset):
        raise ValueError(
            f"out has {out.shape[0]} rows for {len(dataset)} items. It must have one row for each."
        )
    pieces = []
    filled = 0
    with _evaluating(module), torch.no_grad():
        for batch in tqdm(loader, desc="Embedding", unit="batch", disable=not progress):
            outputs = _as_embeddings((forward or _call)(model, _send(batch, device)))
            if out is None:
                # A view, such as one token of many, would keep the whole output alive.
                pieces.append(outputs.clone())
            else:
                _write(out, filled, outputs)
            filled += len(outputs)
    if filled == 0:
        raise ValueError("The dataset is empty. Pass one with at least one item.")
    expected = len(dataset) if hasattr(dataset, "__len__") else filled
    if filled != expected or (out is not None and out.shape[0] != filled):
        raise ValueError(
            f"The model gave {filled} rows for {expected} items. It must give one row for each "
            "item, and out, if passed, must have as many."
        )
    return torch.cat(pieces) if out is None else out


def _ordered_loader(
    dataset: Any, batch_size: int, options: dict[str, Any], has_forward: bool
) -> DataLoader[Any]:
    """A loader that yields the items in the dataset's own order."""
    reordering = _REORDERING_OPTIONS & options.keys()
    if reordering:
        raise ValueError(f"embed keeps the dataset's order. Leave out {sorted(reordering)}.")
    if isinstance(dataset, DataLoader):
        options = _options_of(dataset, options)
        if options["collate_fn"] is default_convert and not has_forward:
            raise ValueError(
                "This loader has batch_size=None, so its items may be single ones or ready "
                "batches. For single ones, pass loader.dataset. For batches, pass "
                "forward=lambda model, batches: model(torch.cat(batches))."
            )
        dataset = dataset.dataset
    if isinstance(dataset, IterableDataset) and options.get("num_workers", 0) > 1:
        raise ValueError(
            f"The {options['num_workers']} workers of a stream would hand over their batches in "
            "turns, so the rows would not be in the stream's order. Pass num_workers=0 or 1."
        )
    options = {name: value for name, value in options.items() if name != "in_order"}
    if not has_forward and _has_indices(dataset):
        collate = options.get("collate_fn") or default_collate
        options["collate_fn"] = functools.partial(_collate_without_indices, collate)
    # A loader draws a seed, which must not move the training run's global generator.
    generator = torch.Generator(as_device(None))
    return DataLoader(dataset, as_count(batch_size, "batch_size"), generator=generator, **options)


def _options_of(loader: DataLoader[Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """How `loader` reads and collates its items, less how it orders and batches them."""
    options = {"collate_fn": loader.collate_fn, "num_workers": loader.num_workers}
    if overrides.get("num_workers", loader.num_workers) > 0:
        options |= {name: getattr(loader, name) for name in _WORKER_OPTIONS}
    return options | overrides


def _has_indices(dataset: Any) -> bool:
    if isinstance(dataset, Subset):
        return _has_indices(dataset.dataset)
    if isinstance(dataset, ConcatDataset):
        return all(map(_has_indices, dataset.datasets))
    return isinstance(dataset, WithIndices)


def _collate_without_indices(collate: Callable[[list[Any]], Any], pairs: list[Any]) -> Any:
    """The batch of the (index, item) `pairs`, less the indices if `collate` has put them first."""
    batch = collate(pairs)
    if not isinstance(batch, list | tuple):
        return batch
    first = batch[0].tolist() if hasattr(batch[0], "tolist") else batch[0]
    if not isinstance(first, list | tuple) or list(first) != [pair[0] for pair in pairs]:
        return batch
    return batch[1] if len(batch) == 2 else batch[1:]


def _module_behind(model: Callable[..., Any]) -> nn.Module:
    """The module that `model` is, or is a method of. Otherwise one with nothing in it."""
    if isinstance(model, functools.partial):
        return _module_behind(model.func)
    owner = getattr(model, "__self__", model)
    return owner if isinstance(owner, nn.Module) else nn.Identity()


@contextlib.contextmanager
def _evaluating(module: nn.Module) -> Iterator[None]:
    modes = [(part, part.training) for part in module.modules()]
    module.eval()
    try:
        yield
    finally:
        for part, training in modes:
            # Parents come first, and a module's own `train` may do more than set the flag.
            if part.training != training:
                part.train(training)


def _send(batch: Any, device: torch.device | str | None) -> Any:
    if isinstance(batch, Mapping):
        return {name: _send(value, device) for name, value in batch.items()}
    if type(batch) in (list, tuple):
        return [_send(value, device) for value in batch]
    if hasattr(batch, "to"):
        return batch if device is None else batch.to(device)
    if isinstance(batch, tuple) and hasattr(batch, "_make"):
        return batch._make(_send(value, device) for value in batch)
    return batch


def _call(model: Callable[..., Any], batch: Any) -> Any:
    if isinstance(batch, list | tuple) and not isinstance(batch[0], str):
        batch = batch[0]
    return model(**batch) if isinstance(batch, Mapping) else model(batch)


def _as_embeddings(outputs: Any) -> Tensor:
    if not hasattr(outputs, "shape"):
        raise TypeError(
            f"The model returned a {type(outputs).__name__}, not a tensor. Pick the embeddings "
            "with forward=, as in forward=lambda model, batch: model(batch)[0]."
        )
    rows = as_tensor(outputs, "the model's outputs")
    return rows.reshape(len(rows), -1)


def _write(out: Any, start: int, rows: Tensor) -> None:
    stop = start + len(rows)
    if stop > out.shape[0] or tuple(out.shape[1:]) != rows.shape[1:]:
        raise ValueError(
            f"out has shape {tuple(out.shape)}. It needs a row for each item, and "
            f"{rows.shape[1]} columns."
        )
    # A slice of an array on disk is a copy, so the array itself must be assigned to.
    out[start:stop] = rows if isinstance(out, Tensor) else rows.cpu().double().numpy()
