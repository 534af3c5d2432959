import torch

import hubconf
from torch_coredpp import CoreDPP

from .table import advice, each_row_of, follow


def state():
    return CoreDPP(3).fit(torch.eye(9)).state_dict()


def path():
    torch.save(state(), "state.pt")
    return "state.pt"


@each_row_of(
    advice(
        hubconf.coredpp,
        "Pass k, the size of a draw, or state: a state_dict, its path",
        lambda: hubconf.coredpp(k=3).k == 3,
        lambda: hubconf.coredpp(state=state()).k == 3,
        lambda: hubconf.coredpp(state=path()).k == 3,
    ),
    advice(
        lambda: hubconf.coredpp(k=4, state=state()),
        "Leave k out",
        lambda: hubconf.coredpp(state=state()).k == 3,
    ),
)
def test_the_advice_works(mistake, message, remedies):
    follow(mistake, message, remedies)
