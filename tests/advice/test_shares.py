import torch

from torch_coredpp import CoreDPP

from ..oracles import points
from .table import advice, each_row_of, follow

ROWS = points(120, 4)
LABELS = torch.arange(120) % 3
ONE_RARE = (torch.arange(120) == 0).long()
# The members of one part, which a draw can hold only one of.
CLOSE_AND_RARE = (CoreDPP(4, 16, seed=0).fit(ROWS).partition == 0).long()


def fit(k=3, **options):
    return CoreDPP(k, 16, seed=0).fit(ROWS, **options)


def leaves_class_2_out():
    labels = LABELS.masked_fill(LABELS == 2, -100)
    dpp = fit(labels=labels, shares={0: 1, 1: 1}, quality=LABELS != 2)
    return bool((LABELS[dpp.sample(20)] != 2).all())


@each_row_of(
    advice(
        lambda: fit(shares={0: 1, 1: 1, 2: 2}),
        "Pass labels=",
        lambda: fit(labels=LABELS, shares={0: 1, 1: 1, 2: 2}),
    ),
    advice(lambda: fit(labels=0 * LABELS - 100), "Leave labels out", fit),
    advice(
        lambda: fit(labels=LABELS, shares=[1, 1, 2]),
        "pass dict(enumerate(shares))",
        lambda: fit(labels=LABELS, shares=dict(enumerate([1, 1, 2]))),
    ),
    advice(
        lambda: fit(labels=LABELS, shares={"0": 1}),
        "Use labels such as [0, 1, 2]",
        lambda: fit(labels=LABELS, shares={0: 1, 1: 1, 2: 1}),
    ),
    advice(
        lambda: fit(labels=LABELS, shares={0: 1, 1: 1, 2: 0}),
        "give its items the label -100 and a quality of 0",
        leaves_class_2_out,
    ),
    advice(
        lambda: fit(labels=LABELS, shares={0: 1}),
        "Give each label a share, or leave shares out",
        lambda: fit(labels=LABELS, shares={0: 1, 1: 1, 2: 1}),
        lambda: fit(labels=LABELS),
    ),
    advice(
        lambda: fit(4, labels=ONE_RARE),
        "Give those classes less in shares=, or draw fewer items at a time",
        lambda: fit(4, labels=ONE_RARE, shares={0: 9, 1: 1}),
        lambda: fit(1, labels=ONE_RARE),
    ),
    advice(
        lambda: fit(4).set_quality(None, labels=CLOSE_AND_RARE),
        "Only fit(embeddings, labels=labels) gives a small class more parts",
        lambda: fit(4, labels=CLOSE_AND_RARE),
    ),
)
def test_the_advice_works(mistake, message, remedies):
    follow(mistake, message, remedies)
