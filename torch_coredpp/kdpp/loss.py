"""A loss that spreads embeddings apart."""

import math
from typing import Literal

import torch
from torch import Tensor

from ..items.checks import check_finite, check_square
from ..items.convert import as_rows, as_tensor
from ..items.items import as_items
from ..items.rows import Rows
from ..kernels import KernelLike, as_kernel, kind_of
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
    """Give a loss that falls as the rows of a set spread out.

    It is the negative log determinant of the kernel L among the set's n rows, for each row::

        loss = -log det(L + ridge I) / n

    Args:
        embeddings: Sets of n rows, of shape `(*batch, n, d)`. With `kernel="precomputed"`, their
            kernel matrices, of shape `(*batch, n, n)`.
        kernel: "cosine", "rbf", "linear", "precomputed", or a callable or module that maps rows
            (n, d) and (m, d) to a positive semidefinite kernel's (n, m) values. With "rbf" the
            bandwidth is chosen anew in each call and has no gradient, so for training pass
            `RBF(bandwidth)`.
        ridge: Keeps the loss finite for repeated rows, or for n above the kernel's rank.
        reduction: "mean" or "sum" over the batch, or "none" for the loss of each set.

    Returns:
        The loss, on the device of `embeddings` and in their precision, which is float32 at least.

    Raises:
        ValueError: If the input is not finite, or the kernel plus the ridge is not positive
            definite.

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
    precise = sets.to(device).double()
    if kind_of(function) == "precomputed":
        check_square(tuple(sets.shape))
        gram = precise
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
    if reduction == "sum":
        return losses.sum()
    return losses.mean()
