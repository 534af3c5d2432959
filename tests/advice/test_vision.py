import torch
from torchvision.models import get_model

from torch_coredpp import embed
from torch_coredpp.vision import embed_images

from .table import advice, each_row_of, follow

IMAGES = torch.ones(2, 3, 32, 32)
OPTICAL_FLOW = "raft_small"


def features(backbone):
    return embed_images(IMAGES, backbone=backbone, weights=None, image_size=32, progress=False)


@each_row_of(
    advice(
        lambda: features(OPTICAL_FLOW),
        "Name a classifier, such as 'resnet18', or pass your own model to torch_coredpp.embed",
        lambda: features("resnet18").shape == (2, 512),
        lambda: embed(get_model(OPTICAL_FLOW).feature_encoder, IMAGES, progress=False),
    ),
)
def test_the_advice_works(mistake, message, remedies):
    follow(mistake, message, remedies)
