"""A differentiable layer that picks k diverse items from every set in a batch."""

import contextlib
import math
import numbers
from typing import Any

import torch
from torch import Tensor, nn

from .greedy.determinant import Determinant
from .greedy.loop import greedy
from .greedy.sets import SetKernel
from .kernels import RBF, KernelLike, as_kernel, kind_of
from .module import Draw
from .support.arguments import as_count, check_generator, check_k
from .support.geometry import running_sum
from .support.precision import AUTOCAST_DEVICES, moved
from .support.randomness import uniform

__all__ = ["DiverseTopK"]

# Added to L(y, y), as a share of it, for each 64 picks. It outweighs rounding, so copies are safe.
_RIDGES = {torch.float32: 1e-4, torch.float64: 1e-9}
_LEAST_DIAGONAL = 1e-12
_RULED_OUT = -1e30


class DiverseTopK(nn.Module):
    """Picks k items from each set, one after another.

    Each is drawn in proportion to exp(score) × residual^repulsion, where the residual is what the
    earlier picks leave unexplained of L(y, y). In `eval()` it takes the largest. This is a
    sequential draw, not the k-DPP.

    Args:
        k: How many to pick.
        kernel: As for `CoreDPP`. "rbf" is 1/e at each set's mean squared distance.
        repulsion: At least 0, which is Gumbel top-k.

    Example:
        >>> tokens = torch.randn(2, 50, 8)
        >>> DiverseTopK(4)(tokens, scores=tokens[..., 0]).embeddings.shape
        torch.Size([2, 4, 8])
    """

    k: int
    repulsion: float
    kernel: KernelLike

    def __init__(self, k: int, *, kernel: KernelLike = "rbf", repulsion: float = 3.0) -> None:
        super().__init__()
        if not isinstance(repulsion, numbers.Real) or not 0 <= float(repulsion) < math.inf:
            raise ValueError(f"repulsion must be finite and at least 0, got {repulsion!r}. Try 3.")
        function = as_kernel(kernel)
        self.k, self.repulsion = as_count(k, "k"), float(repulsion)
        # A name needs no module, and so leaves nothing to save.
        self.kernel = kernel if isinstance(kernel, str) else function

    def forward(
        self,
        items: Tensor,
        scores: Tensor | None = None,
        mask: Tensor | None = None,
        *,
        generator: torch.Generator | None = None,
    ) -> Draw:
        """Pick from each set. No value is checked, since that would wait for the device.

        A set with fewer than k real items ends with indices of padding. Their `embeddings` are
        zeros, and they count in neither `mask` nor `log_prob`.

        Args:
            items: (..., n, d), or (..., n, n) with `kernel="precomputed"`.
            scores: (..., n) logits. One of -inf is padding.
            mask: (..., n), true or 1 for real items. The others may hold anything, NaN too.
            generator: The source of randomness in training.

        Returns:
            `indices` (..., k) in the order picked, and `log_prob` (...,) of that order, with
            gradients in every row, the scores and the kernel. `embeddings` (..., k, d) and the 0-1
            `mask` (..., n) pass on the gradient of each step's softmax, as well as their own.
        """
        self._check(items, scores, mask, generator)
        (*batch, count, width), dtype = items.shape, torch.promote_types(items.dtype, torch.float32)
        rows, real = items.reshape(math.prod(batch), count, width), None
        logits = torch.zeros_like(rows[:, :, 0], dtype=dtype)
        if scores is not None:
            logits = logits + scores.expand(*batch, count).reshape(logits.shape).to(dtype)
            real = logits != -math.inf
        if mask is not None:
            flags = mask.expand(*batch, count).reshape(logits.shape) != 0
            real = flags if real is None else real & flags
        if real is not None:
            usable = real.unsqueeze(2)
            usable = usable & usable.mT if kind_of(self.kernel) == "precomputed" else usable
            rows, logits = torch.where(usable, rows, 0), logits.masked_fill(~real, _RULED_OUT)
        with _without_autocast(items.device.type):
            precise = rows.to(dtype)
            picks, logs = self._pick(precise, logits.unsqueeze(1), real, generator)
            counted = (
                torch.ones_like(picks, dtype=dtype)
                if real is None
                else real.gather(1, picks).to(dtype)
            )
            chances = logs.exp() * counted.unsqueeze(2)
            nudges = chances - chances.detach()
            drawn = rows.gather(1, picks.unsqueeze(2).expand(-1, -1, width))
            if nudges.requires_grad:
                drawn = drawn + (nudges @ precise.detach()).to(drawn.dtype)
            held = nudges.sum(1).scatter_add(1, picks, counted)
            log_prob = (logs.gather(2, picks.unsqueeze(2)).squeeze(2) * counted).sum(1)
        return Draw(
            picks.view(*batch, self.k),
            drawn.view(*batch, self.k, width),
            log_prob.view(batch),
            held.to(items.dtype).view(*batch, count),
        )

    def extra_repr(self) -> str:
        """The arguments."""
        kernel = "" if isinstance(self.kernel, nn.Module) else f", kernel={self.kernel!r}"
        return f"k={self.k}{kernel}, repulsion={self.repulsion}"

    def _pick(
        self, rows: Tensor, logits: Tensor, real: Tensor | None, generator: torch.Generator | None
    ) -> tuple[Tensor, Tensor]:
        """The (B, k) picks, and (B, k, n) log chances of every item at every step."""
        k, kernel = self.k, self._bound(rows, real)
        ridge = _RIDGES[rows.dtype] * math.ceil(k / 64) * kernel.diagonal.clamp_min(_LEAST_DIAGONAL)
        residuals = kernel.diagonal + ridge + torch.zeros_like(logits)
        with torch.no_grad():
            noise = None
            if self.training:
                noise = uniform((k, *logits.shape), generator, rows.device, rows.dtype)
                noise = -(-noise.log()).clamp_min(1e-30).log()
            objective = Determinant(
                kernel.rows_for(k), residuals, logits, ridge / 2, k, self.repulsion, noise
            )
            picks = greedy(objective, k)[0]
        # One factor of the picks' kernel gives the residuals of all steps, with their gradients.
        places = picks.unsqueeze(1)
        block = kernel.rows(places)
        gram = block.gather(2, places.expand(-1, k, -1))
        gram = (gram + gram.mT) / 2 + ridge.gather(2, places).squeeze(1).diag_embed()
        # A kernel too ill-conditioned to factor still must not put NaN into the model.
        failed = torch.linalg.cholesky_ex(gram.detach())[1].view(-1, 1, 1) != 0
        gram = torch.where(failed, residuals.gather(2, places).squeeze(1).diag_embed(), gram)
        solved = torch.linalg.solve_triangular(
            torch.linalg.cholesky_ex(gram)[0], block, upper=False
        )
        explained = running_sum(nn.functional.pad(solved[:, :-1].square(), (0, 0, 1, 0)), 1)
        logs = logits + self.repulsion * torch.maximum(residuals - explained, ridge / 2).log()
        steps = torch.arange(k, device=rows.device)
        turns = torch.full_like(logits, k, dtype=torch.long).scatter(
            2, places, steps.expand_as(places)
        )
        return picks, logs.masked_fill(turns < steps.unsqueeze(1), 2 * _RULED_OUT).log_softmax(2)

    def _bound(self, rows: Tensor, real: Tensor | None) -> SetKernel:
        kernel = self.kernel
        if type(kernel) is not RBF:
            return SetKernel(rows, real, kind_of(kernel))
        base, factor = (moved(part, rows.device, rows.dtype) for part in kernel.base_and_factor())
        return SetKernel(rows, real, "rbf", base, factor)

    def _check(self, items: Any, scores: Any, mask: Any, generator: Any) -> None:
        check_generator(generator)
        if not isinstance(items, Tensor) or not items.is_floating_point():
            raise TypeError(
                "items must be a tensor of floats. Embed them, or convert with .float()."
            )
        if items.ndim < 2 or items.shape[-1] == 0:
            raise ValueError(
                f"items must have shape (..., n, d), got {tuple(items.shape)}. Pass a row for each."
            )
        if kind_of(self.kernel) == "precomputed" and items.shape[-1] != items.shape[-2]:
            raise ValueError(f"A kernel matrix must be square, got shape {tuple(items.shape)}.")
        check_k(self.k, items.shape[-2], "items in a set")
        for name, values in (("scores", scores), ("mask", mask)):
            if values is None:
                continue
            if not isinstance(values, Tensor):
                raise TypeError(f"{name} must be a tensor. Convert it with torch.as_tensor.")
            sizes = zip(values.shape[::-1], items.shape[-2::-1], strict=False)
            fits = 0 < values.ndim < items.ndim and values.shape[-1] == items.shape[-2]
            if not fits or any(own != 1 and own != wanted for own, wanted in sizes):
                raise ValueError(
                    f"{name} has shape {tuple(values.shape)}, but items have {tuple(items.shape)}. "
                    f"Pass one value for each item, of shape {tuple(items.shape[:-1])}."
                )


def _without_autocast(device_type: str) -> Any:
    """Unlike `full_precision`, this can be compiled."""
    known = device_type in AUTOCAST_DEVICES and torch.is_autocast_enabled(device_type)
    return torch.autocast(device_type, enabled=False) if known else contextlib.nullcontext()
