"""A loss that spreads embeddings apart."""

import math
from typing import Literal

import torch
from torch import Tensor

from ..items.checks import check_finite, check_square
from ..items.convert import as_rows, as_tensor
from ..items.items import as_items
from ..items.rows import Rows
from ..kernels import KernelLike, Precomputed, as_kernel
from ..support.arguments import as_choice
from ..support.precision import full_precision, precise_device
from ..support.types import ArrayLike


@full_precision
def diversity_loss(
    embeddings: ArrayLike,
    kernel: KernelLike = "cosine",
    *,
    ridge: float = 1e-3,
    reduction: Literal["mean", "sum", "none"] = "mean",
) -> Tensor:
    """The negative log determinant of a set, per item. It falls as the rows spread out.

    loss = -log det(L + ridge I) / n

    Args:
        embeddings: (*batch, n, d) sets of n rows, or (*batch, n, n) with `kernel="precomputed"`.
        kernel: As for `CoreDPP`. With "rbf" the bandwidth is chosen anew in each call and has no
            gradient, so for training pass `RBF(bandwidth)`.
        ridge: Keeps the loss finite for repeated rows, or for n above the kernel's rank.
        reduction: "mean" or "sum" over the batch, or "none".

    Example:
        >>> bool(diversity_loss(torch.eye(3)) < diversity_loss(torch.eye(3) + 1))
        True
    """
    as_choice(reduction, "reduction", ("mean", "sum", "none"))
    if not 0 <= ridge < math.inf:
        raise ValueError(f"ridge must be finite and not negative, got {ridge!r}. Try 1e-3.")
    sets = as_tensor(embeddings, "embeddings")
    as_rows(sets)
    rows = Rows(sets.flatten(0, -2))
    check_finite(rows)
    function = as_kernel(kernel)
    device = precise_device(sets.device)
    gram = precise = sets.to(device).double()
    if isinstance(function, Precomputed):
        check_square(tuple(sets.shape))
    else:
        gram = as_items(rows, function, device).kernel(precise, precise)
    count = gram.shape[-1]
    identity = torch.eye(count, dtype=gram.dtype, device=device)
    factors, failures = torch.linalg.cholesky_ex(gram + ridge * identity)
    # On CUDA a factorisation can report success on NaN.
    if failures.any() | ~factors.isfinite().all():
        raise ValueError(
            f"The kernel plus ridge={ridge} is not positive definite. Raise ridge, and check that "
            "the kernel is positive semidefinite."
        )
    losses: Tensor = -2 * factors.diagonal(dim1=-2, dim2=-1).log().mean(-1)
    losses = losses.to(torch.promote_types(sets.dtype, torch.float32)).to(sets.device)
    if reduction == "none":
        return losses
    return losses.mean() if reduction == "mean" else losses.sum()
