import pytest
import torch
from torchvision import models
from torchvision.transforms.functional import to_pil_image

from torch_coredpp.vision import embed_images


@pytest.mark.parametrize("form", [lambda image: image, lambda image: (to_pil_image(image), 0)])
def test_features_are_the_backbones_before_its_last_layer(tmp_path, form):
    model = models.resnet18().eval()
    torch.save(model.state_dict(), tmp_path / "weights.pt")
    images = torch.randint(256, (5, 1, 32, 32), dtype=torch.uint8)
    dataset = [form(image) for image in images]
    found = embed_images(dataset, weights=tmp_path / "weights.pt", image_size=32, progress=False)
    prepare = models.ResNet18_Weights.DEFAULT.transforms(crop_size=32, resize_size=32)
    torch.testing.assert_close(model.fc(found), model(prepare(images.expand(5, 3, 32, 32))))


def test_a_convolutional_head_is_removed_too(tmp_path):
    model = models.squeezenet1_1().eval()
    torch.save(model.state_dict(), tmp_path / "weights.pt")
    images = torch.rand(2, 3, 64, 64)
    found = embed_images(
        images, "squeezenet1_1", weights=tmp_path / "weights.pt", image_size=64, progress=False
    )
    prepare = models.SqueezeNet1_1_Weights.DEFAULT.transforms(crop_size=64, resize_size=64)
    torch.testing.assert_close(found, model.features(prepare(images)).mean((2, 3)))


def test_a_backbone_that_is_no_classifier_is_refused():
    with pytest.raises(ValueError, match="Name a classifier"):
        embed_images(torch.rand(2, 3, 64, 64), "raft_small", weights=None)
