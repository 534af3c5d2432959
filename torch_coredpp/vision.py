"""Image embeddings from a torchvision backbone. Needs the `vision` extra."""

import functools
import os
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from .embedding import embed
from .support.types import (
    MapDataset,
)

__all__ = ["embed_images"]


def embed_images(
    dataset: MapDataset | Iterable[Any],
    backbone: str = "resnet18",
    *,
    weights: Any = "DEFAULT",
    image_size: int | None = None,
    device: torch.device | str = "cpu",
    **options: Any,
) -> Any:
    """(N, d) features of images, from a torchvision classifier less its last layer.

    Args:
        dataset: Images, or tuples that begin with one. An image is a PIL image or a tensor of shape
            (H, W) or (C, H, W), grey or RGB, as bytes or as floats from 0 to 1.
        backbone: A name from `torchvision.models.list_models()`.
        weights: torchvision's name for pretrained weights, which it downloads; the path of a saved
            `state_dict`; or None for random weights.
        image_size: The side to resize and crop to. By default, the one the backbone was trained at.
        device: Where the backbone runs.
        **options: For `embed`, such as `batch_size`, `num_workers` or `progress`.
    """
    try:
        from torchvision import models
    except ImportError as error:
        raise ImportError("embed_images needs torchvision. Run: pip install torchvision") from error
    catalogue = models.get_model_weights(backbone)
    from_file = isinstance(weights, os.PathLike) or (
        isinstance(weights, str)
        and weights not in catalogue.__members__
        and os.path.exists(weights)
    )
    pretrained = None if from_file else catalogue.verify(weights)
    model = models.get_model(backbone, weights=pretrained)
    if from_file:
        model.load_state_dict(torch.load(weights, map_location="cpu", weights_only=True))
    _remove_head(model, backbone, len(catalogue.DEFAULT.meta.get("categories", ())))
    sizes = {} if image_size is None else {"crop_size": image_size, "resize_size": image_size}
    prepare = (pretrained or catalogue.DEFAULT).transforms(**sizes)
    return embed(
        model.to(device), dataset, collate_fn=functools.partial(_collate, prepare), **options
    )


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
    images = [item[0] if isinstance(item, tuple | list) else item for item in items]
    return torch.stack([prepare(_as_rgb(image)) for image in images])


def _as_rgb(image: Any) -> Any:
    return image.expand(3, -1, -1) if isinstance(image, Tensor) else image.convert("RGB")
