"""A batch sampler that feeds a DataLoader from a CoreDPP."""

from typing import Any

from ..items.containers import as_rows, check_given_embeddings
from ..items.rows import Rows
from ..module import CoreDPP
from ..support.arguments import as_choice, as_count
from .cover import Cover
from .epochs import Epoch, EpochSampler
from .independent import Independent

__all__ = ["CoreDPPBatchSampler"]


class CoreDPPBatchSampler(EpochSampler):
    """Batches of indices, for `DataLoader(dataset, batch_sampler=...)`.

    An epoch is a function of the seed, the epoch number, the rank and the module's present
    coreset. Each pass over the sampler is a new epoch. After `set_epoch`, the epoch stays as set
    until its last batch has been taken.

    Args:
        dpp: The module to draw from. Later rebuilds are seen.
        num_batches: Batches for each rank in an epoch. By default N // k // world_size, at least 1.
        seed: The same on all ranks.
        mode: "dpp" draws each batch independently, so items repeat and rare regions are favoured.
            "cover" is stratified, not a k-DPP: it yields every item of positive quality once.
        rank: This process, from 0. The sampler shards only on what is passed here.
        world_size: The number of processes.
        refine: Sweeps of the exchange chain for each batch.
        embeddings: The embeddings, for `refine`. Assign to this attribute after a rebuild.

    Example:
        >>> dpp = CoreDPP(k=4, seed=0).fit(torch.randn(100, 8))
        >>> loader = torch.utils.data.DataLoader(range(100), batch_sampler=CoreDPPBatchSampler(dpp))
        >>> len(loader), next(iter(loader)).shape
        (25, torch.Size([4]))
    """

    def __init__(
        self,
        dpp: CoreDPP,
        num_batches: int | None = None,
        *,
        seed: int = 0,
        mode: str = "dpp",
        rank: int = 0,
        world_size: int = 1,
        refine: int = 0,
        embeddings: Any = None,
    ) -> None:
        if not isinstance(dpp, CoreDPP):
            raise TypeError(
                f"dpp must be a CoreDPP, got {type(dpp).__name__}. Pass a fitted module, "
                "and under Lightning set use_distributed_sampler=False."
            )
        super().__init__(seed, rank, world_size)
        self.dpp = dpp
        self.num_batches = None if num_batches is None else as_count(num_batches, "num_batches")
        self.mode = as_choice(mode, "mode", ("dpp", "cover"))
        self.refine = as_count(refine, "refine", 0)
        self.embeddings = embeddings
        if mode == "cover" and (refine or num_batches is not None):
            raise ValueError(
                "mode='cover' yields every item once, so it takes neither refine nor num_batches. "
                "Leave them out, or use mode='dpp'."
            )
        if refine:
            check_given_embeddings(embeddings)
            if dpp.is_fitted:
                dpp.ground(self._rows)

    @property
    def embeddings(self) -> Any:
        """The embeddings that `refine` reads."""
        return None if self._rows is None else self._rows.data

    @embeddings.setter
    def embeddings(self, embeddings: Any) -> None:
        self._rows: Rows | None = None if embeddings is None else as_rows(embeddings)

    @property
    def batch_size(self) -> int:
        """The size of a batch, k."""
        return self.dpp.k

    def __len__(self) -> int:
        return self._mode().length(self.world_size)

    def _open(self, epoch: int, start: int) -> Epoch:
        return self._mode().open(self.seed, epoch, self.rank, self.world_size)

    def _mode(self) -> Cover | Independent:
        if self.mode == "cover":
            return Cover(self.dpp)
        return Independent(self.dpp, self.num_batches, self.refine, lambda: self._rows)
