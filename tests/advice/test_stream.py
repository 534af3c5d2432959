import itertools

import pytest
import torch
from torch.utils.data import DataLoader, IterableDataset

from torch_coredpp import diverse_loader, diverse_stream

from ..oracles import points
from .table import advice, each_row_of, follow

ROWS = points(30, 4)
WITH_NAN = ROWS.index_fill(0, torch.tensor([7]), torch.nan)


class Rows(IterableDataset):
    def __iter__(self):
        return iter(ROWS)


def generate():
    yield from ROWS


def stream(source=ROWS, embed=torch.stack, **options):
    return diverse_stream(source, embed, 4, **{"window": 10} | options)


def count(items):
    return sum(1 for _ in items)


def second_pass(source):
    items = stream(source)
    count(items)
    return count(items)


def state_after(stop, source=ROWS):
    stopped = stream(source)
    count(itertools.islice(stopped, stop))
    return stopped.state_dict()


def rest_of(resumed, state):
    resumed.load_state_dict(state)
    return count(resumed)


def state_under_a_plain_loader(workers):
    items = stream()
    next(iter(DataLoader(items, 4, num_workers=workers)))
    return items.state_dict()


def stateful(workers):
    module = pytest.importorskip("torchdata.stateful_dataloader")
    return module.StatefulDataLoader(stream(), 4, num_workers=workers)


def state_of_a_stateful_loader(workers):
    loader = stateful(workers)
    next(iter(loader))
    return loader.state_dict()


def resumed_in_a_plain_loaders_worker():
    resumed = stream()
    resumed.load_state_dict(state_after(4))
    count(DataLoader(resumed, 4, num_workers=1))


def rest_of_a_hugging_face_stream(is_shuffled):
    datasets = pytest.importorskip("datasets")

    def new():
        source = datasets.Dataset.from_dict({"row": ROWS.tolist()}).to_iterable_dataset()
        if is_shuffled:
            source = source.shuffle(seed=0, buffer_size=8)
        return stream(source, lambda items: [item["row"] for item in items], window=8)

    stopped = new()
    count(itertools.islice(stopped, 12))
    return rest_of(new(), stopped.state_dict())


def tokens(items):
    """More of them in each window."""
    return torch.ones(len(items), 1 + items[0], 3)


@each_row_of(
    advice(
        lambda: stream(generate),
        "Pass a dataset, a list or a generator, and not the function",
        lambda: count(stream(Rows())) == 30,
        lambda: count(stream(list(ROWS))) == 30,
        lambda: count(stream(generate())) == 30,
    ),
    advice(
        lambda: stream(embed=ROWS),
        "If you have all the embeddings, use diverse_loader",
        lambda: next(iter(diverse_loader(ROWS, ROWS, 4))),
    ),
    advice(lambda: stream(keep=25), "such as 0.25", lambda: count(stream(keep=0.25)) == 8),
    advice(
        lambda: count(stream(embed=lambda items: torch.stack(items[:4]))),
        "It must give one row for each item",
        lambda: count(stream(embed=torch.stack)) == 30,
    ),
    advice(
        lambda: count(stream(range(30), tokens)),
        "Pool its rows to a fixed width",
        lambda: count(stream(range(30), lambda items: tokens(items).mean(1))) == 30,
    ),
    advice(
        lambda: count(stream(WITH_NAN)),
        "Filter such items out of the source, or mend embed",
        lambda: count(stream(row for row in WITH_NAN if row.isfinite().all())) == 29,
        lambda: count(stream(WITH_NAN, lambda items: torch.stack(items).nan_to_num())) == 30,
    ),
    advice(
        lambda: second_pass(generate()),
        "pass an IterableDataset or a list",
        lambda: second_pass(Rows()) == 30,
        lambda: second_pass(list(generate())) == 30,
    ),
    advice(
        lambda: state_under_a_plain_loader(1),
        "Save the state of torchdata's StatefulDataLoader, or pass num_workers=0",
        lambda: rest_of(stateful(1), state_of_a_stateful_loader(1)) == 7,
        lambda: rest_of(stream(), state_under_a_plain_loader(0)) == 26,
    ),
    advice(
        resumed_in_a_plain_loaders_worker,
        "StatefulDataLoader, with the same num_workers",
        lambda: rest_of(stateful(1), state_of_a_stateful_loader(1)) == 7,
    ),
    advice(
        lambda: rest_of(stream(), state_of_a_stateful_loader(0)),
        "Pass what stream.state_dict() gave. The state of a loader goes to loader.load_state_dict",
        lambda: rest_of(stream(), state_after(4)) == 26,
        lambda: rest_of(stateful(0), state_of_a_stateful_loader(0)) == 7,
    ),
    advice(
        lambda: rest_of(stream(window=20), state_after(4)),
        "Pass window=10 to diverse_stream",
        lambda: rest_of(stream(window=10), state_after(4)) == 26,
    ),
    advice(
        lambda: rest_of(stream(ROWS[:5]), state_after(4)),
        "Resume with a new source of the same items",
        lambda: rest_of(stream(generate()), state_after(4)) == 26,
    ),
    advice(
        lambda: rest_of_a_hugging_face_stream(is_shuffled=True),
        "leave any shuffle() out of the source",
        lambda: rest_of_a_hugging_face_stream(is_shuffled=False) == 18,
    ),
)
def test_the_advice_works(mistake, message, remedies):
    follow(mistake, message, remedies)
