"""The exchange chain: Metropolis-Hastings swaps that converge to the exact k-DPP.

It is the chain of Kang, 2013, with independent proposals. A sweep of k swaps costs O(k³).
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..support.precision import upload
from ..support.randomness import uniform
from ..support.transforms import host_array, in_transform
from .single import Array

# Keeps a subset of copies invertible in float64.
JITTER = 1e-10
# Rows of the tableau that are brought up to date by one product.
_PANEL_ROWS = 64
# Its inverse square root must stay finite when squared.
_LEAST_DIAGONAL = 1e-150
# A step of so few chains costs less on the host than its twenty launches.
_MOST_CHAINS_ON_HOST = 4
# Fewer still are quicker one by one in NumPy: for one chain, twice in `benchmarks.fast_paths`.
_MOST_CHAINS_ONE_BY_ONE = 2


def sweep(
    subsets: Tensor,
    proposals: Tensor,
    gram_of: Callable[[Tensor], Tensor],
    log_weight_of: Callable[[Tensor], Tensor],
    jitter: float,
    generator: torch.Generator | None,
) -> tuple[Tensor, Tensor]:
    """Offer each of the k positions one replacement, in turn.

    Args:
        subsets: (B, k) the present state of B chains.
        proposals: (B, k) items drawn independently of it.
        gram_of: Maps (B, n) items to their (B, n, n) float64 kernel.
        log_weight_of: Maps items to log(quality² / probability of being proposed).
        jitter: Added to the kernel after scaling its diagonal to 1.
        generator: The source of randomness.

    Returns:
        The new (B, k) state, and (B,) flags that are False where the kernel was not finite.
    """
    count, k = subsets.shape
    items = torch.cat([subsets, proposals], 1)
    gram = gram_of(items)
    diagonal = gram.diagonal(dim1=1, dim2=2).clamp_min(_LEAST_DIAGONAL)
    finite = gram.sum((1, 2)).isfinite()
    scales = diagonal.rsqrt()
    gram = (gram * scales.unsqueeze(1)).mul_(scales.unsqueeze(2))
    gram.diagonal(dim1=1, dim2=2).fill_(1 + jitter)
    log_weights = log_weight_of(items) + diagonal.log()
    needed = uniform((count, k), generator, gram.device)
    needed *= (log_weights[:, :k] - log_weights[:, k:]).exp()
    tableau = _tableau(gram)
    if count > _MOST_CHAINS_ON_HOST:
        return _swap_in_turn(subsets, proposals, tableau, needed), finite
    swapped = _swap_in_turn(subsets.cpu(), proposals.cpu(), tableau.cpu(), needed.cpu())
    return upload(swapped, subsets.device), finite


def _tableau(gram: Tensor) -> Tensor:
    """The kernel pivoted on the present items, with each one's row beside its proposal's.

    The 2 × 2 submatrix of a pair then has as its determinant minus the factor by which their swap
    would multiply det L[Y, Y], and the tableau after that swap is its Schur complement.
    """
    count = len(gram)
    k = gram.shape[1] // 2
    cross = gram[:, :k, k:]
    inverse, _ = torch.linalg.inv_ex(gram[:, :k, :k])
    solved = inverse @ cross
    tableau = gram.new_empty(count, k, 2, k, 2)
    tableau[:, :, 0, :, 0] = -inverse
    tableau[:, :, 0, :, 1] = solved
    tableau[:, :, 1, :, 0] = solved.mT
    tableau[:, :, 1, :, 1] = torch.baddbmm(gram[:, k:, k:], cross.mT, solved, alpha=-1)
    return tableau.view(count, 2 * k, 2 * k)


def _swap_in_turn(subsets: Tensor, proposals: Tensor, tableau: Tensor, needed: Tensor) -> Tensor:
    """Accept each swap whose factor exceeds `needed`, and return the new (B, k) subsets.

    Rows are updated only when their panel comes up, so a large tableau is read by matrix products.
    """
    if len(subsets) > _MOST_CHAINS_ONE_BY_ONE or in_transform():
        return _swap_side_by_side(subsets, proposals, tableau, needed)
    chains = zip(subsets.tolist(), proposals.tolist(), tableau, needed.tolist(), strict=True)
    return subsets.new_tensor([_swap_in_one_chain(*chain) for chain in chains])


def _swap_in_one_chain(
    subset: list[int], proposals: list[int], tableau: Tensor, needed: list[float]
) -> list[int]:
    # The tableau's rows of the swaps so far, and those rows solved by their own pivots.
    spent = torch.empty_like(tableau)
    solved = torch.empty_like(tableau)
    num_spent = 0
    for first in range(0, len(tableau), _PANEL_ROWS):
        last = min(first + _PANEL_ROWS, len(tableau))
        panel = tableau[first:last, first:]
        panel.addmm_(solved[:num_spent, first:last].T, spent[:num_spent, first:], alpha=-1)
        square = panel[:, : last - first]
        rows = _swap_in_panel(host_array(square).copy(), first // 2, subset, proposals, needed)
        if not rows or last == len(tableau):
            continue
        swapped = panel[rows]
        fresh = slice(num_spent, num_spent + len(rows))
        spent[fresh, first:] = swapped
        solved[fresh, first:] = torch.linalg.solve_ex(swapped[:, rows], swapped)[0]
        num_spent += len(rows)
    return subset


def _swap_in_panel(
    square: Array, first_position: int, subset: list[int], proposals: list[int], needed: list[float]
) -> list[int]:
    """Edit `subset` by the swaps of one panel. Returns the panel's rows of those that were made."""
    swapped_rows = []
    present = set(subset)
    for row in range(0, len(square), 2):
        position = first_position + row // 2
        (a, b), (c, d) = square[row : row + 2, row : row + 2].tolist()
        determinant = a * d - b * c
        offered = proposals[position]
        if offered in present or not abs(determinant) > needed[position]:
            continue
        present.discard(subset[position])
        present.add(offered)
        subset[position] = offered
        swapped_rows += [row, row + 1]
        inverse = np.array([[d, -b], [-c, a]]) / determinant
        rest = square[row : row + 2, row + 2 :]
        square[row + 2 :, row + 2 :] -= rest.T.dot(inverse.dot(rest))
    return swapped_rows


def _swap_side_by_side(
    subsets: Tensor, proposals: Tensor, tableau: Tensor, needed: Tensor
) -> Tensor:
    subsets = subsets.clone()
    scaled = torch.empty_like(tableau)
    signs = tableau.new_tensor([[1.0, -1.0], [-1.0, 1.0]])
    for position in range(subsets.shape[1]):
        start = 2 * position
        stop = 2 * position + 2
        first = start - start % _PANEL_ROWS
        if start == first > 0:
            panel = slice(first, first + _PANEL_ROWS)
            tableau[:, panel, first:] -= scaled[:, :first, panel].mT @ tableau[:, :first, first:]
        rows = tableau[:, start:stop, start:]
        if start > first:
            rows -= scaled[:, first:start, start:stop].mT @ tableau[:, first:start, start:]
        pivot = rows[:, :, :2]
        adjugate = pivot.flip(1, 2) * signs
        determinant = (pivot[:, 0] * adjugate[:, 0]).sum(1)
        offered = proposals[:, position]
        accepted = (determinant.abs() > needed[:, position]) & (subsets != offered[:, None]).all(1)
        subsets[:, position] = torch.where(accepted, offered, subsets[:, position])
        inverse = adjugate * torch.where(accepted, 1 / determinant, 0.0)[:, None, None]
        scaled[:, start:stop, start:] = inverse @ rows
    return subsets
