import torch

from torch_coredpp import KDPP

from .table import advice, each_row_of, follow


def loaded_onto(device):
    torch.save(KDPP(torch.eye(5), 2), "kdpp.pt")
    return torch.load("kdpp.pt", map_location=device, weights_only=False)


@each_row_of(
    advice(
        lambda: loaded_onto("meta"),
        "Load it onto a device other than 'meta'",
        lambda: loaded_onto("cpu").sample(),
    ),
)
def test_the_advice_works(mistake, message, remedies):
    follow(mistake, message, remedies)
