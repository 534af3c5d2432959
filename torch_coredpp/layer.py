"""Differentiable layers that keep k diverse items of every set in a batch.

Both pick by the greedy log determinant of `kdpp/greedy`, with Gumbel noise in training. For a
set of n items that costs O(n k (d + k)), and memory of order n k. Nothing waits for the device.
"""

import contextlib
import math
import numbers
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import _register_namedtuple

from .items.sets import batch_shape
from .kdpp.greedy import Residuals, RowsOf, greedy, rows_in
from .kernels import KernelLike, as_kernel, kind_of
from .kernels.sets import SetKernel, is_any_length, set_kernel
from .module import Draw
from .support.arguments import as_choice, as_count, check_generator
from .support.numerics import rows_at, running_sum
from .support.precision import AUTOCAST_DEVICES
from .support.randomness import uniform
from .support.transforms import in_transform

__all__ = ["DiversePool", "DiverseTopK", "Pooled"]

# Added to L(y, y), as a share of it, for each 64 picks. It outweighs rounding, so copies are safe.
_RIDGES = {torch.float32: 1e-4, torch.float64: 1e-9}
_LEAST_DIAGONAL = 1e-12
# CUDA's batched triangular solve is silently wrong on more columns than this.
_MOST_COLUMNS_SOLVED = 524_280
# Stands for infinity among the logits, where that would make NaN. Scores stay within a tenth of it.
_ENDLESS = 1e30


class Pooled(NamedTuple):
    """The shortened sets that `DiversePool` returns, each made of k parts.

    A set of fewer than k items ends with empty slots.

    Attributes:
        embeddings: (..., k, d) each part's mean, in which an item counts by its size. With
            `reduce="core"` it is the row of the part's core. An empty slot holds zeros.
        sizes: (..., k) how many items each part stands for, in float32 at least. An empty slot
            has size 0.
        indices: (..., k) the positions of the cores in their set, ascending.
        partition: (..., n) each item's part, and -1 for padding.
        log_prob: (...,) the log probability of picking the cores in the order that they were
            picked, for score-function training.

    Example:
        >>> pooled = DiversePool(2).eval()(torch.tensor([[0.0], [0.2], [9.0]]))
        >>> pooled.sizes
        tensor([2., 1.])
    """

    embeddings: Tensor
    sizes: Tensor
    indices: Tensor
    partition: Tensor
    log_prob: Tensor

    def unpool(self, values: Tensor) -> Tensor:
        """Give each item the value of its part, which brings a set back to its first length.

        Args:
            values: (..., k, e) a row for each part.

        Returns:
            A tensor of shape (..., n, e), with zeros for padding.

        Raises:
            ValueError: If `values` does not have one row for each part.

        Example:
            >>> pooled = DiversePool(2).eval()(torch.tensor([[0.0], [0.2], [9.0]]))
            >>> pooled.unpool(pooled.embeddings).flatten()
            tensor([0.1000, 0.1000, 9.0000])
        """
        if values.shape[:-1] != self.sizes.shape:
            raise ValueError(
                f"values have shape {tuple(values.shape)}, and sizes {tuple(self.sizes.shape)}. "
                "Pass a row for each part; for one number each, pass values[..., None]."
            )
        parts = self.partition.unsqueeze(-1)
        index = parts.clamp_min(0).expand(*self.partition.shape, values.shape[-1])
        return values.gather(-2, index).masked_fill(parts < 0, 0)


# `torch.export.save` needs a name for each named tuple that a program returns.
_register_namedtuple(Draw, serialized_type_name="torch_coredpp.Draw")
_register_namedtuple(Pooled, serialized_type_name="torch_coredpp.Pooled")


