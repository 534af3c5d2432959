"""Image embeddings from a torchvision backbone. Needs the `vision` extra."""

import functools
import os
from collections.abc import Container, Iterable
from enum import Enum
from typing import Any, TypeGuard

import torch
from torch import Tensor, nn

from .embedding import embed
from .support.types import FilePath, MapDataset

__all__ = ["embed_images"]


def embed_images(
    dataset: MapDataset | Iterable[Any],
    backbone: str = "resnet18",
    *,
    weights: FilePath | Enum | None = "DEFAULT",
    image_size: int | None = None,
    device: torch.device | str = "cpu",
    **options: Any,
) -> Any:
    """Embed images with a pretrained torchvision classifier, less its last layer.

    Each image is resized, cropped and normalised in the way that the backbone was trained.

    Args:
        dataset: Images, or tuples that begin with one. An image is a PIL image or a tensor of shape
            (H, W) or (C, H, W), grey or RGB, as bytes or as floats from 0 to 1.
        backbone: The name of a classifier in `torchvision.models.list_models()`.
        weights: torchvision's name for pretrained weights, which it then downloads. You may also
            pass the path of a saved `state_dict`, or None for random weights.
        image_size: The side to resize and crop to. By default, the one the backbone was trained at.
        device: Where the backbone runs.
        **options: Further arguments of `torch_coredpp.embed`, such as `batch_size`, `num_workers`,
            `progress` or `out`.

    Returns:
        An (N, d) tensor on `device`, in the dataset's order, or `out` if you passed it.

    Raises:
        ImportError: If torchvision is not installed.
        ValueError: If the backbone is unknown, or is not a classifier.

    Example:
        >>> images = torch.rand(5, 3, 32, 32)
        >>> embed_images(images, weights=None, image_size=32, progress=False).shape
        torch.Size([5, 512])
    """
    try:
        from torchvision import models
    except ImportError as error:
        raise ImportError("embed_images needs torchvision. Run: pip install torchvision") from error
    catalogue = models.get_model_weights(backbone)
    if _is_file(weights, catalogue.__members__):
        pretrained = None
        model = models.get_model(backbone, weights=None)
        model.load_state_dict(torch.load(weights, map_location="cpu", weights_only=True))
    else:
        pretrained = catalogue.verify(weights)
        model = models.get_model(backbone, weights=pretrained)
    categories = catalogue.DEFAULT.meta.get("categories", ())
    _remove_head(model, backbone, len(categories))

    sizes = {}
    if image_size is not None:
        sizes = {"crop_size": image_size, "resize_size": image_size}
    prepare = (pretrained or catalogue.DEFAULT).transforms(**sizes)
    collate = functools.partial(_collate, prepare)
    return embed(model.to(device), dataset, collate_fn=collate, **options)


def _is_file(weights: object, names: Container[str]) -> TypeGuard[FilePath]:
    """Whether `weights` is a path. One of torchvision's `names` never is."""
    if isinstance(weights, str):
        return weights not in names and os.path.exists(weights)
    return isinstance(weights, os.PathLike)


def _remove_head(model: nn.Module, backbone: str, classes: int) -> None:
    """Take out the layer that gives the class logits, which in SqueezeNet is a convolution."""
    layers = dict(model.named_modules())
    last = [name for name in layers if isinstance(layers[name], nn.Linear | nn.Conv2d)][-1]
    if layers[last].get_parameter("weight").shape[0] != classes:
        raise ValueError(
            f"backbone={backbone!r} does not end in a layer with an output for each class, so it "
            "is not clear which features it has. Name a classifier, such as 'resnet18', or pass "
            "your own model to torch_coredpp.embed."
        )
    parent, _, name = last.rpartition(".")
    setattr(model.get_submodule(parent), name, nn.Identity())


def _collate(prepare: nn.Module, items: list[Any]) -> Tensor:
    return torch.stack([prepare(_rgb_image_of(item)) for item in items])


def _rgb_image_of(item: Any) -> Any:
    image = item[0] if isinstance(item, tuple | list) else item
    if isinstance(image, Tensor):
        return image.expand(3, -1, -1)
    return image.convert("RGB")
