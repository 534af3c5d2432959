import collections
import copy
import io
import itertools
import pickle
import weakref
from functools import partial

import numpy as np
import psutil
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import ChainDataset, DataLoader, IterableDataset, get_worker_info

from torch_coredpp import diverse_stream, select

from ..oracles import clusters, gaps, points
from ..selection.paths import switched

ROWS = points(400, 5, dtype=torch.float32)
METHODS = ["representative", "farthest", "greedy", "sample"]


def rows_of(items):
    return ROWS[items]


class Numbers(IterableDataset):
    """It shards itself among workers, and holds other items in each epoch."""

    epoch = 0

    def set_epoch(self, epoch):
        self.epoch = epoch

    def __iter__(self):
        worker = get_worker_info()
        items = range(100 * self.epoch, 100 * self.epoch + 100)
        return iter(items[worker.id :: worker.num_workers] if worker else items)


@given(
    st.integers(0, 120),
    st.integers(1, 12),
    st.integers(1, 50),
    st.sampled_from([1, 0.9, 0.3, 0.01]),
    st.sampled_from(METHODS),
    st.booleans(),
)
def test_the_count_follows_the_length_alone(count, batch_size, window, keep, method, identical):
    embed = (lambda items: torch.ones(len(items), 3)) if identical else rows_of
    options = {"keep": keep, "window": window, "method": method}
    items = list(diverse_stream(iter(range(count)), embed, batch_size, **options))
    assert len(set(items)) == len(items) == min(count, max(1, round(keep * count)))
    assert set(items) <= set(range(count))