class _Sets(NamedTuple):
    """B sets, padded to n ≥ k items. The caller's have `length` items, and `batch` dimensions.

    Attributes:
        rows: (B, n, d) with zeros for padding.
        logits: (B, n) finite, in float32 at least.
        valid: (B, n) which items are no padding.
        pinned: (B, n) which have a score of +inf.
        sizes: (B, n) in the precision of the logits, with zeros for padding.
    """

    rows: Tensor
    logits: Tensor
    valid: Tensor
    pinned: Tensor
    sizes: Tensor
    batch: tuple[int, ...]
    length: int


class _Choice(NamedTuple):
    """k picks from each set, in the order picked.

    Attributes:
        picks: (B, k).
        log_probs: (B, k, n) of every item at every step.
        is_valid: (B, k) false for picks of padding.
    """

    picks: Tensor
    log_probs: Tensor
    is_valid: Tensor
    kernel: SetKernel

    def log_prob(self) -> Tensor:
        """(B,) that of the valid picks in their order."""
        of_picks = self.log_probs.gather(2, self.picks.unsqueeze(2)).squeeze(2)
        return (of_picks * self.is_valid).sum(1)

    def straight_through(self) -> Tensor:
        """(B, k, n) zeros that carry the gradient of each step's softmax."""
        probs = self.log_probs.exp() * self.is_valid.unsqueeze(2)
        return probs - probs.detach()

    def picked_rows(self, rows: Tensor, straight_through: Tensor) -> Tensor:
        """(B, k, d) with the gradient of the rows themselves, and the straight-through term's."""
        picked = rows_at(rows, self.picks)
        # Inside `vmap` and `jvp`, `requires_grad` is false even where a gradient is wanted.
        if torch.is_grad_enabled() or in_transform():
            zeros = straight_through @ rows.detach().to(straight_through.dtype)
            picked = picked + zeros.to(rows.dtype)
        return picked


class _CopiesLast:
    """The gains of `Residuals`, lowered for an item that is nearer to a pick than the ridge.

    Once the picks span the kernel, as they soon do in few columns, every residual is mere ridge and
    cannot tell a copy of a pick from a new item. The distance to the nearest pick still can.

    Attributes:
        discounts: (B, 1, n) what multiplies the residuals in each step. It is 1 for most items.
    """

    def __init__(self, inner: Residuals, diagonal: Tensor, ridge: Tensor) -> None:
        self._inner = inner
        self._diagonal = diagonal
        self._ridge = ridge
        self._rounding = torch.finfo(ridge.dtype).eps * diagonal.clamp_min(_LEAST_DIAGONAL)
        # The squared distance to the nearest pick, between the rounding error and the ridge.
        self._nearest = ridge
        self.discounts = [torch.ones_like(diagonal)]
        self.rows_of: RowsOf = inner.rows_of

    def gains(self) -> Tensor:
        return self._inner.discounted_gains(self.discounts[-1])

    def add(self, picks: Tensor, gains: Tensor) -> Tensor:
        row = self.rows_of(picks)
        distances = torch.add(self._diagonal + self._diagonal.gather(2, picks), row, alpha=-2)
        self._nearest = distances.clamp(self._rounding, self._nearest)
        self.discounts.append(self._nearest / self._ridge)
        return self._inner.add_row(picks, gains, row)


