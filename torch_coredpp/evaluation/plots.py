"""Pictures of the cores and of a part's members. Needs the `plot` extra."""

import math
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..items.convert import as_rows, as_tensor
from ..items.rows import Rows
from ..module import CoreDPP
from ..support.arguments import as_count
from ..support.bandwidth import fixed_sample
from ..support.types import ArrayLike, MapDataset

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CPU = torch.device("cpu")
_BACKGROUND_POINTS = 5000


def plot_cores(
    dpp: CoreDPP, data: ArrayLike | MapDataset, *, limit: int = 256, ax: "Axes | None" = None
) -> "Axes":
    """Show the first `limit` cores.

    Args:
        dpp: The fitted module.
        data: A row for each item. Images, (N, H, W) or with 1 or 3 channels first or last, are
            tiled. Vectors (N, d) are scattered on their first two principal components.
        limit: The most items to show.
        ax: Where to draw. By default, a new figure.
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
    """Show the members of one part, its core first. Other arguments as for `plot_cores`."""
    coreset = dpp.coreset
    if as_count(part, "part", 0) >= len(coreset.cores):
        raise ValueError(f"There is no part {part}. Use 0 to {len(coreset.cores) - 1}.")
    members = (coreset.partition == part).nonzero().squeeze(1)
    core = coreset.cores[part]
    shown = torch.cat([core.view(1), members[members != core]])[: as_count(limit, "limit")]
    return _plot_items(dpp, data, shown, f"Part {part}: {len(shown)} of {len(members)} members", ax)


def plot_images(
    images: ArrayLike, *, columns: int | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Tile a batch of images, `columns` to a row."""
    tiles = as_tensor(images, "images").detach().cpu().double()
    tiles = tiles.unsqueeze(3) if tiles.ndim == 3 else tiles
    if tiles.ndim == 4 and tiles.shape[3] not in (1, 3):
        tiles = tiles.movedim(1, 3)
    if tiles.ndim != 4 or tiles.shape[3] not in (1, 3) or len(tiles) == 0:
        raise ValueError(
            f"Cannot show shape {tuple(tiles.shape)} as images. Pass (N, H, W), or 1 or 3 channels."
        )
    tiles = (tiles - tiles.min()) / (tiles.max() - tiles.min()).clamp_min(1e-30)
    columns = as_count(columns or math.ceil(math.sqrt(len(tiles))), "columns")
    padded = torch.nn.functional.pad(
        tiles, (0, 0, 0, 1, 0, 1, 0, -len(tiles) % columns), value=math.nan
    )
    sheet = padded.unflatten(0, (-1, columns)).transpose(1, 2).flatten(2, 3).flatten(0, 1)
    ax = ax or new_axes()
    grey = sheet.shape[2] == 1
    ax.imshow((sheet.squeeze(2) if grey else sheet.nan_to_num(1)).numpy(), cmap="gray_r")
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
    axes = torch.eye(rows.dim, 2, dtype=torch.float64)
    if rows.dim > 2 and len(background) > 1:
        axes = torch.linalg.svd(background - background.mean(0), full_matrices=False).Vh[:2].T
    for points, size, colour in ((background, 4, "lightgray"), (shown, 16, "tab:red")):
        across, up = (points @ axes).T.numpy()
        ax.scatter(across, up, s=size, color=colour)
    return ax


def new_axes() -> "Axes":
    """The axes of a new figure."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Run: pip install matplotlib") from error
    return pyplot.subplots()[1]
