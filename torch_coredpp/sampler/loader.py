"""A DataLoader of diverse batches in one call, and a dataset that tells its indices."""

import weakref
from collections.abc import Callable, Sized
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, Subset, default_collate

from ..coreset.shares import ClassShares
from ..items.checks import check_square
from ..items.convert import as_rows
from ..items.indices import as_classes, as_integers
from ..items.rows import ChosenRows, Rows
from ..kernels import KernelLike, kind_of
from ..module import CoreDPP
from ..saving import SavedByRecord, saved_by_key
from ..support.arguments import as_count, as_seed, check_k
from ..support.precision import available_device, full_precision, precise_device, warn
from ..support.types import ArrayLike, Embeddings, MapDataset, SamplerMode
from .batches import CoreDPPBatchSampler
from .lengths import as_lengths
from .sharing import fit_once

_CONFLICTS = {
    "shuffle": "every epoch is random already",
    "sampler": "the diverse sampler takes its place, and shards on rank and world_size",
    "batch_sampler": "the diverse sampler takes its place",
}


class WithIndices(SavedByRecord, Dataset[tuple[int, Any]]):
    """A dataset that gives each item together with its index, as `(i, dataset[i])`.

    A training step needs the indices of its batch for a sampler's `observe` and
    `importance_weights`, and a `DataLoader` does not tell them by itself.

    Args:
        dataset: Anything with a length that takes indices. Wrap the dataset that the loader reads,
            so for a `Subset` wrap the `Subset` and not its parent.

    Raises:
        TypeError: If the dataset is a stream or a loader.

    Example:
        >>> loader = torch.utils.data.DataLoader(WithIndices([0.5, 1.5, 2.5]), batch_size=2)
        >>> indices, batch = next(iter(loader))
        >>> indices.tolist(), batch.tolist()
        ([0, 1], [0.5, 1.5])
    """

    _saved_as = "WithIndices"
    _private_attributes = ("_item_type",)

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
        """Adapt your own `collate_fn` to a dataset that is wrapped in `WithIndices`.

        Args:
            collate_fn: A function that makes a batch from a list of the original items.

        Returns:
            A function to pass as the loader's `collate_fn`. It gives `(indices, batch)`.

        Example:
            >>> words = WithIndices(["to", "be", "or"])
            >>> collate = WithIndices.collate(" ".join)
            >>> next(iter(torch.utils.data.DataLoader(words, 2, collate_fn=collate)))
            (tensor([0, 1]), 'to be')
        """
        return PairCollator(collate_fn)

    def _gives_items(self, items: Any, indices: list[int]) -> bool:
        if not isinstance(items, list) or len(items) != len(indices):
            return False
        if self._item_type is None:
            self._item_type = type(self.dataset[indices[0]])
        return isinstance(items[0], self._item_type)

    @staticmethod
    def _collate_apart(collate_fn: Callable[[list[Any]], Any], pairs: list[Any]) -> Any:
        """Loaders that were pickled up to 0.1.0 name this function."""
        return PairCollator(collate_fn)(pairs)


