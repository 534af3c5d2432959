from unittest import mock

import torch

from torch_coredpp import DPP, KDPP, CoreDPP, diversity_loss
from torch_coredpp.kernels import RBF
from torch_coredpp.support import memory

from ..oracles import points
from .table import advice, each_row_of, follow

ROWS = points(8, 4)
GRAM = ROWS @ ROWS.T
MANY = points(2000, 4)
FIRST_TWO = torch.arange(8) < 2
# The two best items are copies.
COPIES = ROWS[[0, 0, 2, 3, 4, 5, 6, 7]]
STEEP = (16.0 * FIRST_TWO).exp()


def slates(queries=2):
    return KDPP.from_features(ROWS, 3, quality=torch.ones(queries, 8))


def in_memory_of(size, call, *arguments, **options):
    """The call, to be made on a machine with so many bytes."""

    def limited():
        with mock.patch.multiple(memory, _ALWAYS_FITS=0, _total_memory=lambda _: size):
            return call(*arguments, **options)

    return limited


def in_blocks():
    return CoreDPP(8, 64, blocks=2, seed=0).fit(MANY[:200])


def drawing_fewer(make):
    return advice(
        lambda: make().sample(10**13), "Draw fewer at a time", lambda: len(make().sample(10)) == 10
    )


@each_row_of(
    advice(
        lambda: KDPP(COPIES @ COPIES.T, 3, quality=STEEP),
        "Narrow the range, as quality.sqrt() does, or drop near copies of the best items",
        lambda: KDPP(COPIES @ COPIES.T, 3, quality=STEEP.sqrt()),
        lambda: KDPP(COPIES[1:] @ COPIES[1:].T, 3, quality=STEEP[1:]),
    ),
    advice(
        lambda: KDPP(GRAM, 5),
        "Lower k, use kernel='rbf' or a narrower bandwidth",
        lambda: KDPP(GRAM, 4),
        lambda: KDPP(RBF()(ROWS, ROWS), 5),
    ),
    advice(
        lambda: CoreDPP(7, kernel=RBF(1e9)).fit(ROWS),
        "use kernel='rbf' or a narrower bandwidth",
        lambda: CoreDPP(7, kernel="rbf").fit(ROWS),
        lambda: CoreDPP(7, kernel=RBF(2.0)).fit(ROWS),
    ),
    advice(
        in_memory_of(1e8, lambda: KDPP(MANY @ MANY.T, 3)),
        "Use CoreDPP or KDPP.from_features",
        in_memory_of(1e8, lambda: CoreDPP(3).fit(MANY).sample()),
        in_memory_of(1e8, lambda: KDPP.from_features(MANY, 3).sample()),
    ),
    advice(
        in_memory_of(1e7, lambda: DPP.from_features(MANY).kernel_matrix),
        "Work with the features instead",
        in_memory_of(1e7, lambda: DPP.from_features(MANY).inclusion_probs()),
    ),
    advice(
        in_memory_of(1e5, slates, 1000), "Take fewer queries at a time", in_memory_of(1e5, slates)
    ),
    advice(
        lambda: slates(1).condition(torch.zeros(0, 1, dtype=torch.long)),
        "Pass at least one query",
        lambda: slates(1).condition([[0]]),
    ),
    advice(
        lambda: KDPP.from_features(COPIES, 3).condition([0, 1]),
        "Leave that item out of given",
        lambda: KDPP.from_features(COPIES, 3).condition([0]),
    ),
    advice(
        lambda: slates().condition([0, 1, 2]),
        "Pass indices of shape (*batch, g), with g below k=3",
        lambda: slates().condition([[0, 1], [2, 3]]).k == 1,
    ),
    advice(
        lambda: slates().log_prob([[0, 1, 2]] * 5),
        "Pass shape (..., *batch, 3)",
        lambda: slates().log_prob([[[0, 1, 2]] * 2] * 5).shape == (5, 2),
    ),
    advice(
        lambda: slates().condition([[0]] * 3),
        "Pass one row for each member of the batch, or a single row for all",
        lambda: slates().condition([[0]] * 2),
        lambda: slates().condition([0]),
    ),
    advice(
        lambda: KDPP(GRAM, 3, quality=FIRST_TWO),
        "Lower k, exclude fewer items, or give more of them a positive quality",
        lambda: KDPP(GRAM, 2, quality=FIRST_TWO),
        lambda: KDPP(GRAM, 3, quality=FIRST_TWO + 0.1),
    ),
    advice(
        lambda: slates().condition(excluded=~FIRST_TWO),
        "exclude fewer items",
        lambda: slates().condition(excluded=FIRST_TWO),
    ),
    advice(
        lambda: KDPP.from_features(ROWS, 5),
        "Lower k, or use features with more independent columns",
        lambda: KDPP.from_features(ROWS, 4),
        lambda: KDPP.from_features(points(8, 5), 5),
    ),
    advice(
        lambda: KDPP.from_features(ROWS[:, 0], 1),
        "Pass a row for each item, of shape (*batch, N, r)",
        lambda: KDPP.from_features(ROWS[:, :1], 1),
    ),
    advice(
        lambda: KDPP.from_features(ROWS, 3, quality=torch.ones(2, 8, 1)),
        "Pass one value for each, of shape (*batch, 8)",
        slates,
    ),
    advice(
        lambda: diversity_loss(ROWS, ridge=-1), "Try 1e-3", lambda: diversity_loss(ROWS, ridge=1e-3)
    ),
    advice(
        lambda: diversity_loss(torch.eye(2).repeat(2, 1), ridge=0),
        "Raise ridge",
        lambda: diversity_loss(torch.eye(2).repeat(2, 1), ridge=0.1),
    ),
    advice(
        lambda: in_memory_of(1e4, getattr, in_blocks(), "core_kernel")(),
        "Read its blocks from state_dict()['core_kernel'] instead",
        lambda: in_memory_of(1e4, in_blocks().state_dict)()["core_kernel"].shape == (2, 32, 32),
    ),
    drawing_fewer(slates),
    drawing_fewer(in_blocks),
    drawing_fewer(lambda: KDPP(GRAM, 3)),
    drawing_fewer(lambda: DPP(GRAM)),
)
def test_the_advice_works(mistake, message, remedies):
    follow(mistake, message, remedies)