class _Picker(nn.Module):
    """What the two layers share: reading a batch of sets, and picking from each."""

    k: int
    repulsion: float
    kernel: KernelLike

    def __init__(self, k: int, *, kernel: KernelLike = "rbf", repulsion: float = 3.0) -> None:
        super().__init__()
        if not isinstance(repulsion, numbers.Real) or not 0 <= float(repulsion) < math.inf:
            raise ValueError(f"repulsion must be finite and at least 0, got {repulsion!r}. Try 3.")
        function = as_kernel(kernel)
        self.k = as_count(k, "k")
        self.repulsion = float(repulsion)
        # A name needs no module, and so leaves nothing to save.
        self.kernel = kernel if isinstance(kernel, str) else function

    def extra_repr(self) -> str:
        """The arguments."""
        if isinstance(self.kernel, nn.Module):
            # torch prints a submodule by itself.
            return f"k={self.k}, repulsion={self.repulsion}"
        return f"k={self.k}, kernel={self.kernel!r}, repulsion={self.repulsion}"

    def _read(self, items: Any, scores: Any, mask: Any, sizes: Any) -> _Sets:
        """Check shapes alone, since a check of values would wait for the device."""
        if not isinstance(items, Tensor) or not items.is_floating_point():
            raise TypeError(
                "items must be a tensor of floats. Embed them, or convert with .float()."
            )
        for name, values in (("scores", scores), ("mask", mask), ("sizes", sizes)):
            if values is not None and not isinstance(values, Tensor):
                raise TypeError(f"{name} must be a tensor. Convert it with torch.as_tensor.")
        is_matrix = kind_of(self.kernel) == "precomputed"
        batch = batch_shape(items, is_matrix, "items", scores=scores, mask=mask, sizes=sizes)
        count, width = items.shape[-2:]
        dtype = torch.promote_types(items.dtype, torch.float32)
        rows = items.expand(*batch, count, width).reshape(math.prod(batch), count, width)
        # An exported program serves every length, so it is padded as for the shortest.
        extra = self.k if is_any_length(count) else max(0, self.k - count)

        # In quotes, since torch 2.4 cannot compile a union.
        def flat(values: "Tensor | None", default: float) -> Tensor:
            if values is None:
                values = rows.new_full((count,), default, dtype=dtype)
            values = values.to(dtype).expand(*batch, count).reshape(rows.shape[:2])
            return nn.functional.pad(values, (0, extra))

        logits = flat(scores, 0)
        weights = flat(sizes, 1)
        # Half of finfo.min, since transformers add it to scores that are not 0.
        lowest = -_ENDLESS
        if scores is not None and scores.is_floating_point():
            lowest = max(torch.finfo(scores.dtype).min / 2, lowest)
        valid = ~(logits <= lowest) & (flat(mask, 1) != 0) & (weights > 0)
        pinned = valid & (logits == math.inf)
        if extra:
            extra_columns = extra if is_matrix else 0
            rows = nn.functional.pad(rows, (0, extra_columns, 0, extra))
        if extra or scores is not None or mask is not None or sizes is not None:
            usable = valid.unsqueeze(2)
            if is_matrix:
                usable = usable & valid.unsqueeze(1)
            rows = torch.where(usable, rows, 0)
        # Pinned items come first, in their own order.
        positions = torch.arange(count + extra, dtype=dtype, device=rows.device)
        precedence = _ENDLESS * (2 - positions / (count + extra))
        logits = torch.where(pinned, precedence, logits.clamp(-_ENDLESS / 10, _ENDLESS / 10))
        return _Sets(
            rows,
            logits.masked_fill(~valid, -_ENDLESS),
            valid,
            pinned,
            torch.where(valid, weights, 0),
            batch,
            count,
        )

    def _pick(self, sets: _Sets, generator: torch.Generator | None) -> _Choice:
        check_generator(generator)
        k = self.k
        logits = sets.logits.unsqueeze(1)
        kernel = set_kernel(sets.rows.to(logits.dtype), sets.valid, self.kernel)
        ridge_share = _RIDGES[logits.dtype] * math.ceil(k / 64)
        ridge = ridge_share * kernel.diagonal.clamp_min(_LEAST_DIAGONAL)
        # The zeros add any dimension that `vmap` has given to the scores alone.
        residuals = kernel.diagonal + ridge + torch.zeros_like(logits)

        # The picks are made without gradients.
        with torch.no_grad():
            whole = kernel.whole(k)
            rows_of = kernel.rows if whole is None else rows_in(whole)
            gumbel = None
            if self.training:
                noise = uniform((k, *logits.shape), generator, logits.device, logits.dtype)
                exponentials = (-noise.log()).clamp_min(1e-30)
                gumbel = -exponentials.log()
            residual_gains = Residuals(
                rows_of, residuals, logits, ridge / 2, k, self.repulsion, gumbel
            )
            objective = _CopiesLast(residual_gains, kernel.diagonal, ridge)
            picks = greedy(objective, k).positions

        # Then every step's gains are computed again, all at once and with gradients.
        explained = _explained_before_each_step(kernel, picks.unsqueeze(1), residuals)
        unexplained = torch.maximum(residuals - explained, ridge / 2)
        discounted = unexplained * torch.cat(objective.discounts[:k], 1)
        logs = torch.add(logits, discounted.log(), alpha=self.repulsion)
        steps = torch.arange(k, device=logits.device)
        turns = torch.full_like(sets.logits, k, dtype=torch.long)
        turns = turns.scatter(1, picks, steps.expand_as(picks))
        is_taken = turns.unsqueeze(1) < steps.unsqueeze(1)
        log_probs = logs.masked_fill(is_taken, -2 * _ENDLESS).log_softmax(2)
        return _Choice(picks, log_probs, sets.valid.gather(1, picks), kernel)


