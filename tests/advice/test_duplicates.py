import torch

from torch_coredpp import deduplicate, split

from ..oracles import points
from .memory import within
from .table import advice, each_row_of, follow

ROWS = points(40, 32)
NEAR_COPIES = torch.cat([ROWS[0] + 0.1 * points(30, 32, seed=1), ROWS[10:20]])
WITH_ZEROS = torch.cat([ROWS, torch.zeros(2, 32)])
MANY = points(100, 32).repeat(20, 1)
HALVES = [0.5, 0.5]
PAIRS = torch.arange(40) // 2
RARE = torch.tensor([0] * 38 + [1] * 2)


def without_copies(rows, threshold=0.95):
    return rows[deduplicate(rows, threshold).keep]


def in_parts():
    kept = torch.cat([without_copies(part) for part in MANY.chunk(5)])
    return len(without_copies(kept)) == 100


def split_pairs_without_copies():
    keep = deduplicate(NEAR_COPIES).keep
    return split(NEAR_COPIES[keep], HALVES, groups=PAIRS[keep])


@each_row_of(
    advice(lambda: deduplicate(ROWS, 95), "Try 0.95", lambda: deduplicate(ROWS, 0.95)),
    advice(lambda: deduplicate(ROWS, recall=0), "Try 0.99", lambda: deduplicate(ROWS, recall=0.99)),
    advice(
        lambda: deduplicate(ROWS, against=ROWS[5:], quality=torch.ones(40)),
        "Leave it out",
        lambda: deduplicate(ROWS, against=ROWS[5:]),
    ),
    advice(
        lambda: deduplicate(ROWS, against=ROWS[5:]).groups(),
        "Read source",
        lambda: int(deduplicate(ROWS, against=ROWS[5:]).source[7]) == 2,
    ),
    advice(
        lambda: deduplicate(WITH_ZEROS),
        "filter by embeddings.any(1) first",
        lambda: len(without_copies(WITH_ZEROS[WITH_ZEROS.any(1)])) == 40,
    ),
    advice(
        within(5, lambda: deduplicate(MANY)),
        "Deduplicate each part of the rows in turn, and then what they keep",
        within(5, in_parts),
    ),
    advice(lambda: split(ROWS, [90, 10]), "Try [0.9, 0.1]", lambda: split(ROWS, [0.9, 0.1])),
    advice(
        lambda: split(NEAR_COPIES, HALVES),
        "Raise threshold above 0.95, or drop the copies first with deduplicate",
        lambda: split(NEAR_COPIES, HALVES, 0.999),
        lambda: split(without_copies(NEAR_COPIES), HALVES),
    ),
    advice(
        lambda: split(ROWS[[0] * 9 + [1]], HALVES, 1),
        "Drop the copies first with deduplicate",
        lambda: split(without_copies(ROWS[[0] * 9 + [1]], 1), HALVES, 1),
    ),
    advice(
        lambda: split(NEAR_COPIES, HALVES, groups=torch.arange(1, 41) // 2),
        "between different groups join 31 items into one. Raise threshold",
        lambda: split(NEAR_COPIES, HALVES, 0.999, groups=torch.arange(1, 41) // 2),
        split_pairs_without_copies,
    ),
    advice(
        lambda: split(ROWS, HALVES, groups=RARE),
        "Pass smaller groups, or other shares",
        lambda: split(ROWS, HALVES, groups=PAIRS),
        lambda: split(ROWS, [0.95, 0.05], groups=RARE),
    ),
    advice(
        lambda: split(ROWS, [0.99, 0.01]), "Raise that share", lambda: split(ROWS, [0.97, 0.03])
    ),
    advice(
        lambda: split(ROWS, [0.97, 0.03], labels=RARE),
        "Raise that piece's share, or give the label -100 to a class",
        lambda: split(ROWS, [0.7, 0.3], labels=RARE),
        lambda: split(ROWS, [0.97, 0.03], labels=RARE.masked_fill(RARE == 1, -100)),
    ),
    advice(
        lambda: split(ROWS[:4], HALVES, groups=["a", "a", None, None]),
        "Give -100 to an item that has no group, or leave groups out",
        lambda: split(ROWS[:4], HALVES, groups=["a", "a", -100, -100]),
        lambda: split(ROWS[:4], HALVES),
    ),
)
def test_the_advice_works(mistake, message, remedies):
    follow(mistake, message, remedies)
