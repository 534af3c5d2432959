import torch

from torch_coredpp import CoreDPP, select

from ..oracles import points
from .table import advice, each_row_of, follow

ROWS = points(30, 4)


def fitted():
    return CoreDPP(3, seed=0).fit(ROWS)


@each_row_of(
    advice(lambda: CoreDPP(3.0), "Pass an int", lambda: CoreDPP(3)),
    advice(lambda: CoreDPP(0), "k must be at least 1", lambda: CoreDPP(1).fit(ROWS)),
    advice(
        lambda: select(ROWS, 3, method="best"),
        "Use one of 'sample', 'greedy', 'representative', 'farthest'",
        lambda: select(ROWS, 3, method="sample"),
        lambda: select(ROWS, 3, method="greedy"),
        lambda: select(ROWS, 3, method="representative"),
        lambda: select(ROWS, 3, method="farthest"),
    ),
    advice(lambda: select(ROWS, 31), "Use k between 1 and 30", lambda: len(select(ROWS, 30)) == 30),
    advice(
        lambda: fitted().sample(generator=0),
        "Pass torch.Generator().manual_seed(seed)",
        lambda: fitted().sample(generator=torch.Generator().manual_seed(0)),
    ),
    advice(
        lambda: select(ROWS, 3, device="meta"),
        "Pass one that this machine has, or leave device out",
        lambda: select(ROWS, 3, device="cpu"),
        lambda: select(ROWS, 3),
    ),
)
def test_the_advice_works(mistake, message, remedies):
    follow(mistake, message, remedies)