class DiverseTopK(_Picker):
    """A layer that keeps k items of each set, which score well and differ from one another.

    It picks one item after another. An item's *residual* is the part of its similarity to itself
    that the earlier picks do not explain, so a near copy of a pick has a residual near 0. In
    training, each pick is drawn in proportion to::

        exp(score) * residual ** repulsion

    In `eval()` the layer takes the largest of those values. This is a sequential draw, and not a
    k-DPP.

    Args:
        k: How many items to keep.
        kernel: How alike two items are: "rbf", "cosine", "linear", "precomputed", or a function or
            module that maps (n, d) and (m, d) rows to their (n, m) similarities. "rbf" takes its
            bandwidth from each set, so that the similarity is 1/e at the set's mean squared
            distance. Rows of huge length, such as attention sinks, are left out of that mean.
        repulsion: How much diversity counts beside the scores. At 0 the layer is Gumbel top-k.

    Raises:
        ValueError: If `k` is below 1, `repulsion` is negative, or the kernel's name is unknown.

    Example:
        >>> tokens = torch.randn(2, 50, 8)
        >>> DiverseTopK(4)(tokens, scores=tokens[..., 0]).embeddings.shape
        torch.Size([2, 4, 8])
    """

    def forward(
        self,
        items: Tensor,
        scores: Tensor | None = None,
        mask: Tensor | None = None,
        *,
        generator: torch.Generator | None = None,
    ) -> Draw:
        """Pick k items from each set.

        Only shapes are checked, since a check of values would wait for the device.

        A set with fewer than k valid items ends with empty slots. Their `embeddings` are zeros, and
        they count in neither `mask` nor `log_prob`. Their indices are those of padding, or n - 1
        where there is none left.

        Args:
            items: A float tensor of shape (..., n, d), with n items in each set. With
                `kernel="precomputed"`, the (..., n, n) similarities.
            scores: (..., n) logits, which say how much each item is wanted. A score of -inf or
                `finfo.min` marks padding. A score of +inf pins an item, so that it is always
                picked. If more than k are pinned, the first k are picked.
            mask: (..., n) true or 1 for real items. The others may hold anything, even NaN.
            generator: The source of randomness in training.

        Returns:
            A `Draw`. Its `indices` (..., k) are in the order picked. Its `log_prob` (...,) is that
            of this order, with gradients in every row, the scores and the kernel. Its `embeddings`
            (..., k, d) and its 0-1 `mask` (..., n) pass on the gradient of each step's softmax, as
            well as their own.

        Raises:
            TypeError: If an input is no tensor, or `items` does not hold floats.
            ValueError: If the shapes do not fit together.

        Example:
            >>> tokens = torch.tensor([[1.0], [1.1], [5.0]])
            >>> DiverseTopK(2).eval()(tokens, scores=torch.tensor([2.0, 1.0, 0.0])).indices
            tensor([0, 2])
        """
        sets = self._read(items, scores, mask, None)
        with _without_autocast(items.device.type):
            choice = self._pick(sets, generator)
            straight_through = choice.straight_through()
            picked = choice.picked_rows(sets.rows, straight_through)[..., : items.shape[-1]]
            ones = choice.is_valid.to(sets.logits.dtype)
            flags = straight_through.sum(1).scatter_add(1, choice.picks, ones)
        return Draw(
            choice.picks.clamp_max(max(sets.length - 1, 0)).view(*sets.batch, self.k),
            picked.view(*sets.batch, self.k, items.shape[-1]),
            choice.log_prob().view(sets.batch),
            flags[:, : sets.length].to(items.dtype).view(*sets.batch, sets.length),
        )


