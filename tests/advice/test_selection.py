import torch

from torch_coredpp import nearest_picks, rerank, select

from ..oracles import points, rng
from .memory import within
from .table import advice, each_row_of, follow

ROWS = points(30, 4)
SCORES = ROWS[:, 0]
CLASSES = torch.arange(30) % 3
FEW_LABELLED = CLASSES.masked_fill(torch.arange(30) >= 6, -100)
MANY = points(20_000, 4, dtype=torch.float32)
HUGE = torch.ones(1, 4).expand(10**13, 4)
WIDE = points(300, 32)
MERIT = torch.where(torch.rand(300, generator=rng()) < 0.9, 1e-5, 1.0)


def farthest(rows, k=3):
    return rows[select(rows, k, method="farthest")]


def representative(rows, k, **options):
    return select(rows, k, method="representative", **options)


def in_parts():
    return farthest(torch.cat([farthest(part) for part in MANY.chunk(20)]))


@each_row_of(
    advice(
        lambda: select(ROWS, {0: 2}), "Pass labels=", lambda: select(ROWS, {0: 2}, labels=CLASSES)
    ),
    advice(lambda: select(ROWS, 3.0), "Pass an int for a count", lambda: len(select(ROWS, 3)) == 3),
    advice(
        lambda: select(ROWS, 3, target=ROWS[:5]),
        "Pass method='representative'",
        lambda: representative(ROWS, 3, target=ROWS[:5]),
    ),
    advice(
        lambda: select(ROWS, 9, labels=FEW_LABELLED),
        "Lower k, or label more items",
        lambda: select(ROWS, 6, labels=FEW_LABELLED),
        lambda: select(ROWS, 9, labels=CLASSES),
    ),
    advice(
        lambda: select(ROWS, 2, labels=CLASSES),
        "Leave labels out to choose among all classes, or pass a count for each label",
        lambda: select(ROWS, 2),
        lambda: sorted(CLASSES[select(ROWS, {1: 1, 2: 1}, labels=CLASSES)].tolist()) == [1, 2],
    ),
    advice(
        lambda: select(ROWS, {"0": 2}, labels=CLASSES),
        "Use labels such as [0, 1, 2]",
        lambda: select(ROWS, {0: 2}, labels=CLASSES),
    ),
    advice(
        lambda: select(ROWS, {0: 11}, labels=CLASSES),
        "Lower it, or pass a total for k",
        lambda: select(ROWS, {0: 10}, labels=CLASSES),
        lambda: select(ROWS, 11, labels=CLASSES),
    ),
    advice(
        lambda: select(ROWS, {0: 0}, labels=CLASSES),
        "Give some label a count above 0",
        lambda: select(ROWS, {0: 0, 1: 1}, labels=CLASSES),
    ),
    advice(
        lambda: representative(WIDE, 20, quality=MERIT),
        "pass those values as scores=",
        lambda: bool((MERIT[representative(WIDE, 20, scores=MERIT)] == 1).all()),
    ),
    advice(
        within(2, lambda: farthest(MANY)),
        "Select from each part of the rows in turn, and then from all their picks",
        within(2, in_parts),
    ),
    advice(
        within(300, lambda: select(MANY, 3, exact=True)),
        "Leave out exact=True, or lower k or N",
        within(300, lambda: select(MANY, 3)),
        within(300, lambda: select(MANY[:200], 3, exact=True)),
    ),
    advice(
        lambda: select(ROWS, 3, against=HUGE),
        "Pass a sample of those rows as against",
        lambda: select(ROWS, 3, against=HUGE[:99]),
    ),
    advice(
        lambda: nearest_picks(HUGE, [0, 1]),
        "Pass a part of the rows at a time, with the picks' rows among them",
        lambda: torch.equal(
            nearest_picks(torch.cat([ROWS[:2], ROWS[15:]]), [0, 1])[2:],
            nearest_picks(ROWS, [0, 1])[15:],
        ),
    ),
    advice(
        lambda: nearest_picks(ROWS, []),
        "Pass one or more indices, as from select",
        lambda: nearest_picks(ROWS, select(ROWS, 1)),
    ),
    advice(
        lambda: rerank(ROWS, SCORES, 3, diversity=50),
        "Try 0.5",
        lambda: rerank(ROWS, SCORES, 3, diversity=0.5),
    ),
    advice(
        lambda: rerank(ROWS, SCORES, 9),
        "Pass kernel='rbf', or lower k",
        lambda: rerank(ROWS, SCORES, 9, kernel="rbf"),
        lambda: rerank(ROWS, SCORES, 4),
    ),
)
def test_the_advice_works(mistake, message, remedies):
    follow(mistake, message, remedies)
