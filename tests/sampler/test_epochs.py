"""The count of epochs, under frameworks that keep one of their own."""

import itertools
from functools import partial

import pytest

from torch_coredpp import diverse_loader

from ..oracles import points

lightning = pytest.importorskip("lightning")
accelerate = pytest.importorskip("accelerate.data_loader")
ROWS = points(200, 6)
WRAPPERS = pytest.mark.parametrize(
    "wrap",
    [
        accelerate.prepare_data_loader,
        lambda loader: lightning.Fabric(accelerator="cpu").setup_dataloaders(loader),
    ],
)


def loader(**options):
    return diverse_loader(range(200), ROWS, 4, **options)


def batches(source, count=None):
    return [batch.tolist() for batch in itertools.islice(source, count)]


def epoch(number):
    plain = loader()
    plain.batch_sampler.set_epoch(number)
    return batches(plain)


@WRAPPERS
@pytest.mark.parametrize("every_epoch", [False, True])
def test_a_count_from_zero_goes_on_from_the_epoch_that_was_set(wrap, every_epoch):
    plain = loader()
    wrapped = wrap(plain)
    for number in (5, 6, 7):
        if every_epoch or number == 5:
            plain.batch_sampler.set_epoch(number)
        assert batches(wrapped) == epoch(number)


def test_a_framework_that_is_ahead_is_followed():
    plain = loader()
    plain.batch_sampler.set_epoch(1)
    plain.batch_sampler.sampler.set_epoch(2)
    assert batches(plain) == epoch(2)


@WRAPPERS
def test_an_early_break_gets_new_batches(wrap):
    wrapped = wrap(loader())
    assert len({str(batches(wrapped, 3)) for _ in range(4)}) == 4


def test_the_prepared_loaders_set_epoch_stays_exact():
    wrapped = accelerate.prepare_data_loader(loader())
    for count in (3, 3, None, None):
        wrapped.set_epoch(4)
        assert batches(wrapped, count) == epoch(4)[:count]


@pytest.mark.parametrize("start", [0, 20, 50])
def test_an_epoch_can_start_part_way(start):
    plain = loader()
    plain.batch_sampler.set_epoch(2, start)
    assert [batches(plain), batches(plain)] == [epoch(2)[start:], epoch(3)]


@pytest.mark.filterwarnings("error")
def test_only_sharding_twice_is_warned_of():
    shard = partial(accelerate.prepare_data_loader, num_processes=2, process_index=0)
    assert len(batches(shard(loader()))) == len(batches(loader(rank=0, world_size=2))) == 25
    with pytest.warns(UserWarning, match="shard it again"):
        shard(loader(rank=0, world_size=2))
