import copy
import io
import itertools
import pickle
import zlib

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils.data import DataLoader, IterableDataset, get_worker_info

from torch_coredpp import diverse_stream

from ..oracles import points

ROWS = points(400, 5, dtype=torch.float32)
pytestmark = pytest.mark.filterwarnings("error:The source", "error:This stream")


class Counter:
    """It counts items, also for forked workers."""

    def __init__(self):
        self.counts = torch.zeros(2, dtype=torch.long).share_memory_()

    def add(self, count):
        worker = get_worker_info()
        self.counts[worker.id if worker else 0] += count

    def total(self):
        return int(self.counts.sum())


class Embed(Counter):
    def __call__(self, items):
        self.add(len(items))
        return ROWS[[item["id"] if isinstance(item, dict) else item for item in items]]


class Numbers(IterableDataset):
    """It has no state, and shards itself among workers."""

    def __init__(self, count):
        self.count = count
        self.position = 0
        self.read = Counter()

    def __iter__(self):
        worker = get_worker_info()
        numbers = range(worker.id, self.count, worker.num_workers) if worker else range(self.count)
        for number in numbers[self.position :]:
            self.position += 1
            self.read.add(1)
            yield number
        self.position = 0


class Resumable(Numbers):
    def state_dict(self):
        return {"position": torch.tensor(self.position), "name": "numbers"}

    def load_state_dict(self, state):
        self.position = int(state["position"])


class Lagging(Resumable):
    """Its state repeats an item, as when a generator counts after its yield."""

    def load_state_dict(self, state):
        self.position = max(0, int(state["position"]) - 1)


class Augmented(Resumable):
    def __iter__(self):
        return ({"id": number, "noise": torch.rand(())} for number in super().__iter__())


class WithoutPosition(Numbers):
    def state_dict(self):
        return {"seed": 0}

    def load_state_dict(self, state):
        pass


class WithArguments(WithoutPosition):
    def state_dict(self, num_samples):
        return {"position": num_samples}


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


def stateful_loader(*arguments, **options):
    module = pytest.importorskip("torchdata.stateful_dataloader")
    return module.StatefulDataLoader(*arguments, **options)


def ids(batches):
    return [(batch["id"] if isinstance(batch, dict) else batch).tolist() for batch in batches]


def batches_and_states(loader):
    batches = []
    states = [through_a_file(loader.state_dict())]
    for batch in loader:
        batches += ids([batch])
        states.append(through_a_file(loader.state_dict()))
    return batches, states


@settings(max_examples=30)
@given(
    st.sampled_from([Numbers, Resumable]),
    st.integers(0, 60),
    st.integers(1, 8),
    st.integers(3, 20),
    st.sampled_from([1, 0.5, 0.1]),
    st.integers(0, 1),
    st.lists(st.integers(0, 25), min_size=1, max_size=3),
)
def test_a_pass_may_stop_at_any_items(kind, count, batch_size, window, keep, epoch, stops):
    embed = Embed()

    def new():
        options = {"keep": keep, "window": window, "method": "farthest"}
        return diverse_stream(kind(count), embed, batch_size, **options)

    stream = new()
    stream.set_epoch(epoch)
    expected = list(stream)
    items = []
    for stop in stops:
        items += itertools.islice(iter(stream), stop)
        state = through_a_file(stream.state_dict())
        stream = new()
        stream.load_state_dict(state)
    assert items + list(stream) == expected
    assert embed.total() == 2 * count
    assert list(stream) == expected


def test_it_goes_back_one_window_or_two_and_loses_nothing_if_the_embeddings_change():
    def new():
        return diverse_stream(
            Resumable(400), lambda items: torch.randn(len(items), 3), 8, window=50
        )

    stopped = new()
    first = list(itertools.islice(stopped, 320))
    resumed = new()
    resumed.load_state_dict(stopped.state_dict())
    assert sorted(first + list(resumed)) == list(range(400))
    assert resumed.source.read.total() <= 200


def test_items_that_are_augmented_at_random_resume_from_the_sources_state():
    stopped, resumed = (diverse_stream(Augmented(100), Embed(), 5, window=20) for _ in range(2))
    items = iter(stopped)
    list(itertools.islice(items, 65))
    resumed.load_state_dict(stopped.state_dict())
    assert [item["id"] for item in resumed] == [item["id"] for item in items]
    assert resumed.source.read.total() == 40


def test_a_window_that_failed_is_read_again():
    def fails_late(items):
        assert 45 not in items
        return ROWS[items]

    stopped = diverse_stream(Resumable(100), fails_late, 8, window=20)
    items = []
    with pytest.raises(AssertionError):
        items += stopped
    resumed = diverse_stream(Resumable(100), Embed(), 8, window=20)
    resumed.load_state_dict(stopped.state_dict())
    assert sorted(items + list(resumed)) == list(range(100))


@pytest.mark.parametrize(("workers", "persistent"), [(0, False), (2, True)])
def test_a_stateful_loader_resumes_exactly_and_then_begins_a_new_epoch(workers, persistent):
    def new():
        stream = diverse_stream(Resumable(121), Embed(), 4, keep=0.5, window=18, method="farthest")
        stream.set_epoch(1)
        return stateful_loader(stream, 4, num_workers=workers, persistent_workers=persistent)

    loader = new()
    batches, states = batches_and_states(loader)
    for done in (0, 11, len(batches) - 1):
        resumed = new()
        resumed.load_state_dict(states[done])
        assert ids(resumed) == batches[done:]
        assert resumed.dataset.embed.total() <= 121 - 8 * done + 8
        assert resumed.dataset.source.read.total() <= 121 - 8 * done + 4 * 18
    loader.dataset.set_epoch(2)
    resumed.dataset.set_epoch(2)
    following = ids(loader)
    assert ids(resumed) == following != batches

    resumed = new()
    resumed.load_state_dict(loader.state_dict())
    resumed.dataset.set_epoch(1)
    assert ids(resumed) == batches