@saved_by_key("pair collator")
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
    labels: ArrayLike | None = None,
    shares: ClassShares | None = None,
    replacement: bool = True,
    **loader_options: Any,
) -> DataLoader[Any]:
    """Make a `DataLoader` whose batches are spread over the data, in place of a shuffled one.

    It fits a `CoreDPP` to the embeddings, and draws the batches from that, so that items with
    similar embeddings seldom share a batch. Each pass over the loader is a new epoch.

    Args:
        dataset: Anything with a length that takes indices, such as a map-style `Dataset`.
        embeddings: An (N, d) tensor or array with a row for each item, in the dataset's order. For
            a `Subset`, the rows of the whole dataset will do.
        batch_size: The number of items in a batch, on each rank.
        mode: With `"dpp"`, each batch is a random draw. Items in rare regions of the data then come
            more often, so an epoch repeats some items and misses others. With `"cover"`, every item
            comes once in an epoch, and each batch is a miniature of the data.
        seed: An integer that fixes the fit and the batches. Pass the same on all ranks.
        rank: The number of this process, from 0. Leave out `rank` and `world_size` if Accelerate
            prepares the loader, since it splits the batches among processes by itself.
        world_size: The number of processes that share an epoch. If they are the default process
            group, every one must make this call, and the first one's fit serves all.
        device: Where to fit and draw. By default, where the embeddings are.
        drop_last: Whether `"cover"` leaves out the items that do not fill a batch on every rank.
            With `"dpp"`, every batch is full anyway.
        lengths: The (N,) lengths of the items, such as their counts of tokens. Batches are then
            regrouped by length, so that they need less padding. For a `Subset`, the lengths of the
            whole dataset will do.
        kernel: How the similarity of two items is measured. `"rbf"` goes by the distance between
            their rows, `"cosine"` by the angle, and `"linear"` by the dot product. With
            `"precomputed"`, pass the (N, N) similarities as `embeddings`. Your own function takes
            (n, d) and (m, d) rows, and gives their (n, m) similarities.
        labels: The class or source of each item. Each class then gets an equal share of the draws,
            and batches stay diverse within it. Items with the label -100 keep the share that they
            have of the data. For a `Subset`, the labels of the whole dataset will do.
        shares: A positive number for each label, in place of equal shares.
        replacement: Whether the draws of `"dpp"` are independent. With False, similar items take
            turns over the epoch and over all ranks, so that far fewer are missed. Rare items still
            come more than once.
        **loader_options: Further arguments of `DataLoader`, such as `num_workers` or `collate_fn`.

    Returns:
        A plain `DataLoader`. Its `batch_sampler` is a `CoreDPPBatchSampler`, and the fitted module
        is `loader.batch_sampler.dpp`.

    Raises:
        TypeError: If the dataset is a stream or a loader. For a stream, use `diverse_stream`.
        ValueError: If there is not one finite row for each item, `batch_size` is above the number
            of items, `labels` come with `mode="cover"`, `shares` do not match the labels, or
            `shuffle`, `sampler` or `batch_sampler` is passed.

    Example:
        >>> images, embeddings = torch.randn(100, 3, 8, 8), torch.randn(100, 16)
        >>> loader = diverse_loader(images, embeddings, batch_size=4)
        >>> len(loader), next(iter(loader)).shape
        (25, torch.Size([4, 3, 8, 8]))
    """
    for name, reason in _CONFLICTS.items():
        value = loader_options.pop(name, None)
        if value is not None and value is not False:
            raise ValueError(f"diverse_loader takes no {name}: {reason}. Leave it out.")
    if mode == "cover" and (labels is not None or shares is not None):
        raise ValueError(
            "mode='cover' yields every item once, so it cannot change the classes' shares. Leave "
            "labels and shares out, or use mode='dpp'."
        )
    _check_indexed(dataset)
    rows = as_rows(embeddings)
    index = _positions_among(dataset, len(rows), "embeddings")
    if index is not None:
        rows = _rows_at(rows, index, kernel)
    lengths = as_lengths(lengths, None)
    if lengths is not None:
        index = _positions_among(dataset, len(lengths), "lengths")
        if index is not None:
            lengths = lengths[index]
    if labels is not None:
        labels = _own_labels(dataset, labels)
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
        replacement=replacement,
    )
    # A mistyped option should fail before the fit, not after it.
    loader = DataLoader(cast(Dataset[Any], dataset), batch_sampler=sampler, **loader_options)
    fit_once(dpp, rows, rank, world_size, labels=labels, shares=shares)
    sampler._loader = weakref.ref(loader)
    return loader


def _check_indexed(dataset: Any) -> None:
    is_indexed = hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__")
    if not is_indexed or isinstance(dataset, IterableDataset):
        raise TypeError(
            f"dataset must have a length and take indices, got {type(dataset).__name__}. Pass a "
            "map-style dataset, not a loader. For a stream, use diverse_stream."
        )


def _positions_among(dataset: Any, count: int, name: str) -> Tensor | None:
    """Where the dataset's items lie among `count` values, or None if the values are its own.

    Otherwise they must be those of a dataset that it is a subset of.
    """
    everyone = torch.arange(len(dataset), device="cpu")
    # The length of the dataset and of each that it was cut from, with the items' positions there.
    sizes = [len(dataset)]
    positions = [everyone]
    while isinstance(dataset, Subset | WithIndices):
        parent: Any = dataset.dataset
        if isinstance(dataset, Subset):
            chosen = as_integers(dataset.indices, "the Subset's indices").cpu()
            sizes.append(len(parent))
            # A Subset may count from the end.
            positions.append(chosen[positions[-1]] % len(parent))
        dataset = parent
    matches = [index for size, index in zip(sizes, positions, strict=True) if size == count]
    if not matches:
        whole = f", from a whole of {sizes[-1]}" if len(sizes) > 1 else ""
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
    if count == len(everyone):
        return None
    return matches[0]


def _own_labels(dataset: Any, labels: Any) -> Any:
    """The labels of the dataset's items, from its own or those of what it is a subset of."""
    if not isinstance(labels, Sized):
        raise TypeError(
            f"labels must have a length, got {type(labels).__name__}. Pass a list or an array with "
            "the class of each item."
        )
    index = _positions_among(dataset, len(labels), "labels")
    if index is None:
        return labels
    classes, names = as_classes(labels, len(labels))
    # An item with no label has the class -1.
    names = [*names, -100]
    return [names[number] for number in classes[index].tolist()]


def _rows_at(rows: Rows, index: Tensor, kernel: KernelLike) -> Rows:
    if kind_of(kernel) != "precomputed":
        return ChosenRows(rows, index)
    check_square((len(rows), rows.dim))
    chosen_rows = rows.read(index, rows.device)
    return Rows(chosen_rows[:, index.to(rows.device)])