class DiversePool(_Picker):
    """A layer that shortens each set to k parts, and says how many items each part stands for.

    It picks k items that score well and differ from one another, by the rule of `DiverseTopK`.
    These are the *cores*, and every item joins the core that is most like it. If you add
    `log(sizes)` to the logits of later attention, pooling exact copies changes nothing.

    Args:
        k: How many parts to make.
        kernel: How alike two items are: "rbf", "cosine", "linear", "precomputed", or a function or
            module that maps (n, d) and (m, d) rows to their (n, m) similarities. "rbf" takes its
            bandwidth from each set, so that the similarity is 1/e at the set's mean squared
            distance. Rows of huge length, such as attention sinks, are left out of that mean.
        repulsion: How much diversity counts beside the scores, from 0 up.
        reduce: What stands for a part. "mean" gives the mean of its items, each counted by its
            size. "core" gives the row of its core.

    Raises:
        ValueError: If `k` is below 1, `repulsion` is negative, or a name is unknown.

    Example:
        >>> tokens = torch.tensor([[0.0], [0.2], [0.1], [9.0]])
        >>> out = DiversePool(2).eval()(tokens)
        >>> out.embeddings.flatten(), out.sizes, out.partition
        (tensor([0.1000, 9.0000]), tensor([3., 1.]), tensor([0, 0, 0, 1]))
    """

    reduce: str

    def __init__(
        self,
        k: int,
        *,
        kernel: KernelLike = "rbf",
        repulsion: float = 3.0,
        reduce: Literal["mean", "core"] = "mean",
    ) -> None:
        super().__init__(k, kernel=kernel, repulsion=repulsion)
        self.reduce = as_choice(reduce, "reduce", ("mean", "core"))

    def forward(
        self,
        items: Tensor,
        scores: Tensor | None = None,
        mask: Tensor | None = None,
        *,
        sizes: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> Pooled:
        """Shorten each set to k parts.

        With `reduce="core"`, the embeddings pass a gradient to the scores. With means, only
        `log_prob` does. A pinned item is a part of its own, unless all k cores are pinned.

        Args:
            items: A float tensor of shape (..., n, d), with n items in each set. With
                `kernel="precomputed"`, the (..., n, n) similarities.
            scores: (..., n) logits, which say how much each item is wanted. A score of -inf or
                `finfo.min` marks padding. A score of +inf pins an item, so that it is always
                picked. If more than k are pinned, the first k are picked.
            mask: (..., n) true or 1 for real items. The others may hold anything, even NaN.
            sizes: (..., n) how many items each row stands for already, as from an earlier layer. A
                row of size 0 is padding.
            generator: The source of randomness in training.

        Returns:
            A `Pooled`, with each part's embedding and size, and each item's part.

        Raises:
            TypeError: If an input is no tensor, or `items` does not hold floats.
            ValueError: If the shapes do not fit together.

        Example:
            >>> first = DiversePool(8)(torch.randn(2, 50, 4))
            >>> second = DiversePool(3)(first.embeddings, sizes=first.sizes)
            >>> second.sizes.sum(1)
            tensor([50., 50.])
        """
        sets = self._read(items, scores, mask, sizes)
        with _without_autocast(items.device.type):
            choice = self._pick(sets, generator)
            # The cores in the items' own order, and then the empty slots.
            order = (choice.picks + ~choice.is_valid * sets.rows.shape[1]).argsort(1)
            cores = choice.picks.gather(1, order)
            partition = _join_nearest(sets, choice.kernel, cores)
            parts = torch.arange(self.k, device=items.device).unsqueeze(1)
            members = (partition.unsqueeze(1) == parts) * sets.sizes.unsqueeze(1)
            totals = members.sum(2, keepdim=True)
            if self.reduce == "mean":
                shares = members / totals.masked_fill(totals == 0, 1)
                pooled = (shares @ sets.rows.to(shares.dtype)).to(items.dtype)
            else:
                pooled = rows_at(choice.picked_rows(sets.rows, choice.straight_through()), order)
        return Pooled(
            pooled[..., : items.shape[-1]].view(*sets.batch, self.k, items.shape[-1]),
            totals.view(*sets.batch, self.k),
            cores.clamp_max(max(sets.length - 1, 0)).view(*sets.batch, self.k),
            partition[:, : sets.length].view(*sets.batch, sets.length),
            choice.log_prob().view(sets.batch),
        )

    def extra_repr(self) -> str:
        """The arguments."""
        return f"{super().extra_repr()}, reduce={self.reduce!r}"


def _explained_before_each_step(kernel: SetKernel, picks: Tensor, residuals: Tensor) -> Tensor:
    """(B, k, n) with gradients, from one Cholesky factor of the kernel among (B, 1, k) `picks`."""
    submatrix = kernel.rows(picks)
    gram = submatrix.gather(2, picks.expand(-1, picks.shape[2], -1))
    # The diagonal is known exactly, where the submatrix has it rounded.
    diagonal = residuals.gather(2, picks).squeeze(1).diag_embed()
    between = gram.tril(-1)
    gram = between + between.mT + diagonal
    # A kernel too ill-conditioned to factor still must not put NaN into the model.
    failed = torch.linalg.cholesky_ex(gram.detach())[1].view(-1, 1, 1) != 0
    factor = torch.linalg.cholesky_ex(torch.where(failed, diagonal, gram))[0]
    solved = _solve_lower(factor, submatrix)
    return running_sum(nn.functional.pad(solved[:, :-1].square(), (0, 0, 1, 0)), 1)


def _solve_lower(factor: Tensor, submatrix: Tensor) -> Tensor:
    # A program that is exported for CUDA keeps the limit, and so refuses a longer set.
    needs_no_limit = submatrix.is_cpu and is_any_length(submatrix.shape[2])
    if needs_no_limit or submatrix.shape[2] <= _MOST_COLUMNS_SOLVED:
        return torch.linalg.solve_triangular(factor, submatrix, upper=False)
    pieces = submatrix.split(_MOST_COLUMNS_SOLVED, 2)
    return torch.cat([_solve_lower(factor, piece) for piece in pieces], 2)


@torch.no_grad()
def _join_nearest(sets: _Sets, kernel: SetKernel, cores: Tensor) -> Tensor:
    """(B, n) each item's position among the (B, k) `cores`, or -1 for padding."""
    is_pinned = sets.pinned.gather(1, cores)
    is_closed = ~sets.valid.gather(1, cores) | (is_pinned & ~is_pinned.all(1, keepdim=True))
    distances = kernel.distances(cores.unsqueeze(1)).masked_fill(is_closed.unsqueeze(2), math.inf)
    # A core is in its own part, even if an earlier core is its copy.
    parts = torch.arange(cores.shape[1], device=cores.device).expand_as(cores)
    partition = distances.min(1).indices.scatter(1, cores, parts)
    return partition.masked_fill(~sets.valid, -1)


def _without_autocast(device_type: str) -> Any:
    """Unlike `full_precision`, this can be compiled."""
    if device_type in AUTOCAST_DEVICES and torch.is_autocast_enabled(device_type):
        return torch.autocast(device_type, enabled=False)
    return contextlib.nullcontext()
