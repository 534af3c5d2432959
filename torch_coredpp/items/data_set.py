"""Read the data set of a fit or a curating call: its rows, other sets, and all ranks' shards."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..kernels import Kernel, Precomputed
from ..support.numerics import where_true
from ..support.precision import available_device, precise_device
from .checks import as_quality, check_finite
from .convert import as_rows, as_tensor
from .items import Items, as_items, fit_kernel
from .ranks import Ranks
from .rows import JoinedRows, Rows


class AllSets(NamedTuple):
    """The embeddings and any other sets as one, and the indices in it of each set.

    Attributes:
        others: By the set's name. A set that was not passed has no indices.
    """

    items: Items
    own: Tensor
    others: dict[str, Tensor]


class DataSet:
    """Input whose shapes are checked, and whose values are not yet read. All ranks make one.

    Args:
        options: What must be alike on every rank.
        others: The rows of other sets or None, by the names that the call gives them. Only
            "against" may be empty.

    Attributes:
        rows: This rank's embeddings. `ranks` now numbers those of all.
        quality: (N,) for all ranks, or None.
        other_counts: The rows of each other set, on all ranks.
    """

    def __init__(
        self,
        ranks: Ranks,
        embeddings: Any,
        kernel: Kernel,
        quality: Any = None,
        *,
        options: Any = None,
        others: Mapping[str, Any] | None = None,
    ) -> None:
        passed = {name: rows for name, rows in (others or {}).items() if rows is not None}
        if isinstance(kernel, Precomputed) and (ranks.sharded or passed):
            raise ValueError(
                f"kernel='precomputed' does not combine with {' or '.join(['group', *passed])}, "
                "since it needs the full kernel in one process. Pass embeddings and another kernel."
            )
        ranks.check_agreement((options, type(kernel).__name__, list(passed)), "options")
        self.rows = _read_shard(ranks, embeddings, "embeddings")
        self.ranks = ranks.lay_out(len(self.rows))
        self._kernel = kernel
        self.quality = self.read_weights(quality, "quality")
        self._others: dict[str, Rows] = {}
        self.other_counts = dict.fromkeys(others or {}, 0)
        for name, values in passed.items():
            may_be_empty = name == "against"
            rows = as_rows(values, ranks.sharded or may_be_empty, name)
            self.other_counts[name] = sum(ranks.all_gather_object(len(rows)))
            if may_be_empty and self.other_counts[name] == 0:
                continue
            rows = _read_shard(ranks, rows, name)
            self._others[name] = _in_columns_of(self.rows, rows, name)

    def items(self) -> Items:
        """The embeddings alone, which stay where they are."""
        return as_items(self.rows, self._kernel, self.ranks.device, self.ranks)

    def prepare(self, widening: float = 1) -> AllSets:
        """Check every value, bring the rows to the device if they fit, and fit the kernel."""
        ranks = self.ranks
        device = ranks.device
        rows = self.rows.held_on(device)
        own = torch.arange(ranks.total, device=device)
        others = dict.fromkeys(self.other_counts, own[:0])
        if self._others:
            # 0 for the embeddings, and then a number for each other set.
            set_numbers = torch.zeros(len(rows), dtype=torch.uint8, device=device)
            for number, (name, other) in enumerate(self._others.items(), 1):
                other = other.held_on(device)
                check_finite(other, name)
                rows = JoinedRows(rows, other)
                set_numbers = torch.cat([set_numbers, set_numbers.new_full((len(other),), number)])
            ranks = Ranks(ranks.group, device).lay_out(len(rows))
            set_numbers = ranks.join(set_numbers)
            own = where_true(set_numbers == 0)
            for number, name in enumerate(self._others, 1):
                others[name] = where_true(set_numbers == number)
        items = as_items(rows, self._kernel, device, ranks)
        return AllSets(fit_kernel(items, 1, None, widening), own, others)

    def read_weights(self, weights: Any, name: str, any_sign: bool = False) -> Tensor | None:
        """(N,) values for all ranks, from those of this rank. An empty shard need not pass any."""
        count = len(self.rows)
        shards = self.ranks.all_gather_object((count, weights is not None))
        passed = {has_weights for rows, has_weights in shards if rows}
        if len(passed) > 1:
            raise ValueError(
                f"The shards differ in whether {name} is given. Pass it on all ranks or on none."
            )
        if not passed.pop():
            return None
        if weights is None:
            weights = []
        if any_sign:
            values = as_tensor(weights, name).to(self.ranks.device).double()
            own = as_quality(values.abs(), count, self.ranks.device, name).copysign(
                values.flatten()
            )
        else:
            own = as_quality(weights, count, self.ranks.device, name)
        return self.ranks.join(own.detach())


def home_of(embeddings: Any) -> torch.device:
    """The device of the results. This cannot fail, so it may come before the ranks have met."""
    if isinstance(embeddings, list | tuple) and embeddings:
        embeddings = embeddings[0]
    if isinstance(embeddings, Tensor | Rows):
        return embeddings.device
    return torch.device("cpu")


def working_ranks(group: Any, device: Any, home: torch.device) -> Ranks:
    """The ranks of a call that works on `device`, or else at `home`. A missing one fails on all."""
    with Ranks(group, precise_device(home)).together():
        device = home if device is None else available_device(device)
    return Ranks(group, precise_device(device))


def _read_shard(ranks: Ranks, embeddings: Any, name: str) -> Rows:
    """This rank's rows, in the columns of the first rank that has any."""
    rows = as_rows(embeddings, ranks.sharded, name)
    shards = ranks.all_gather_object((len(rows), rows.dim, list(rows.columns)))
    forms = [(dim, columns) for count, dim, columns in shards if count]
    if not forms:
        raise ValueError(f"{name} are empty on every rank. Pass at least k rows in all.")
    if len({dim for dim, _ in forms}) > 1:
        raise ValueError(
            f"The shards differ in dimension: {[dim for dim, _ in forms]}. Pass {name} of one."
        )
    dim, columns = forms[0]
    first = Rows(torch.empty(0, dim, dtype=torch.float32, device="cpu"))
    first.columns = columns
    if len(rows) == 0:
        return first
    return _in_columns_of(first, rows, f"this rank's {name}")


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
