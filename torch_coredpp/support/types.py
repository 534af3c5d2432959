"""The types of the public functions' arguments."""

import os
from collections.abc import Sequence
from typing import Any, Literal, Protocol, TypeAlias, Union

import torch
from torch.utils.data import Dataset


class HasShape(Protocol):
    """A tensor, an array in memory or on disk, a sparse matrix, a table or `Shards`."""

    @property
    def shape(self) -> Any:
        """Its sizes."""


class HasArray(Protocol):
    """What NumPy can read, such as an Arrow column."""

    def __array__(self) -> Any: ...


class Indexed(Protocol):
    """A map-style dataset."""

    def __len__(self) -> int: ...

    def __getitem__(self, index: int, /) -> Any: ...


ArrayLike: TypeAlias = HasShape | HasArray | Sequence[Any]
FilePath: TypeAlias = str | os.PathLike[str]
# A row for each item, or the path of files that hold those rows.
Embeddings: TypeAlias = ArrayLike | FilePath
Indices: TypeAlias = ArrayLike | int
MapDataset: TypeAlias = Dataset[Any] | Indexed
# In quotes, since a build of torch without distributed support lacks the class.
ProcessGroup: TypeAlias = Union["torch.distributed.ProcessGroup", None]

CoreRule: TypeAlias = Literal["medoid", "volume", "match"]
Init: TypeAlias = Literal["kmeans++", "random"] | ArrayLike
SamplerMode: TypeAlias = Literal["dpp", "cover"]
SelectMethod: TypeAlias = Literal["sample", "greedy", "representative", "farthest"]
