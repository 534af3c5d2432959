"""The door for curation: a set of rows, perhaps one shard of many, and perhaps a second set."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..items.binding import BoundItems, bind
from ..items.containers import as_rows
from ..items.items import as_items
from ..items.rows import JoinedRows, Rows
from ..items.shards import agree, aligned
from ..items.values import as_quality, check_finite
from ..kernels import Kernel, Precomputed
from ..support.ranks import Ranks

__all__ = ["Intake", "home_of"]


class Admitted(NamedTuple):
    """Both sets as one, and the places in it of the N embeddings and of the other rows."""

    items: BoundItems
    own: Tensor
    others: Tensor


class Intake:
    """The checked shapes of a call's input. All ranks must make one together.

    Args:
        name: What the call names the `other` set.
        options: What must be alike on every rank.

    Attributes:
        shards: Numbers the embeddings of all ranks.
        quality: (N,) for all ranks, or None.
    """

    def __init__(
        self,
        ranks: Ranks,
        embeddings: Any,
        quality: Any,
        other: Any,
        name: str,
        kernel: Kernel,
        **options: Any,
    ) -> None:
        if isinstance(kernel, Precomputed) and (ranks.sharded or other is not None):
            raise ValueError(
                f"kernel='precomputed' does not combine with group or {name}, which bring rows "
                "that the matrix lacks. Pass embeddings and another kernel."
            )
        agree(
            ranks, options | {"kernel": type(kernel).__name__, name: other is not None}, "options"
        )
        self._rows, has_quality = aligned(
            ranks, as_rows(embeddings, ranks.sharded), quality is not None
        )
        self.shards, self._kernel, self._other = ranks.lay_out(len(self._rows)), kernel, None
        self.quality = None
        if has_quality:
            own = as_quality([] if quality is None else quality, len(self._rows), ranks.device)
            self.quality = ranks.join(own.detach())
        if other is not None:
            self._other = aligned(ranks, as_rows(other, ranks.sharded, name), False, name)[0]
            if self._other.dim != self._rows.dim:
                raise ValueError(
                    f"{name} has rows of width {self._other.dim}, but embeddings have "
                    f"{self._rows.dim}. Embed both with the same model."
                )
            check_finite(self._other, name)

    def bind(self, widening: float = 1) -> Admitted:
        """Check every value, and bind the kernel to both sets."""
        rows, ranks, device = self._rows, self.shards, self.shards.device
        own = torch.arange(ranks.total, device=device)
        others = own[:0]
        if self._other is not None:
            rows = JoinedRows(rows, self._other)
            ranks = Ranks(ranks.group, device).lay_out(len(rows))
            is_other = ranks.join(
                (torch.arange(len(rows), device=device) >= len(self._rows)).byte()
            )
            own, others = ((is_other == flag).nonzero().squeeze(1) for flag in (0, 1))
        return Admitted(
            bind(as_items(rows, self._kernel, device, ranks), 1, None, widening), own, others
        )


def home_of(embeddings: Any) -> torch.device:
    """The device of the results. This cannot fail, so it may come before the ranks have met."""
    first = embeddings[0] if isinstance(embeddings, list | tuple) and embeddings else embeddings
    return first.device if isinstance(first, Tensor | Rows) else torch.device("cpu")
