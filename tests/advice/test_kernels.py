import re

import pytest
import torch

from torch_coredpp import CoreDPP, select
from torch_coredpp.kernels import RBF

from ..oracles import points
from .table import advice, each_row_of, follow

ROWS = points(30, 4)
WITH_ZEROS = ROWS.index_fill(0, torch.tensor([7]), 0)
WITH_FAR_ROWS = torch.cat([points(300, 4), 30 * points(12, 4, seed=1)])


def cosine(a, b, epsilon=0):
    lengths = a.norm(dim=-1)[..., :, None] * b.norm(dim=-1)[..., None, :]
    return a @ b.mT / (lengths + epsilon)


def fit(rows, kernel="rbf"):
    return CoreDPP(3, kernel=kernel, seed=0).fit(rows)


def advised_kernel(number):
    with pytest.warns(UserWarning, match="A few rows lie far") as caught:
        fit(WITH_FAR_ROWS)
    return RBF(float(re.findall(r"RBF\((.*?)\)", str(caught[0].message))[number]))


@each_row_of(
    advice(lambda: RBF(0), "Pass None to choose it from the data", lambda: fit(ROWS, RBF(None))),
    advice(lambda: fit(ROWS, RBF), "Pass RBF() instead", lambda: fit(ROWS, RBF())),
    advice(
        lambda: select(ROWS, 3, kernel=lambda a, b: (a @ b.mT).sum(-1)),
        "It must return the matrix of all pairs",
        lambda: select(ROWS, 3, kernel=lambda a, b: a @ b.mT),
    ),
    advice(
        lambda: fit(WITH_ZEROS, cosine),
        "Drop such rows, or mend the kernel or its parameters",
        lambda: fit(WITH_ZEROS[WITH_ZEROS.any(1)], cosine),
        lambda: fit(WITH_ZEROS, lambda a, b: cosine(a, b, 1e-12)),
    ),
    advice(
        lambda: fit(WITH_FAR_ROWS),
        "to say so. If the far rows are outliers, drop them, or pass kernel=RBF(",
        lambda: fit(WITH_FAR_ROWS, advised_kernel(0)),
        lambda: fit(WITH_FAR_ROWS[:300]),
        lambda: fit(WITH_FAR_ROWS, advised_kernel(1)),
    ),
)
def test_the_advice_works(mistake, message, remedies):
    follow(mistake, message, remedies)