def test_every_batch_of_a_sorted_stream_spans_its_window():
    rows = clusters(8, 50).repeat(3, 1)
    stream = diverse_stream(range(1200), rows.__getitem__, 12, window=400)
    batches = torch.stack(list(DataLoader(stream, 12)))
    assert sorted(batches.flatten().tolist()) == list(range(1200))
    counts = torch.nn.functional.one_hot(batches % 400 // 50).sum(1)
    assert ((counts == 1) | (counts == 2)).float().mean() > 0.97


@pytest.mark.parametrize("method", METHODS[:3])
def test_each_windows_share_is_that_of_select(method):
    items = list(diverse_stream(range(400), rows_of, 7, keep=0.2, window=100, method=method))
    expected = [
        start + select(ROWS[start : start + 100], 20, method=method) for start in range(0, 400, 100)
    ]
    assert sorted(items) == sorted(torch.cat(expected).tolist())


def test_a_large_window_is_selected_in_clusters_and_keeps_every_scene():
    lengths = torch.tensor([300, 200, 100, *[4] * 50])
    rows = points(53, 8).repeat_interleave(lengths, 0) + 0.01 * points(800, 8, seed=1)
    stream = diverse_stream(range(800), rows.__getitem__, 8, keep=0.1)
    with switched(quick_exact_items=0, cluster_sizes=(100, 100)):
        in_clusters = list(stream)
    assert set(in_clusters) != set(stream)
    assert gaps(rows, rows[in_clusters]).max() < 0.1


@pytest.mark.parametrize("method", METHODS[:3])
def test_later_epochs_keep_other_items_that_cover_about_as_well(method):
    stream = diverse_stream(range(400), rows_of, 10, keep=0.2, method=method)
    epochs = []
    for epoch in range(6):
        stream.set_epoch(epoch)
        epochs.append(list(stream))
    assert sorted(epochs[0]) == sorted(select(ROWS, 80, method=method).tolist())
    assert all(len(set(kept)) == 80 for kept in epochs)
    assert len(set(itertools.chain(*epochs))) > 2 * 80
    first, *later = (gaps(ROWS, ROWS[kept]).mean() for kept in epochs)
    assert np.mean(later) < 1.2 * first
    if method == "representative":
        at_random = gaps(ROWS, ROWS[:80]).mean()
        assert np.mean(later) < at_random


def test_every_item_comes_in_some_epoch_and_a_lone_one_in_all():
    rows = torch.cat([0.01 * points(5, 3), 10 * torch.eye(3)])
    stream = diverse_stream(range(8), rows.__getitem__, 4, keep=0.5, method="farthest")
    counts = collections.Counter()
    for epoch in range(100):
        stream.set_epoch(epoch)
        counts.update(stream)
    assert sorted(counts) == list(range(8))
    assert [counts[item] for item in (5, 6, 7)] == [100] * 3


def test_a_spent_generator_gets_a_warning_in_every_later_pass():
    stream = diverse_stream(iter(range(20)), rows_of, 4)
    assert len(list(stream)) == 20
    for _ in range(2):
        with pytest.warns(UserWarning, match="can be read only once"):
            assert list(stream) == []


def test_a_thousand_streams_keep_few_files_open():
    before = psutil.Process().num_fds()
    chain = ChainDataset([diverse_stream(Numbers(), rows_of, 4) for _ in range(1000)])
    assert psutil.Process().num_fds() - before < 10
    chain.datasets[1].set_epoch(2)
    assert (min(chain.datasets[0]), min(chain.datasets[1])) == (0, 200)


Pair = collections.namedtuple("Pair", ["number", "row"])


@pytest.mark.parametrize(
    ("wrap", "unwrap"),
    [
        (lambda row: row, lambda item: item),
        (lambda row: {"id": "a", "views": [row]}, lambda item: item["views"][0]),
        (lambda row: collections.UserDict(pair=Pair(1, row)), lambda item: item["pair"].row),
    ],
)
def test_a_window_of_tensors_from_workers_keeps_few_files_open(wrap, unwrap):
    def embed(items):
        assert psutil.Process().num_fds() - before < 30
        return [unwrap(item) for item in items]

    before = psutil.Process().num_fds()
    source = DataLoader([wrap(row.clone()) for row in ROWS[:60]], batch_size=None, num_workers=1)
    rows = [unwrap(item).tolist() for item in diverse_stream(source, embed, 4)]
    assert sorted(rows) == sorted(ROWS[:60].tolist())


def test_other_items_are_yielded_as_the_very_objects():
    source = [{"row": row, "sparse": row.to_sparse(), "tokens": [1, 2]} for row in points(9, 3)]
    stream = diverse_stream(source, lambda items: [item["row"] for item in items], 4)
    assert sorted(map(id, stream)) == sorted(map(id, source))


def test_a_stream_from_inference_mode_or_from_torchs_first_file_format_has_its_epoch():
    with torch.inference_mode():
        stream = diverse_stream(Numbers(), rows_of, 4)
    stream.set_epoch(2)
    stream.source = Numbers()
    file = io.BytesIO()
    torch.save(stream, file, _use_new_zipfile_serialization=False)
    file.seek(0)
    assert min(torch.load(file, weights_only=False)) == 200


def test_it_holds_one_window_and_less_than_a_batch():
    class Item:
        pass

    alive, most = weakref.WeakSet(), 0

    def source():
        nonlocal most
        for _ in range(500):
            item = Item()
            alive.add(item)
            most = max(most, len(alive))
            yield item

    stream = diverse_stream(source(), lambda items: torch.randn(len(items), 3), 8, window=50)
    assert sum(1 for _ in stream) == 500
    assert 50 <= most <= 50 + 8


def test_an_endless_stream_is_read_only_as_far_as_needed():
    source = itertools.count()
    next(iter(diverse_stream(source, rows_of, 4, window=30)))
    assert next(source) == 30


def test_the_seed_and_the_epoch_fix_the_order_and_spare_the_global_generator():
    def order(seed, epoch):
        stream = diverse_stream(range(100), rows_of, 4, keep=0.5, method="sample", seed=seed)
        stream.set_epoch(epoch)
        return list(stream)

    before = torch.get_rng_state()
    assert order(0, 1) == order(0, 1) != order(0, 0) != order(1, 0)
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize(
    ("context", "persistent"), [("fork", False), ("fork", True), ("spawn", True)]
)
def test_workers_yield_their_own_shards_and_follow_set_epoch(context, persistent):
    stream = diverse_stream(Numbers(), rows_of, 8, window=20)
    options = {"multiprocessing_context": context, "persistent_workers": persistent}
    loader = DataLoader(stream, 8, num_workers=2, **options)
    for epoch in (0, 2):
        stream.set_epoch(epoch)
        batches = list(loader)
        assert [len(batch) for batch in batches] == [8] * 12 + [2] * 2
        assert sorted(torch.cat(batches).tolist()) == list(range(100 * epoch, 100 * epoch + 100))


def test_a_sources_own_epoch_stays_until_one_is_set():
    source = Numbers()
    source.set_epoch(3)
    assert min(diverse_stream(source, rows_of, 8)) == 300


def test_a_copy_has_an_epoch_of_its_own():
    stream = diverse_stream(Numbers(), rows_of, 8, keep=0.5, window=30, seed=4)
    stream.set_epoch(1)
    for other in (copy.deepcopy(stream), pickle.loads(pickle.dumps(stream))):
        assert list(other) == list(stream)
        other.set_epoch(2)
        assert max(stream) < 200 <= min(other)


@pytest.mark.parametrize("workers", [0, 2])
def test_a_stateful_loader_resumes_by_replaying(workers):
    stateful = pytest.importorskip("torchdata.stateful_dataloader")
    stopped, resumed = (
        stateful.StatefulDataLoader(
            diverse_stream(Numbers(), rows_of, 4, keep=0.5, window=20), 4, num_workers=workers
        )
        for _ in range(2)
    )
    expected = torch.cat(list(stopped))
    taken = list(itertools.islice(stopped, 5))
    resumed.load_state_dict(stopped.state_dict())
    assert torch.equal(torch.cat(taken + list(resumed)), expected)


def test_the_source_may_be_a_loader_with_workers_of_its_own():
    source = DataLoader(Numbers(), batch_size=None, num_workers=2)
    assert sorted(diverse_stream(source, rows_of, 8, window=30)) == list(range(100))


def field_of(name, items):
    return ROWS[[item[name] for item in items]]


@pytest.mark.parametrize("workers", [0, 2])
def test_a_hugging_face_stream_is_sharded_and_reshuffled(workers):
    datasets = pytest.importorskip("datasets")
    source = datasets.Dataset.from_dict({"id": range(120)}).to_iterable_dataset(num_shards=4)
    stream = diverse_stream(source, partial(field_of, "id"), 10, window=25)
    stream.set_epoch(3)
    batches = [batch["id"] for batch in DataLoader(stream, 10, num_workers=workers)]
    assert sorted(torch.cat(batches).tolist()) == list(range(120))
    assert source.epoch == 3


@pytest.mark.parametrize("workers", [0, 2])
def test_a_webdataset_is_read_once(workers, tmp_path):
    webdataset = pytest.importorskip("webdataset")
    with webdataset.ShardWriter(str(tmp_path / "%d.tar"), maxcount=30, verbose=0) as writer:
        for number in range(120):
            writer.write({"__key__": str(number), "cls": number})
    source = webdataset.WebDataset(str(tmp_path / "{0..3}.tar"), shardshuffle=False).decode()
    stream = diverse_stream(source.to_tuple("cls"), partial(field_of, 0), 10, window=25)
    batches = [batch[0] for batch in DataLoader(stream, 10, num_workers=workers)]
    assert sorted(torch.cat(batches).tolist()) == list(range(120))


@pytest.mark.parametrize(
    "hold", [list, torch.Tensor.tolist, np.asarray, torch.Tensor.half, lambda rows: rows[:, None]]
)
def test_rows_may_come_in_any_container_and_embed_may_spoil_its_list(hold):
    def embed(items):
        assert not torch.is_grad_enabled()
        rows = hold(ROWS[items])
        items.clear()
        return rows

    for item in (stream := diverse_stream(range(50), embed, 4, window=22)):
        assert torch.is_grad_enabled(), item
    assert sorted(stream) == list(range(50))


@pytest.mark.parametrize("keep", [1, 0.5])
@pytest.mark.parametrize("row", [[1, np.nan], [np.inf, 1], [1e200, 1], [1], None])
def test_a_bad_embedding_is_refused_with_its_place(row, keep):
    def embed(items):
        return [row if item == 73 else [item, 1] for item in items]

    with pytest.raises(ValueError, match="item 73 of the stream"):
        list(diverse_stream(range(100), embed, 4, keep=keep, window=30))


def test_a_workers_bad_embedding_is_placed_in_its_own_shard():
    stream = diverse_stream(Numbers(), lambda items: 1 / (torch.tensor([items]).T - 41), 4)
    with pytest.raises(ValueError, match="item 20 of the stream of worker 1"):
        list(DataLoader(stream, 4, num_workers=2))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"source": Numbers}, TypeError, "source must be iterable"),
        ({"source": lambda: range(9)}, TypeError, "not the function"),
        ({"embed": ROWS}, TypeError, "use diverse_loader"),
        ({"embed": lambda items: ROWS[:3]}, ValueError, "3 rows for 30 items, from item 0"),
        ({"embed": lambda items: ROWS[items, : items[0] + 1]}, ValueError, "5 values for item 30"),
        ({"keep": 0}, ValueError, "above 0 and at most 1"),
        ({"keep": 25}, ValueError, "such as 0.25"),
        ({"window": 0}, ValueError, "window must be at least 1"),
        ({"method": "cover"}, ValueError, "Use one of"),
        ({"device": "nowhere"}, ValueError, "not available"),
    ],
)
def test_misuse_is_explained(options, error, message):
    arguments = {"source": range(99), "embed": rows_of, "batch_size": 4, "window": 30} | options
    with pytest.raises(error, match=message):
        list(diverse_stream(**arguments))
