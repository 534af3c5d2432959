"""What the user asked of the construction."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..items.indices import as_partition
from ..saving import Record, SavedByRecord
from ..support.arguments import as_choice, as_count, as_seed

CORE_RULES = ("medoid", "volume", "match")
# Beyond this k a dense fit takes many seconds. Blocks of this size keep most of the diversity.
_LARGEST_DENSE_K = 256
_BLOCK_CORES = 256


@dataclass(frozen=True)
class Settings(SavedByRecord):
    """The checked arguments of `CoreDPP`, which documents them."""

    _saved_as = "settings"
    _private_attributes = ()

    k: int
    num_cores: int | None = None
    init: str | Tensor = "kmeans++"
    core_rule: str = "medoid"
    neighbors: int = 2
    passes: int | None = 1
    seed: int | None = None
    blocks: int | None = None

    def __post_init__(self) -> None:
        if self.num_cores is not None and self.num_cores < self.k:
            raise ValueError(
                f"num_cores={self.num_cores} is fewer than k={self.k}, and a draw takes at most "
                f"one item from each part. Use at least {self.k} cores; {4 * self.k} is typical."
            )

    def blocks_for(self, count: int) -> int:
        """B, for `count` items."""
        num_cores = self.cores_for(count)
        if self.blocks is not None:
            return max(1, min(self.blocks, num_cores))
        is_large = self.k > _LARGEST_DENSE_K and num_cores > default_num_cores(_LARGEST_DENSE_K)
        is_seeded_as_usual = isinstance(self.init, str) and self.init == "kmeans++"
        has_defaults = is_seeded_as_usual and self.core_rule == "medoid" and self.num_cores is None
        if is_large and has_defaults:
            return math.ceil(num_cores / _BLOCK_CORES)
        return 1

    def cores_for(self, count: int) -> int:
        """M, for `count` items."""
        return min(self.num_cores or default_num_cores(self.k), count)

    def _write_record(self) -> Record:
        return dict(vars(self))

    def _read_record(self, record: Record) -> None:
        vars(self).update(record)

    def __getstate__(self) -> None:
        # `torch.load(weights_only=True)` sets a state only on classes that the user has allowed.
        return None


def default_num_cores(k: int) -> int:
    """Four cores for each item drawn, and more where k is so small that they cost nothing."""
    return max(4 * k, 64)


def make_settings(
    k: Any,
    num_cores: Any,
    init: Any,
    core_rule: Any,
    neighbors: Any,
    passes: Any,
    seed: Any,
    blocks: Any,
) -> Settings:
    """Check the arguments of `CoreDPP`."""
    num_cores = _optional_count(num_cores, "num_cores")
    if isinstance(init, str):
        as_choice(init, "init", ("kmeans++", "random"))
    else:
        init = as_partition(init)
        num_parts = int(init.max()) + 1
        if num_cores not in (None, num_parts):
            raise ValueError(
                f"init has {num_parts} parts, but num_cores={num_cores}. Leave num_cores out."
            )
        num_cores = num_parts
    if seed is not None:
        seed = as_seed(seed)
    settings = Settings(
        k=as_count(k, "k"),
        num_cores=num_cores,
        init=init,
        core_rule=as_choice(core_rule, "core_rule", CORE_RULES),
        neighbors=as_count(neighbors, "neighbors"),
        passes=_optional_count(passes, "passes", least=0),
        seed=seed,
        blocks=_optional_count(blocks, "blocks"),
    )
    most_blocks = num_cores or default_num_cores(settings.k)
    if settings.blocks is not None and settings.blocks > most_blocks:
        raise ValueError(
            f"blocks={blocks} is more than the {most_blocks} cores. Use fewer, or None."
        )
    return settings


def _optional_count(value: Any, name: str, least: int = 1) -> int | None:
    if value is None:
        return None
    return as_count(value, name, least)