@pytest.mark.parametrize("workers", [0, 2])
@pytest.mark.parametrize("is_shuffled", [False, True])
def test_a_hugging_face_stream_resumes_exactly(tmp_path, monkeypatch, workers, is_shuffled):
    # datasets 4.1 loses rows of a Parquet stream when it loads its own state.
    datasets = pytest.importorskip("datasets", minversion="5")
    monkeypatch.setattr(datasets.config, "SLEEP_TIME_ON_THREADS_SHUTDOWN", 0, raising=False)
    files = [str(tmp_path / f"{part}.parquet") for part in range(4)]
    for part, file in enumerate(files):
        datasets.Dataset.from_dict({"id": range(40 * part, 40 * part + 40)}).to_parquet(file)
    whole = datasets.IterableDataset.from_parquet(files, cache_dir=tmp_path)
    if is_shuffled:
        whole = whole.shuffle(seed=0, buffer_size=16)
    # A worker's warnings do not reach this process.
    warned = Counter()
    monkeypatch.setattr("torch_coredpp.stream.source.warn", lambda _: warned.add(1))

    def new():
        read = Counter()
        source = whole.map(
            lambda batch: read.add(len(batch["id"])) or {}, batched=True, batch_size=7
        )
        stream = diverse_stream(source, Embed(), 8, window=20, method="farthest")
        stream.set_epoch(1)
        return stateful_loader(stream, 8, num_workers=workers), read

    batches, states = batches_and_states(new()[0])
    assert sorted(itertools.chain(*batches)) == list(range(160))
    for done in (1, 17):
        resumed, read = new()
        resumed.load_state_dict(states[done])
        assert ids(resumed) == batches[done:]
        assert resumed.dataset.embed.total() <= 160 - 8 * done
    assert (warned.total() > 0) == is_shuffled
    assert (read.total() >= 160) == is_shuffled


@pytest.mark.parametrize("kind", [Lagging, WithoutPosition, WithArguments])
def test_a_source_whose_state_does_not_serve_is_read_from_its_start(kind):
    stopped, resumed = (diverse_stream(kind(100), Embed(), 5, window=20) for _ in range(2))
    items = iter(stopped)
    list(itertools.islice(items, 65))
    resumed.load_state_dict(stopped.state_dict())
    if kind is Lagging:
        with pytest.warns(UserWarning, match="its first 80 items are read again"):
            assert list(resumed) == list(items)
    else:
        assert list(resumed) == list(items)


def test_the_source_may_be_a_stateful_loader_with_workers():
    def new():
        source = stateful_loader(range(100), batch_size=None, num_workers=2, shuffle=True)
        return diverse_stream(source, Embed(), 8, window=20)

    stopped = new()
    items = iter(stopped)
    list(itertools.islice(items, 64))
    resumed = new()
    resumed.load_state_dict(stopped.state_dict())
    assert list(resumed) == list(items)


def test_a_loaded_state_is_copied_with_the_stream_and_yields_to_another_epoch():
    stream = diverse_stream(range(60), ROWS.__getitem__, 4, window=20)
    stream.set_epoch(3)
    expected = list(stream)
    list(itertools.islice(stream, 25))
    stream.load_state_dict(stream.state_dict())
    for other in (copy.deepcopy(stream), pickle.loads(pickle.dumps(stream))):
        assert list(other) == expected[25:]
    stream.set_epoch(4)
    assert sorted(stream) == list(range(60))


def test_a_state_of_version_1_resumes():
    state = {
        "format_version": 1,
        "settings": {"batch_size": 2, "keep": 1.0, "window": 5, "method": "farthest", "seed": 0},
        "epoch": -1,
        "worker": [],
        "items_read": 10,
        "items_kept": 10,
        "has_ended": False,
        "order": [5, 9, 2, 7, 6, 8],
        "position": 2,
        "waiting": [],
        "waiting_rows": torch.empty(0, 5),
        "source_states": [
            [n, {"position": torch.tensor(n), "name": "numbers"}] for n in (0, 5, 10)
        ],
        "checksums": [zlib.crc32(b"%d" % number) for number in range(5, 10)],
    }
    stream = diverse_stream(Resumable(11), Embed(), 2, window=5, method="farthest")
    assert list(stream.state_dict()) == list(state)
    stream.load_state_dict(state)
    assert list(stream) == [2, 7, 6, 8, 10]
    with pytest.raises(ValueError, match="Upgrade torch_coredpp"):
        stream.load_state_dict({"format_version": 2})


def test_a_plain_loaders_workers_refuse_the_state_of_the_main_process():
    stream = diverse_stream(Resumable(60), Embed(), 4, window=20)
    next(iter(stream))
    stream.load_state_dict(stream.state_dict())
    with pytest.raises(ValueError, match="the main process, and it is resumed in worker 0 of 1"):
        list(DataLoader(stream, 4, num_workers=1))
