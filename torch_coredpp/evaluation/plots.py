"""Pictures of the cores and of a part's members. Needs the `plot` extra."""

import math
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..items.convert import as_rows, as_tensor
from ..items.rows import Rows
from ..module import CoreDPP
from ..support.arguments import as_count
from ..support.randomness import fixed_sample
from ..support.types import ArrayLike, MapDataset

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CPU = torch.device("cpu")
# More grey points would only hide one another.
_BACKGROUND_POINTS = 5000


def plot_cores(
    dpp: CoreDPP, data: ArrayLike | MapDataset, *, limit: int = 256, ax: "Axes | None" = None
) -> "Axes":
    """Show the cores of a fitted module, which are the items that stand for its groups of items.

    Args:
        dpp: A fitted `CoreDPP`.
        data: A row or an image for each item, in the order of the fit. Images are tiled, and have
            shape (N, H, W), or 1 or 3 channels first or last. Vectors of shape (N, d) are
            scattered on their first two principal components.
        limit: The most cores to show.
        ax: The matplotlib axes to draw on. By default it makes a new figure.

    Returns:
        The axes that it drew on.

    Raises:
        ImportError: If matplotlib is not installed.
        ValueError: If `data` does not have one row for each item of the fit.

    Example:
        >>> from matplotlib.figure import Figure
        >>> rows = torch.randn(100, 2)
        >>> dpp = CoreDPP(k=3, num_cores=12).fit(rows)
        >>> plot_cores(dpp, rows, ax=Figure().subplots()).get_title()
        '12 of 12 cores'
    """
    cores = dpp.coreset.cores[: as_count(limit, "limit")]
    return _plot_items(dpp, data, cores, f"{len(cores)} of {len(dpp.cores)} cores", ax)


def plot_part(
    dpp: CoreDPP,
    data: ArrayLike | MapDataset,
    part: int,
    *,
    limit: int = 64,
    ax: "Axes | None" = None,
) -> "Axes":
    """Show one part of a fitted module, which is a group of items that it treats as alike.

    The part's core, the item that stands for the whole group, comes first.

    Args:
        dpp: A fitted `CoreDPP`.
        data: A row or an image for each item, in the order of the fit. Images are tiled, and have
            shape (N, H, W), or 1 or 3 channels first or last. Vectors of shape (N, d) are
            scattered on their first two principal components.
        part: The number of the part, from 0 to one less than the number of cores.
        limit: The most members to show.
        ax: The matplotlib axes to draw on. By default it makes a new figure.

    Returns:
        The axes that it drew on.

    Raises:
        ImportError: If matplotlib is not installed.
        ValueError: If there is no such part, or `data` does not have one row for each item.

    Example:
        >>> from matplotlib.figure import Figure
        >>> rows = torch.randn(100, 2)
        >>> dpp = CoreDPP(k=3, num_cores=12).fit(rows)
        >>> plot_part(dpp, rows, 0, ax=Figure().subplots()).get_title()[:6]
        'Part 0'
    """
    coreset = dpp.coreset
    if as_count(part, "part", 0) >= len(coreset.cores):
        raise ValueError(f"There is no part {part}. Use 0 to {len(coreset.cores) - 1}.")
    members = (coreset.partition == part).nonzero().squeeze(1)
    core = coreset.cores[part]
    shown = torch.cat([core.view(1), members[members != core]])
    shown = shown[: as_count(limit, "limit")]
    title = f"Part {part}: {len(shown)} of {len(members)} members"
    return _plot_items(dpp, data, shown, title, ax)


def plot_images(
    images: ArrayLike, *, columns: int | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Show a batch of images side by side in a grid.

    Args:
        images: Of shape (N, H, W), or with 1 or 3 channels first or last. The values may have any
            range, since the whole batch is scaled to fit.
        columns: The number of images in a row. By default the grid is about square.
        ax: The matplotlib axes to draw on. By default it makes a new figure.

    Returns:
        The axes that it drew on.

    Raises:
        ImportError: If matplotlib is not installed.
        ValueError: If the batch is empty, or does not have the shape of images.

    Example:
        >>> from matplotlib.figure import Figure
        >>> ax = plot_images(torch.rand(6, 3, 8, 8), columns=3, ax=Figure().subplots())
        >>> len(ax.images)
        1
    """
    tiles = as_tensor(images, "images").detach().cpu().double()
    if tiles.ndim == 3:
        tiles = tiles.unsqueeze(3)
    if tiles.ndim == 4 and tiles.shape[3] not in (1, 3):
        tiles = tiles.movedim(1, 3)
    if tiles.ndim != 4 or tiles.shape[3] not in (1, 3) or len(tiles) == 0:
        raise ValueError(
            f"Cannot show shape {tuple(tiles.shape)} as images. Pass (N, H, W), or 1 or 3 channels."
        )
    tiles = (tiles - tiles.min()) / (tiles.max() - tiles.min()).clamp_min(1e-30)
    columns = as_count(columns or math.ceil(math.sqrt(len(tiles))), "columns")
    # NaN is drawn blank: a line after each image, and whole images to fill the last row.
    missing = -len(tiles) % columns
    padded = torch.nn.functional.pad(tiles, (0, 0, 0, 1, 0, 1, 0, missing), value=math.nan)
    grid = padded.unflatten(0, (-1, columns)).transpose(1, 2)
    sheet = grid.flatten(2, 3).flatten(0, 1)
    is_grey = sheet.shape[2] == 1
    sheet = sheet.squeeze(2) if is_grey else sheet.nan_to_num(1)
    ax = ax or new_axes()
    ax.imshow(sheet.numpy(), cmap="gray_r")
    ax.set_axis_off()
    return ax


def _plot_items(dpp: CoreDPP, data: Any, items: Tensor, title: str, ax: "Axes | None") -> "Axes":
    rows = as_rows(data)
    if len(rows) != dpp.num_items:
        raise ValueError(
            f"data has {len(rows)} rows, but the module was fitted on {dpp.num_items} items. "
            "Pass a row or an image for each, in the same order."
        )
    shown = rows.read(items, _CPU).detach()
    if len(rows.data.shape) > 2:
        ax = plot_images(shown.view(-1, *rows.data.shape[1:]), ax=ax)
    else:
        ax = _scatter(rows, shown.double(), ax or new_axes())
    ax.set_title(title)
    return ax


def _scatter(rows: Rows, shown: Tensor, ax: "Axes") -> "Axes":
    background = rows.read(fixed_sample(len(rows), _BACKGROUND_POINTS), _CPU).detach().double()
    directions = torch.eye(rows.dim, 2, dtype=torch.float64)
    if rows.dim > 2 and len(background) > 1:
        centred = background - background.mean(0)
        directions = torch.linalg.svd(centred, full_matrices=False).Vh[:2].T
    for points, size, colour in ((background, 4, "lightgray"), (shown, 16, "tab:red")):
        across, up = (points @ directions).T.numpy()
        ax.scatter(across, up, s=size, color=colour)
    return ax


def new_axes() -> "Axes":
    """The axes of a new figure."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Run: pip install matplotlib") from error
    return pyplot.subplots()[1]
