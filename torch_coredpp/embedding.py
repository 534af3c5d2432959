"""Embed a dataset with a model, ready for `CoreDPP.fit` or `select`."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader
from tqdm.auto import tqdm

from .items.convert import as_tensor
from .support.arguments import as_count
from .support.precision import as_device

__all__ = ["embed"]


def embed(
    model: Callable[..., Any],
    dataset: Any,
    *,
    batch_size: int = 256,
    device: torch.device | str | None = None,
    progress: bool = True,
    forward: Callable[[Any, Any], Tensor] | None = None,
    out: Any = None,
    **loader_options: Any,
) -> Any:
    """The (N, d) outputs of `model` on `dataset`, in its order, without gradients.

    The model runs in evaluation mode, and each of its submodules gets its own mode back.

    Args:
        model: A module, a method of one, or any function.
        dataset: A dataset or a tensor. A `DataLoader` stands for its dataset and its collation.
        batch_size: Items in each call of the model.
        device: Where to send the batches. By default, where the model's parameters are.
        progress: Whether to show a progress bar.
        forward: `forward(model, batch)` gives a batch's embeddings. By default the model gets the
            first element of a tuple, the entries of a mapping as keywords, or else the batch.
        out: An (N, d) tensor or array to fill and return, such as a memory map, h5py's or zarr's.
        **loader_options: For the `DataLoader`, such as `num_workers` or `collate_fn`.

    Example:
        >>> embed(torch.nn.Linear(5, 3), torch.randn(10, 5), progress=False).shape
        torch.Size([10, 3])
    """
    if isinstance(dataset, DataLoader):
        inherited = {"collate_fn": dataset.collate_fn, "num_workers": dataset.num_workers}
        dataset, loader_options = dataset.dataset, inherited | loader_options
    if reordering := {"shuffle", "sampler", "batch_sampler", "drop_last"} & loader_options.keys():
        raise ValueError(f"embed keeps the dataset's order. Leave out {sorted(reordering)}.")
    batch_size = as_count(batch_size, "batch_size")
    # A loader draws a seed, which must not move the training run's global generator.
    generator = torch.Generator(as_device(None))
    loader = DataLoader(dataset, batch_size, generator=generator, **loader_options)
    owner = getattr(model, "__self__", model)
    module = owner if isinstance(owner, nn.Module) else nn.Identity()
    if device is None:
        device = next(
            (t.device for t in itertools.chain(module.parameters(), module.buffers())), None
        )
    if out is not None and hasattr(dataset, "__len__") and out.shape[0] != len(dataset):
        raise ValueError(
            f"out has {out.shape[0]} rows for {len(dataset)} items. It must have one row for each."
        )
    pieces, filled = [], 0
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
    return batch.to(device) if device is not None and hasattr(batch, "to") else batch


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
