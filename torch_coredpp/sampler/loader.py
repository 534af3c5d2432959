"""A DataLoader of diverse batches in one call, and a dataset that tells its indices."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, Subset, default_collate

from ..items.checks import check_square
from ..items.convert import as_rows
from ..items.indices import as_integers
from ..items.rows import ChosenRows, Rows
from ..kernels import KernelLike, kind_of
from ..module import CoreDPP
from ..support.arguments import as_count, as_seed, check_k
from ..support.precision import available_device, full_precision, precise_device, warn
from ..support.ranks import Ranks, default_group
from ..support.types import ArrayLike, Embeddings, MapDataset, SamplerMode
from .batches import CoreDPPBatchSampler
from .lengths import as_lengths

_CONFLICTS = {
    "shuffle": "every epoch is random already",
    "sampler": "the diverse sampler takes its place, and shards on rank and world_size",
    "batch_sampler": "the diverse sampler takes its place",
}


class WithIndices(Dataset[tuple[int, Any]]):
    """A dataset whose item i is `(i, dataset[i])`, for `observe` and `importance_weights`."""

    _item_type: type | None = None

    def __init__(self, dataset: MapDataset) -> None:
        _check_indexed(dataset)
        self.dataset: Any = dataset

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, index: int) -> tuple[int, Any]:
        return index, self.dataset[index]

    def __getitems__(self, indices: list[int]) -> list[tuple[int, Any]]:
        # A subclass that changes single items must see them all.
        if type(self) is WithIndices and getattr(self.dataset, "__getitems__", None):
            items = self.dataset.__getitems__(indices)
            # Some datasets give a ready batch, which cannot be paired item by item.
            if self._gives_items(items, indices):
                return list(zip(indices, items, strict=True))
        return [self[index] for index in indices]

    @staticmethod
    def collate(
        collate_fn: Callable[[list[Any]], Any],
    ) -> Callable[[list[Any]], tuple[Tensor, Any]]:
        """For a loader's `collate_fn`: gives `(indices, collate_fn(items))`."""
        return PairCollator(collate_fn)

    def _gives_items(self, items: Any, indices: list[int]) -> bool:
        if not isinstance(items, list) or len(items) != len(indices):
            return False
        if self._item_type is None:
            self._item_type = type(self.dataset[indices[0]])
        return isinstance(items[0], self._item_type)


@dataclass(frozen=True)
class PairCollator:
    """Collates (index, item) pairs as `(indices, collate_fn(items))`."""

    collate_fn: Callable[[list[Any]], Any]

    def __call__(self, pairs: list[Any]) -> tuple[Tensor, Any]:
        """The batch of `pairs`."""
        indices, items = zip(*pairs, strict=True)
        return default_collate(list(indices)), self.collate_fn(list(items))


@full_precision
def diverse_loader(
    dataset: MapDataset,
    embeddings: Embeddings,
    batch_size: int,
    *,
    mode: SamplerMode = "dpp",
    seed: int = 0,
    rank: int = 0,
    world_size: int = 1,
    device: torch.device | str | int | None = None,
    drop_last: bool = False,
    lengths: ArrayLike | None = None,
    kernel: KernelLike = "rbf",
    **loader_options: Any,
) -> DataLoader[Any]:
    """A plain `DataLoader` of diverse batches. Its `batch_sampler.dpp` is the fitted module.

    Args:
        dataset: Anything with a length and indices.
        embeddings: A row for each item. For a `Subset`, those of the whole dataset will do.
        batch_size: Items in a batch, on each rank.
        mode: "dpp" favours rare regions, and repeats items. "cover" yields each once an epoch.
        seed: Makes the fit and the batches repeatable. The same on all ranks.
        rank: This process, from 0. Leave it out for a loader that Accelerate prepares.
        world_size: The number of processes. If they are the default process group, every one must
            make this call, and the first one's fit serves all.
        device: Where to fit and draw. By default, where the embeddings are.
        drop_last: Whether "cover" leaves out the items that do not fill a batch on every rank.
        lengths: The length of each item, such as its count of tokens, so that batches hold items
            of similar lengths. For a `Subset`, those of the whole dataset will do.
        kernel: "rbf", "cosine", "linear", "precomputed", or your own, as `CoreDPP` takes it.
        **loader_options: For the `DataLoader`, such as `num_workers` or `collate_fn`.

    Example:
        >>> len(diverse_loader(range(100), torch.randn(100, 8), 4))
        25
    """
    for name, reason in _CONFLICTS.items():
        if (value := loader_options.pop(name, None)) is not None and value is not False:
            raise ValueError(f"diverse_loader takes no {name}: {reason}. Leave it out.")
    _check_indexed(dataset)
    rows = as_rows(embeddings)
    index = _positions_among(dataset, len(rows), "embeddings")
    if index is not None:
        rows = _rows_at(rows, index, kernel)
    lengths = as_lengths(lengths, None)
    if lengths is not None:
        index = _positions_among(dataset, len(lengths), "lengths")
        lengths = lengths if index is None else lengths[index]
    check_k(as_count(batch_size, "batch_size"), len(rows), name="batch_size")
    device = precise_device(rows.device if device is None else available_device(device))
    dpp = CoreDPP(batch_size, kernel=kernel, seed=as_seed(seed)).to(device)
    sampler = CoreDPPBatchSampler(
        dpp,
        mode=mode,
        seed=seed,
        rank=rank,
        world_size=world_size,
        drop_last=drop_last,
        lengths=lengths,
    )
    # A mistyped option should fail before the fit, not after it.
    loader = DataLoader(cast(Dataset[Any], dataset), batch_sampler=sampler, **loader_options)
    _fit_once(dpp, rows, rank, world_size)
    sampler._loader = weakref.ref(loader)
    return loader


