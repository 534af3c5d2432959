import torch
from torch import nn
from torch.utils.data import DataLoader, IterableDataset

import torch_coredpp

from ..oracles import points
from .table import advice, each_row_of, follow

ROWS = points(12, 4)


class Stream(IterableDataset):
    def __init__(self, items=ROWS):
        self.items = items

    def __iter__(self):
        return iter(self.items)


def embed(dataset=ROWS, model=None, **options):
    """Whether the result is the rows themselves."""
    rows = torch_coredpp.embed(model or nn.Identity(), dataset, progress=False, **options)
    return torch.equal(rows, ROWS)


def as_pair(rows):
    return rows, None


def as_object(rows):
    return type("Output", (), {"rows": rows})


@each_row_of(
    advice(lambda: embed(shuffle=True), "Leave out ['shuffle']", embed),
    advice(
        lambda: embed(out=torch.empty(9, 4)),
        "It must have one row for each",
        lambda: embed(out=torch.empty_like(ROWS)),
    ),
    advice(
        lambda: embed(out=torch.empty(12, 9)),
        "It needs a row for each item, and 4 columns",
        lambda: embed(out=torch.empty_like(ROWS)),
    ),
    advice(
        lambda: embed(Stream(), out=torch.empty(20, 4)),
        "out, if passed, must have as many",
        lambda: embed(Stream(), out=torch.empty_like(ROWS)),
    ),
    advice(
        lambda: embed(DataLoader(ROWS, batch_size=None)),
        "For single ones, pass loader.dataset. For batches, pass "
        "forward=lambda model, batches: model(torch.cat(batches))",
        lambda: embed(DataLoader(ROWS, batch_size=None).dataset),
        lambda: embed(
            DataLoader(ROWS.split(5), batch_size=None),
            forward=lambda model, batches: model(torch.cat(batches)),
        ),
        lambda: embed(
            DataLoader(Stream(ROWS.split(5)), batch_size=None),
            forward=lambda model, batches: model(torch.cat(batches)),
        ),
    ),
    advice(
        lambda: embed(Stream(), num_workers=2),
        "Pass num_workers=0 or 1",
        lambda: embed(Stream(), num_workers=0),
        lambda: embed(Stream(), num_workers=1),
    ),
    advice(
        lambda: embed(model=as_pair),
        "forward=lambda model, batch: model(batch)[0]",
        lambda: embed(model=as_pair, forward=lambda model, batch: model(batch)[0]),
    ),
    advice(
        lambda: embed(model=as_object),
        "Pass forward=, a function of the model and a batch",
        lambda: embed(model=as_object, forward=lambda model, batch: model(batch).rows),
    ),
    advice(
        lambda: embed(model=as_pair, forward=lambda model, batch: model(batch)),
        "Make forward return the embeddings alone",
        lambda: embed(model=as_pair, forward=lambda model, batch: model(batch)[0]),
    ),
)
def test_the_advice_works(mistake, message, remedies):
    follow(mistake, message, remedies)
