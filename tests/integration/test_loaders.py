import copy
import itertools

import pytest
from torch.utils.data import DataLoader

from torch_coredpp import CoreDPPBatchSampler

pytestmark = pytest.mark.filterwarnings("ignore:.*set_vital", "ignore:This DataLoader will create")
MODES = pytest.mark.parametrize("mode", ["dpp", "cover"])


def epochs(loader, count):
    return [[list(map(int, batch)) for batch in loader] for _ in range(count)]


@pytest.mark.parametrize(
    ("mode", "context", "persistent"),
    [
        ("dpp", "fork", False),
        ("cover", "fork", True),
        ("dpp", "spawn", True),
        ("cover", "spawn", False),
    ],
)
def test_workers_yield_the_same_new_epochs(dpp, mode, context, persistent):
    sampler = CoreDPPBatchSampler(dpp, mode=mode)
    workers = {
        "num_workers": 2,
        "multiprocessing_context": context,
        "persistent_workers": persistent,
    }
    loader = DataLoader(range(200), batch_sampler=sampler, **workers)
    expected = epochs(CoreDPPBatchSampler(dpp, mode=mode), 2)
    assert expected[0] != expected[1]
    assert epochs(loader, 2) == expected


def test_persistent_workers_follow_set_epoch_and_a_rebuild(dpp, rows):
    sampler = CoreDPPBatchSampler(dpp)
    loader = DataLoader(range(200), batch_sampler=sampler, num_workers=2, persistent_workers=True)
    first = epochs(loader, 1)
    sampler.set_epoch(0)
    assert epochs(loader, 1) == first
    dpp.rebuild(rows[:100])
    assert len(epochs(loader, 1)[0]) == 25


@MODES
@pytest.mark.parametrize("workers", [0, 2])
@pytest.mark.parametrize("taken", [1, 20, 49, 50])
@pytest.mark.parametrize("explicit", [False, True])
def test_a_stateful_loader_resumes_exactly(dpp, mode, workers, taken, explicit):
    stateful = pytest.importorskip("torchdata.stateful_dataloader")

    def make():
        sampler = CoreDPPBatchSampler(dpp, mode=mode)
        return stateful.StatefulDataLoader(range(200), batch_sampler=sampler, num_workers=workers)

    def run(loader, number, limit=None):
        if explicit:
            loader.batch_sampler.set_epoch(number)
        return [batch.tolist() for batch in itertools.islice(loader, limit)]

    expected, loader, resumed = epochs(CoreDPPBatchSampler(dpp, mode=mode), 3), make(), make()
    assert [run(loader, 0), run(loader, 1, taken)] == [expected[0], expected[1][:taken]]
    resumed.load_state_dict(copy.deepcopy(loader.state_dict()))
    assert [run(resumed, 1), run(resumed, 2)] == [expected[1][taken:], expected[2]]


@MODES
@pytest.mark.parametrize("workers", [0, 2])
def test_a_stateful_loader_saved_between_epochs_starts_the_next(dpp, mode, workers):
    stateful = pytest.importorskip("torchdata.stateful_dataloader")
    loader, resumed = (
        stateful.StatefulDataLoader(
            range(200), batch_sampler=CoreDPPBatchSampler(dpp, mode=mode), num_workers=workers
        )
        for _ in range(2)
    )
    epochs(loader, 2)
    resumed.load_state_dict(copy.deepcopy(loader.state_dict()))
    assert epochs(resumed, 2) == epochs(loader, 2)
