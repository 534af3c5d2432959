"""Read the data set of a fit or a curating call: its rows, a second set, and all ranks' shards."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..kernels import Kernel, Precomputed
from ..support.numerics import where_true
from ..support.precision import available_device, precise_device
from ..support.ranks import Ranks
from .checks import as_quality, check_finite
from .convert import as_rows
from .items import Items, as_items, fit_kernel
from .rows import JoinedRows, Rows


class BothSets(NamedTuple):
    """The embeddings and a second set as one, and the indices in it of each."""

    items: Items
    own: Tensor
    others: Tensor


class DataSet:
    """Input whose shapes are checked, and whose values are not yet read. All ranks make one.

    Args:
        options: What must be alike on every rank.
        other: Rows of a second set, or None.
        other_name: What the call names that set.

    Attributes:
        rows: This rank's embeddings. `ranks` now numbers those of all.
        quality: (N,) for all ranks, or None.
        other_count: The rows of the second set, on all ranks.
    """

    def __init__(
        self,
        ranks: Ranks,
        embeddings: Any,
        kernel: Kernel,
        quality: Any = None,
        *,
        options: Any = None,
        other: Any = None,
        other_name: str = "a second set",
    ) -> None:
        if isinstance(kernel, Precomputed) and (ranks.sharded or other is not None):
            raise ValueError(
                f"kernel='precomputed' does not combine with group or {other_name}, since it needs "
                "the full kernel in one process. Pass embeddings and another kernel."
            )
        ranks.check_agreement((options, type(kernel).__name__, other is not None), "options")
        self.rows = _read_shard(ranks, embeddings, "embeddings")
        self.ranks = ranks.lay_out(len(self.rows))
        self._kernel = kernel
        self.quality = self._read_quality(quality)
        self._other = None
        self._other_name = other_name
        self.other_count = 0
        if other is not None:
            self._other = _in_columns_of(
                self.rows, _read_shard(ranks, other, other_name), other_name
            )
            self.other_count = sum(ranks.all_gather_object(len(self._other)))

    def items(self) -> Items:
        """The embeddings alone, which stay where they are."""
        return as_items(self.rows, self._kernel, self.ranks.device, self.ranks)

    def prepare(self, widening: float = 1) -> BothSets:
        """Check every value, bring the rows to the device if they fit, and fit the kernel."""
        ranks = self.ranks
        device = self.ranks.device
        rows = self.rows.held_on(device)
        own = torch.arange(ranks.total, device=device)
        others = own[:0]
        if self._other is not None:
            other = self._other.held_on(device)
            check_finite(other, self._other_name)
            is_other = torch.arange(len(rows) + len(other), device=device) >= len(rows)
            rows = JoinedRows(rows, other)
            ranks = Ranks(ranks.group, device).lay_out(len(rows))
            is_other = ranks.join(is_other.byte())
            own = where_true(is_other == 0)
            others = where_true(is_other != 0)
        items = as_items(rows, self._kernel, device, ranks)
        return BothSets(fit_kernel(items, 1, None, widening), own, others)

    def _read_quality(self, quality: Any) -> Tensor | None:
        """An empty shard need not pass one."""
        count = len(self.rows)
        passed = set(self.ranks.all_gather_object(quality is not None if count else None)) - {None}
        if len(passed) > 1:
            raise ValueError(
                "The shards differ in whether quality is given. Pass it on all ranks or on none."
            )
        if not passed.pop():
            return None
        own = as_quality([] if quality is None else quality, count, self.ranks.device)
        return self.ranks.join(own.detach())


def home_of(embeddings: Any) -> torch.device:
    """The device of the results. This cannot fail, so it may come before the ranks have met."""
    first = embeddings[0] if isinstance(embeddings, list | tuple) and embeddings else embeddings
    return first.device if isinstance(first, Tensor | Rows) else torch.device("cpu")


def working_ranks(group: Any, device: Any, home: torch.device) -> Ranks:
    """The ranks of a call that works on `device`, or else at `home`. A missing one fails on all."""
    with Ranks(group, precise_device(home)).together():
        device = home if device is None else available_device(device)
    return Ranks(group, precise_device(device))


def _read_shard(ranks: Ranks, embeddings: Any, name: str) -> Rows:
    """This rank's rows, in the columns of the first rank that has any."""
    rows = as_rows(embeddings, ranks.sharded, name)
    forms = ranks.all_gather_object((rows.dim, list(rows.columns)) if len(rows) else None)
    forms = [form for form in forms if form is not None]
    if not forms:
        raise ValueError(f"{name} are empty on every rank. Pass at least k rows in all.")
    if len({dim for dim, _ in forms}) > 1:
        raise ValueError(
            f"The shards differ in dimension: {[dim for dim, _ in forms]}. Pass {name} of one."
        )
    dim, columns = forms[0]
    first = Rows(torch.empty(0, dim, dtype=torch.float32, device="cpu"))
    first.columns = columns
    return _in_columns_of(first, rows, f"this rank's {name}") if len(rows) else first


def _in_columns_of(first: Rows, second: Rows, name: str) -> Rows:
    """The `second` rows, with any named columns in the order of the `first`."""
    if second.dim != first.dim:
        raise ValueError(
            f"{name} has rows of width {second.dim}, but embeddings have {first.dim}. "
            "Embed both with the same model."
        )
    wanted = list(first.columns)
    found = list(second.columns)
    # pandas numbers the columns of a table that has no names.
    unnamed: tuple[list[int], ...] = ([], list(range(first.dim)))
    if wanted == found or len(wanted) != first.dim or len(found) != first.dim:
        return second
    if set(wanted) == set(found) and len(set(wanted)) == len(wanted):
        aligned = Rows(second.data[:, [found.index(column) for column in wanted]])
        aligned.columns = wanted
        return aligned
    if wanted in unnamed or found in unnamed:
        return second
    raise ValueError(
        f"The columns of {name} are {found!r:.200}, but those of embeddings are {wanted!r:.200}. "
        "Give both the same names, or pass arrays to match columns by position."
    )
