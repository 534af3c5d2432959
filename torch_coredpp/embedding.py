"""Embed a dataset with a model, ready for `CoreDPP.fit` or `select`."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import (
    BatchSampler,
    ConcatDataset,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    Subset,
    default_collate,
    default_convert,
)
from tqdm.auto import tqdm

from .items.convert import as_tensor
from .sampler import WithIndices
from .support.arguments import as_count
from .support.precision import as_device, warn
from .support.types import MapDataset

__all__ = ["embed"]

_REORDERING_OPTIONS = {"shuffle", "sampler", "batch_sampler", "drop_last"}
_WORKER_OPTIONS = ("worker_init_fn", "multiprocessing_context", "prefetch_factor", "timeout")
# Two runs of a model in half precision may differ by this share.
_ROUNDING = 2**-8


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
    """Run a model over a dataset, and give one embedding for each item, in the dataset's order.

    The result is what `CoreDPP.fit`, `diverse_loader`, `select` and `deduplicate` take. No
    gradients are kept, and each item's output is flattened to one row.

    A module, or a method of one, runs in evaluation mode, and each of its submodules then gets its
    own mode back. Any other function runs as it is, so call `eval()` yourself on the modules that
    it uses, or pass the module as `model` and the function as `forward`.

    Pass the items without random augmentation, under which copies look unlike. The first batch is
    read twice, and you get a warning if that gives two different rows for an item.

    Args:
        model: A module, a method of one, or any function from a batch to its embeddings.
        dataset: A dataset, a stream or a tensor. If you pass a `DataLoader`, its dataset, its
            collation and its workers are used, but not its order. A stream may have one worker at
            most, since several would mix its order.
        batch_size: The number of items in each call of the model.
        device: Where to send the batches. By default, where the model's parameters are.
        progress: Whether to show a progress bar.
        forward: A function `forward(model, batch)` that gives a batch's embeddings. By default the
            model gets the first element of a tuple, the entries of a mapping as keywords, or else
            the batch. It does not get the indices that `WithIndices` adds, although `forward` does.
        out: An (N, d) tensor or array to fill, such as a memory map or an h5py or zarr array. Use
            it where the embeddings do not fit in memory.
        **loader_options: Further arguments of `DataLoader`, such as `num_workers` or `collate_fn`.

    Returns:
        An (N, d) tensor on the device of the model's outputs, or `out` if you passed it.

    Raises:
        TypeError: If the model gives something other than a tensor or an array.
        ValueError: If the dataset is empty, the model or `out` does not have one row for each item,
            or an option such as `shuffle` would change the order.

    Example:
        >>> embed(torch.nn.Linear(5, 3), torch.randn(10, 5), progress=False).shape
        torch.Size([10, 3])
    """
    batch_size = as_count(batch_size, "batch_size")
    has_forward = forward is not None
    loader = _ordered_loader(dataset, batch_size, loader_options, has_forward)
    # The items of a loader with batch_size=None may be batches, so its length is no count of rows.
    may_hold_batches = isinstance(dataset, DataLoader) and dataset.batch_sampler is None
    dataset = loader.dataset
    length = len(dataset) if hasattr(dataset, "__len__") else None
    count = None if may_hold_batches else length
    module = _module_behind(model)
    if device is None:
        device = _device_of(module)
    if out is not None and count is not None and out.shape[0] != count:
        raise ValueError(
            f"out has {out.shape[0]} rows for {count} items. It must have one row for each."
        )

    def rows_of(batch: Any) -> Tensor:
        outputs = (forward or _call)(model, _send(batch, device))
        if not hasattr(outputs, "shape"):
            remedy = "Make forward return the embeddings alone."
            if not has_forward:
                remedy = _suggest_forward(batch, outputs, _has_indices(dataset))
            raise TypeError(
                f"The model returned a {type(outputs).__name__}, not a tensor. {remedy}"
            )
        rows = as_tensor(outputs, "the model's outputs")
        return rows.reshape(len(rows), -1)

    total = None if length is None else math.ceil(length / batch_size)
    pieces = []
    filled = 0
    with _evaluating(module), torch.no_grad():
        embedded = _embedded_batches(loader, rows_of)
        for outputs in tqdm(embedded, "Embedding", total, unit="batch", disable=not progress):
            if out is None:
                # A view, such as one token of many, would keep the whole output alive.
                pieces.append(outputs.clone())
            else:
                _write(out, filled, outputs)
            filled += len(outputs)
    if filled == 0:
        raise ValueError("The dataset is empty. Pass one with at least one item.")
    expected = filled if count is None else count
    is_out_unfilled = out is not None and out.shape[0] != filled
    if filled != expected or is_out_unfilled:
        raise ValueError(
            f"The model gave {filled} rows for {expected} items. It must give one row for each "
            "item, and out, if passed, must have as many."
        )
    if out is None:
        return torch.cat(pieces)
    return out


def _ordered_loader(
    dataset: Any, batch_size: int, options: dict[str, Any], has_forward: bool
) -> DataLoader[Any]:
    """A loader of the items in their own order. Unless of a stream, the first batch comes twice."""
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
        _warn_of_shards(dataset)
        dataset = dataset.dataset
    if isinstance(dataset, IterableDataset) and options.get("num_workers", 0) > 1:
        raise ValueError(
            f"The {options['num_workers']} workers of a stream would hand over their batches in "
            "turns, so the rows would not be in the stream's order. Pass num_workers=0 or 1."
        )
    # The batches must come in order, whatever the caller's own loader allows.
    options = {name: value for name, value in options.items() if name != "in_order"}
    if not has_forward and _has_indices(dataset):
        collate = options.get("collate_fn") or default_collate
        options["collate_fn"] = functools.partial(_collate_without_indices, collate)
    # A loader draws a seed, which must not move the training run's global generator.
    generator = torch.Generator(as_device(None))
    if isinstance(dataset, IterableDataset):
        return DataLoader(dataset, batch_size, generator=generator, **options)
    everyone = range(len(dataset))
    starts = everyone[::batch_size]
    batches = (list(everyone[start : start + batch_size]) for start in [*starts[:1], *starts])
    return DataLoader(dataset, batch_sampler=batches, generator=generator, **options)


def _warn_of_shards(loader: DataLoader[Any]) -> None:
    sampler: Any = loader.sampler
    if isinstance(loader.batch_sampler, BatchSampler):
        sampler = loader.batch_sampler.sampler
    if isinstance(sampler, DistributedSampler) and sampler.num_replicas > 1:
        warn(
            UserWarning(
                "embed ignores this loader's DistributedSampler, so every rank embeds all the "
                "items. If you want that, pass loader.dataset. For this rank's shard, as group= "
                "takes it, pass Subset(loader.dataset, torch.arange(len(loader.dataset))"
                ".tensor_split(world_size)[rank].tolist())."
            )
        )


def _embedded_batches(
    loader: DataLoader[Any], rows_of: Callable[[Any], Tensor]
) -> Iterator[Tensor]:
    """The rows of each batch of an `_ordered_loader`, with a warning if the items are random."""
    batches = iter(loader)
    if not isinstance(loader.dataset, IterableDataset) and len(loader.dataset):  # type: ignore[arg-type]
        first = next(batches)
        again = next(batches)
        # Where the inputs agree, the model sees each item only once.
        is_repeatable = _are_equal(first, again)
        rows = rows_of(first).clone()
        if not is_repeatable and _have_changed(rows, rows_of(again)):
            warn(
                UserWarning(
                    "Reading an item twice gave two different rows, as random augmentation does. "
                    "Copies then look unlike, which undoes most of what diverse batches and "
                    "subsets gain. Pass a dataset and a collate_fn without random transforms."
                )
            )
        yield rows
    yield from map(rows_of, batches)


def _are_equal(a: Any, b: Any) -> bool:
    """Whether two batches are known to hold the same values."""
    if type(a) is not type(b):
        return False
    if isinstance(a, Mapping):
        return _are_equal(list(a.items()), list(b.items()))
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(map(_are_equal, a, b))
    if isinstance(a, Tensor):
        return a.layout == torch.strided and not a.is_nested and torch.equal(a, b)
    if isinstance(a, np.ndarray | np.generic):
        return np.array_equal(a, b)
    return isinstance(a, str | bytes | int | float | None) and a == b


def _have_changed(rows: Tensor, again: Tensor) -> bool:
    if rows.shape != again.shape:
        return True
    before = rows.cpu().double()
    return bool((again.cpu().double() - before).norm() > _ROUNDING * before.norm())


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
    first = batch[0]
    if hasattr(first, "tolist"):
        first = first.tolist()
    indices = [pair[0] for pair in pairs]
    if not isinstance(first, list | tuple) or list(first) != indices:
        return batch
    if len(batch) == 2:
        return batch[1]
    return batch[1:]


def _module_behind(model: Callable[..., Any]) -> nn.Module:
    """The module that `model` is, or is a method of. Otherwise one with nothing in it."""
    if isinstance(model, functools.partial):
        return _module_behind(model.func)
    owner = getattr(model, "__self__", model)
    if isinstance(owner, nn.Module):
        return owner
    return nn.Identity()


def _device_of(module: nn.Module) -> torch.device | None:
    """Where its first parameter or buffer is, if it has one."""
    for tensor in itertools.chain(module.parameters(), module.buffers()):
        return tensor.device
    return None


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
    """`batch` with every tensor in it on `device`. With None, they stay where they are."""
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
    """The default `forward`. A list of strings is a batch of texts, and any other holds fields."""
    if isinstance(batch, list | tuple) and not isinstance(batch[0], str):
        batch = batch[0]
    if isinstance(batch, Mapping):
        return model(**batch)
    return model(batch)


def _suggest_forward(batch: Any, outputs: Any, has_indices: bool) -> str:
    """Advise a `forward` that calls the model as `_call` does, and takes its first output."""
    argument = "batch[1]" if has_indices else "batch"
    if isinstance(batch, list | tuple) and not isinstance(batch[0], str):
        argument += "[0]"
        batch = batch[0]
    call = f"model(**{argument})" if isinstance(batch, Mapping) else f"model({argument})"
    fields = {}
    if isinstance(outputs, Mapping):
        fields = dict(outputs)
    elif isinstance(outputs, list | tuple):
        fields = dict(enumerate(outputs))
    for key, value in fields.items():
        if hasattr(value, "shape"):
            return f"Pick the embeddings, as in forward=lambda model, batch: {call}[{key!r}]."
    return "Pass forward=, a function of the model and a batch that returns a tensor."


def _write(out: Any, start: int, rows: Tensor) -> None:
    stop = start + len(rows)
    if stop > out.shape[0] or tuple(out.shape[1:]) != rows.shape[1:]:
        raise ValueError(
            f"out has shape {tuple(out.shape)}. It needs a row for each item, and "
            f"{rows.shape[1]} columns."
        )
    if isinstance(out, Tensor):
        out[start:stop] = rows
    else:
        # NumPy has no bfloat16, and float64 holds every precision exactly.
        out[start:stop] = rows.cpu().double().numpy()