def _fit_once(dpp: CoreDPP, rows: Rows, rank: int, world_size: int) -> None:
    """Fit on the first rank for all, if they can be reached, since two may round differently."""
    group = default_group(world_size)
    is_own_rank = group is not None and torch.distributed.get_rank(group) == rank
    ranks = Ranks(group if is_own_rank else None, dpp.device)
    with ranks.together():
        forms = ranks.all_gather_object((len(rows), rows.dim, dpp.settings))
        follows = ranks.rank > 0 and forms[ranks.rank] == forms[0]
        if not follows:
            dpp.fit(rows.held_on(dpp.device))
        if ranks.sharded:
            state = {} if ranks.rank else dpp.state_dict()
            state = ranks.first({name: value.cpu() for name, value in state.items()})
            if follows:
                dpp.load_state_dict(state)


def _check_indexed(dataset: Any) -> None:
    indexed = hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__")
    if not indexed or isinstance(dataset, IterableDataset):
        raise TypeError(
            f"dataset must have a length and take indices, got {type(dataset).__name__}. Pass a "
            "map-style dataset, not a loader. For a stream, use diverse_stream."
        )


def _positions_among(dataset: Any, count: int, name: str) -> Tensor | None:
    """Where the dataset's items lie among `count` values, or None if the values are its own.

    Otherwise they must be those of a dataset that it is a subset of.
    """
    everyone = torch.arange(len(dataset), device="cpu")
    index = everyone
    levels = [(len(dataset), everyone)]
    while isinstance(dataset, Subset | WithIndices):
        if isinstance(dataset, Subset):
            chosen = as_integers(dataset.indices, "the Subset's indices").cpu()
            index = chosen[index] % len(dataset.dataset)  # type: ignore[arg-type]
            levels.append((len(dataset.dataset), index))  # type: ignore[arg-type]
        dataset = dataset.dataset
    matches = [index for size, index in levels if size == count]
    if not matches:
        whole = f", from a whole of {levels[-1][0]}" if len(levels) > 1 else ""
        raise ValueError(
            f"The dataset has {len(everyone)} items{whole}, but there are {count} {name}. "
            "Pass one for each item, in the dataset's order."
        )
    if not torch.equal(matches[0], matches[-1]):
        warn(
            UserWarning(
                f"The Subset is as long as what it was cut from, so the {name} could be in "
                "either order. They are taken in the Subset's. If that is wrong, pass "
                f"{name}[indices]."
            )
        )
    return None if matches[0] is everyone else matches[0]


def _rows_at(rows: Rows, index: Tensor, kernel: KernelLike) -> Rows:
    if kind_of(kernel) != "precomputed":
        return ChosenRows(rows, index)
    check_square((len(rows), rows.dim))
    return Rows(rows.read(index, rows.device)[:, index.to(rows.device)])
